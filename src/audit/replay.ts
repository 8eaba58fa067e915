import type { Node } from '../clickhouse/node.js';
import { Enricher } from '../enrich/enricher.js';
import { worseOf, type Exporter } from '../export/exporter.js';
import type { Source } from '../source/source.js';
import { TableReader } from '../source/table-reader.js';
import { tablesFor, type ShippedRow, type ShippedTable } from '../tables/index.js';
import { timeOf } from '../tables/table.js';
import { copyCounter } from '../tail/copies.js';
import { planRanges, type PlannedRange } from '../tail/ranges.js';
import { ShortRead } from '../tail/tailer.js';
import type { RowStatus } from '../tail/types.js';

const BUCKETS_PER_COUNT = 20_000;

/** Microseconds; the end is not included. */
export interface ReplayPeriod {
  fromUs: number;
  untilUs: number;
}

export interface ReplayStep {
  from: number;
  rows: number;
  /** Tells `onRows` of the status of each row that it reads. */
  run(onRows: (statuses: RowStatus[]) => void): Promise<void>;
}

/** The reads that send a period again, oldest first. They touch no state. */
export async function planReplay(source: Source, exporters: Exporter[], period: ReplayPeriod): Promise<ReplayStep[]> {
  const steps: ReplayStep[] = [];
  const enricher = new Enricher(source);
  const last = Math.ceil(period.untilUs / 1e6) - 1;
  const signals = exporters.flatMap((exporter) => exporter.signals);
  for (const node of await source.discover()) {
    await source.versions.learn(node, source.server.askingTogether(node));
    for (const table of tablesFor(source.config, signals).filter(({ name }) => node.tables.has(name))) {
      const reader = new TableReader(source, node, table);
      for (let from = Math.floor(period.fromUs / 1e6); from <= last;) {
        const buckets = await reader.count(from, last, BUCKETS_PER_COUNT);
        for (const range of planRanges(buckets, ({ rows }) => rows > 0, 4 * source.config.batch_size)) {
          const rows = range.buckets.reduce((sum, bucket) => sum + bucket.rows, 0);
          steps.push({
            from: range.from,
            rows,
            run: (onRows) =>
              replayRange({ source, enricher, node, table, reader, exporters, period }, range, rows, onRows),
          });
        }
        from = buckets.length === BUCKETS_PER_COUNT ? buckets.at(-1)!.second + 1 : Infinity;
      }
    }
  }
  return steps.sort((a, b) => a.from - b.from);
}

interface Route {
  source: Source;
  enricher: Enricher;
  node: Node;
  table: ShippedTable;
  reader: TableReader<ShippedRow>;
  exporters: Exporter[];
  period: ReplayPeriod;
}

async function replayRange(
  { source, enricher, node, table, reader, exporters, period }: Route,
  range: PlannedRange,
  counted: number,
  onRows: (statuses: RowStatus[]) => void,
): Promise<void> {
  const numberCopy = copyCounter();
  let read = 0;
  for await (const rows of reader.slices(range)) {
    rows.forEach(numberCopy);
    read += rows.length;
    const inPeriod = rows.map((row) => timeOf(row) >= period.fromUs && timeOf(row) < period.untilUs);
    const records = (await enricher.recordsOf(node, table, rows)).map((each, i) => (inPeriod[i] ? each : {}));
    const all = await Promise.all(
      exporters.map((exporter) => exporter.sendRecords(source.resourceOf(node, timeOf(rows[0]!)), records)),
    );
    const stopped = all.find(({ failure }) => failure?.stop);
    if (stopped) throw new Error(stopped.failure!.message);
    onRows(
      rows.map((_, i) => all.reduce<RowStatus>((worst, { statuses }) => worseOf(worst, statuses[i]!), 'filtered')),
    );
  }
  if (read < counted)
    throw new ShortRead(`${counted - read} rows of ${table.name} on ${node.id} were counted but did not arrive.`);
}
