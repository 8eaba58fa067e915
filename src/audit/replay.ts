import type { Node } from '../clickhouse/node.js';
import type { Dispatcher } from '../ship/dispatcher.js';
import type { Source } from '../ship/source.js';
import { TableReader } from '../ship/table-reader.js';
import { tablesFor, type ShippedRow, type ShippedTable } from '../tables/index.js';
import { timeOf } from '../tables/table.js';
import { copyCounter } from '../tail/copies.js';
import { planRanges, type PlannedRange } from '../tail/ranges.js';
import { ShortRead } from '../tail/tailer.js';
import type { Fate } from '../tail/types.js';

const BUCKETS_PER_COUNT = 20_000;

/** Microseconds; the end is not included. */
export interface Period {
  fromUs: number;
  untilUs: number;
}

export interface ReplayStep {
  from: number;
  rows: number;
  /** Tells `onRows` of the fate of each row that it reads. */
  run(onRows: (fates: Fate[]) => void): Promise<void>;
}

/** The reads that send a period again, oldest first. They touch no state. */
export async function planReplay(source: Source, dispatchers: Dispatcher[], period: Period): Promise<ReplayStep[]> {
  const steps: ReplayStep[] = [];
  const last = Math.ceil(period.untilUs / 1e6) - 1;
  const signals = dispatchers.flatMap(({ outlet }) => outlet.destination.signals);
  for (const node of await source.discover()) {
    for (const table of tablesFor(source.config, signals).filter(({ name }) => node.tables.has(name))) {
      const reader = new TableReader(source.server, node, table, source.settingsOf(node));
      for (let from = Math.floor(period.fromUs / 1e6); from <= last;) {
        const buckets = await reader.count(from, last, BUCKETS_PER_COUNT);
        for (const range of planRanges(buckets, ({ rows }) => rows > 0, 4 * source.config.batch_size)) {
          const rows = range.buckets.reduce((sum, bucket) => sum + bucket.rows, 0);
          steps.push({
            from: range.from,
            rows,
            run: (onRows) => replayRange({ source, node, table, reader, dispatchers, period }, range, rows, onRows),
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
  node: Node;
  table: ShippedTable;
  reader: TableReader<ShippedRow>;
  dispatchers: Dispatcher[];
  period: Period;
}

async function replayRange(
  { source, node, table, reader, dispatchers, period }: Route,
  range: PlannedRange,
  counted: number,
  onRows: (fates: Fate[]) => void,
): Promise<void> {
  const numberCopy = copyCounter();
  let read = 0;
  for await (const rows of reader.slices(range)) {
    rows.forEach(numberCopy);
    read += rows.length;
    const inPeriod = rows.map((row) => timeOf(row) >= period.fromUs && timeOf(row) < period.untilUs);
    const records = (await source.recordsOf(node, table, rows)).map((each, i) => (inPeriod[i] ? each : {}));
    const all = await Promise.all(
      dispatchers.map((dispatcher) => dispatcher.sendLoose(source.resourceOf(node), records)),
    );
    const worst = (i: number) =>
      (['refused', 'sent'] as const).find((fate) => all.some((fates) => fates[i] === fate)) ?? 'filtered';
    onRows(rows.map((_, i) => worst(i)));
  }
  if (read < counted)
    throw new ShortRead(`${counted - read} rows of ${table.name} on ${node.id} were counted but did not arrive.`);
}
