import { json, number, text } from '../clickhouse/columns.js';
import { list, literal } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import type { Metric } from '../signals/records.js';
import type { MetricRead } from './isolated-reads.js';
import { KEY_VALUES, legacyNameSql } from './keyed-metrics.js';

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

type Family = (typeof FAMILIES)[number];

/** Values by name, for each table that answered. */
export type Counters = Partial<Record<Family['table'], Map<string, number>>>;

/** When each counter was last known to be 0. Stored as JSON. */
export interface CounterStarts {
  include: string | undefined;
  serverStartUs: number;
  /** Unset until system.events has been read with this pattern and since this start. */
  byName?: Record<string, number>;
}

const nameSql = (prefix: string, name: string) =>
  `concat('${prefix}', replaceRegexpAll(${name}, '[^a-zA-Z0-9_]', '_'))`;

/** The values of the metrics that hold a map, each under the name that it had as a row. None is sent by default. */
async function readKeyed(ask: Ask, { table, prefix }: Family, include: string) {
  const named = `arrayMap((k, v) -> (${nameSql(prefix, legacyNameSql('toString(k)'))}, v), mapKeys(${KEY_VALUES}), mapValues(${KEY_VALUES}))`;
  const rows = await ask({
    table,
    columns: { pairs: json<[string, number][]>(`arrayFilter(pair -> match(pair.1, ${literal(include)}), ${named})`) },
    where: 'isNaN(value)',
  });
  return rows.flatMap(({ pairs }) => pairs.map(([name, value]) => ({ name, value })));
}

async function readFamily(ask: Ask, family: Family, include: string | undefined): Promise<Map<string, number>> {
  const { table, column, prefix, kind, defaults } = family;
  const name = nameSql(prefix, column);
  const [rows, keyed] = await Promise.all([
    ask({
      table,
      columns: { name: text(include ? name : `concat('${prefix}', ${column})`), value: number('toFloat64(value)') },
      where: `${column} IN ${list(defaults)}${include ? ` OR match(${name}, ${literal(include)})` : ''}`,
    }),
    include && table === 'asynchronous_metrics' ? readKeyed(ask, family, include) : [],
  ]);
  // system.events leaves out what is still 0, and a rate needs the 0 to see the first increase.
  const values = new Map(kind === 'sum' ? defaults.map((event) => [prefix + event, 0]) : []);
  for (const row of [...rows, ...keyed]) if (Number.isFinite(row.value)) values.set(row.name, row.value);
  return values;
}

/** The reads that fill `into`. */
export const counterReads = (include: string | undefined, into: Counters): MetricRead[] =>
  FAMILIES.map((family) => ({
    table: family.table,
    run: async (ask) => (into[family.table] = await readFamily(ask, family, include)),
  }));

/** A counter that the last reading of system.events lacked was 0 then, so it is a new series and not history. */
export function noteCounterStarts(
  last: CounterStarts | undefined,
  { events }: Counters,
  { include, serverStartUs, lastReportUs }: Omit<CounterStarts, 'byName'> & { lastReportUs: number },
): CounterStarts {
  const known = last?.serverStartUs === serverStartUs ? last.byName : undefined;
  if (!events) return known ? last! : { include, serverStartUs };
  // What a changed pattern adds may have been counting since the server's start.
  const unknownStartUs = known && last!.include === include ? lastReportUs : serverStartUs;
  const byName = Object.fromEntries([...events.keys()].map((name) => [name, known?.[name] ?? unknownStartUs]));
  return { include, serverStartUs, byName };
}

export function counterMetrics(counters: Counters, { byName }: CounterStarts, timeUs: number): Metric[] {
  return FAMILIES.flatMap(({ table, kind }) =>
    [...(counters[table] ?? [])].map(([name, value]) => ({
      name,
      unit: '',
      description: '',
      kind,
      points: [{ attributes: {}, startUs: kind === 'sum' ? byName![name]! : timeUs, timeUs, value }],
    })),
  );
}

/** Resident memory where the server reports it, else what it has tracked. */
export const totalMemoryIn = ({ asynchronous_metrics, metrics }: Counters): number | undefined =>
  asynchronous_metrics?.get('ClickHouseAsyncMetrics_MemoryResident') ??
  metrics?.get('ClickHouseMetrics_MemoryTracking');
