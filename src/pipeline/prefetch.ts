import { unlessReadFails } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { SourceConfig } from '../config/schema.js';
import { PREFETCH_LIMIT } from '../source/stream-reader.js';
import type { TableRead } from '../tables/table.js';
import { rowsIn, type PlannedRange } from '../tail/ranges.js';
import type { Stamped } from '../tail/types.js';
import type { StreamPoller } from './stream-poller.js';

/** A larger read costs far more than its statement does, and is streamed. */
const MAX_ROWS_A_READ = PREFETCH_LIMIT / 2;
/** The prefetched rows are all in memory at once. They stay within this even if each has the longest text allowed. */
const MAX_TEXT_BYTES = 24_000_000;

interface PlannedRead<Row> {
  node: Node;
  table: TableRead<Row>;
  poller: StreamPoller<Row>;
  range: PlannedRange;
}

export interface Prefetched<Row> {
  node: Node;
  table: TableRead<Row>;
  rows: (Row & Stamped)[];
}

/** Fetches the small ones of a poll's first reads at the same time, so that they share a statement. */
export async function prefetchSmallReads<Row>(
  planned: readonly PlannedRead<Row>[],
  { max_text_bytes }: SourceConfig,
): Promise<Prefetched<Row>[]> {
  let rowsLeft = MAX_TEXT_BYTES / max_text_bytes;
  const small = planned
    .toSorted((a, b) => rowsIn(a.range) - rowsIn(b.range))
    .filter(({ range }) => rowsIn(range) <= MAX_ROWS_A_READ && (rowsLeft -= rowsIn(range)) >= 0);
  const fetched = small.map(async ({ node, table, poller, range }) => {
    // A read that fails is tried again in its turn, where the failure is reported under its stream.
    const rows = await unlessReadFails(poller.prefetch(range));
    return rows ? [{ node, table, rows }] : [];
  });
  return (await Promise.all(fetched)).flat();
}
