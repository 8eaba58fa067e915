import { number, text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import { list, literal } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import type { Metric } from '../signals/records.js';

// The server's own counters and gauges, named as on its Prometheus endpoint.

const words = (names: string) => names.trim().split(/\s+/);

const FAMILIES = [
  {
    table: 'events',
    column: 'event',
    prefix: 'ClickHouseProfileEvents_',
    kind: 'sum',
    defaults: words(`Query SelectQuery InsertQuery FailedQuery FailedSelectQuery FailedInsertQuery QueryTimeMicroseconds
      SelectedRows SelectedBytes SelectedParts SelectedMarks InsertedRows InsertedBytes DelayedInserts RejectedInserts
      Merge MergedRows MergedUncompressedBytes MarkCacheHits MarkCacheMisses QueryMemoryLimitExceeded
      OSCPUVirtualTimeMicroseconds OSCPUWaitMicroseconds OSIOWaitMicroseconds OSReadBytes OSWriteBytes
      NetworkReceiveBytes NetworkSendBytes ReplicatedPartFetches ReplicatedPartFailedFetches ReplicatedDataLoss
      ZooKeeperHardwareExceptions DistributedConnectionFailAtAll S3ReadRequestsCount S3WriteRequestsCount SystemLogErrorOnFlush`),
  },
  {
    table: 'metrics',
    column: 'metric',
    prefix: 'ClickHouseMetrics_',
    kind: 'gauge',
    defaults:
      words(`Query Merge PartMutation ReplicatedFetch ReplicatedSend ReadonlyReplica DelayedInserts MemoryTracking
      TCPConnection HTTPConnection InterserverConnection BackgroundMergesAndMutationsPoolTask PartsActive
      DistributedFilesToInsert PendingAsyncInsert ZooKeeperSession GlobalThreadActive`),
  },
  {
    table: 'asynchronous_metrics',
    column: 'metric',
    prefix: 'ClickHouseAsyncMetrics_',
    kind: 'gauge',
    defaults:
      words(`Uptime MemoryResident OSMemoryTotal OSMemoryAvailable CGroupMemoryUsed CGroupMemoryTotal CGroupMaxCPU
      LoadAverage1 MaxPartCountForPartition TotalPartsOfMergeTreeTables TotalRowsOfMergeTreeTables
      TotalBytesOfMergeTreeTables NumberOfTables ReplicasMaxAbsoluteDelay ReplicasSumQueueSize`),
  },
] as const;

export interface CounterOptions {
  include: string | undefined;
  /** When the server's counters were 0. */
  startUs: number;
  timeUs: number;
}

async function readFamily(
  ask: Ask,
  { table, column, prefix, kind, defaults }: (typeof FAMILIES)[number],
  { include, startUs, timeUs }: CounterOptions,
): Promise<Metric[]> {
  const name = `concat('${prefix}', replaceRegexpAll(${column}, '[^a-zA-Z0-9_]', '_'))`;
  const rows = await ask({
    table,
    columns: { name: text(include ? name : `concat('${prefix}', ${column})`), value: number('toFloat64(value)') },
    where: `${column} IN ${list(defaults)}${include ? ` OR match(${name}, ${literal(include)})` : ''}`,
  });
  // system.events leaves out what is still 0, and a rate needs the 0 to see the first increase.
  const values = new Map(kind === 'sum' ? defaults.map((event) => [prefix + event, 0]) : []);
  for (const row of rows) if (Number.isFinite(row.value)) values.set(row.name, row.value);
  return [...values].map(([name, value]) => ({
    name,
    unit: '',
    description: '',
    kind,
    points: [{ attributes: {}, startUs: kind === 'sum' ? startUs : timeUs, timeUs, value }],
  }));
}

export async function readServerCounters(ask: Ask, node: Node, options: CounterOptions): Promise<Metric[]> {
  const granted = FAMILIES.filter(({ table }) => node.tables.has(table));
  return (await Promise.all(granted.map((family) => readFamily(ask, family, options)))).flat();
}

/** Resident memory where the server reports it, else what it has tracked. */
export function totalMemoryIn(counters: readonly Metric[]): number | undefined {
  const valueOf = (name: string) =>
    counters.find((metric) => metric.name === name)?.points[0]?.value as number | undefined;
  return valueOf('ClickHouseAsyncMetrics_MemoryResident') ?? valueOf('ClickHouseMetrics_MemoryTracking');
}
