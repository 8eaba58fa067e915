import type { Bucket, Range } from './types.js';

/** Keeps a node's tables this close in time during a catch-up, well inside the hour that Loki allows. */
const MAX_RANGE_SECONDS = 600;

export interface PlannedRange extends Range {
  /** The buckets that differ from the ledger. */
  buckets: Bucket[];
}

/** Groups the buckets that differ into reads of about `maxRows` rows. A larger second is a read of its own. */
export function planRanges(
  buckets: readonly Bucket[],
  differs: (bucket: Bucket) => boolean,
  maxRows: number,
): PlannedRange[] {
  const ranges: PlannedRange[] = [];
  let open: PlannedRange | undefined;
  let rows = 0;
  let settledRows = 0;
  for (const bucket of buckets) {
    if (!differs(bucket)) {
      settledRows += bucket.rows;
      continue;
    }
    // Reading across a few settled rows is cheaper than another query.
    rows += settledRows + bucket.rows;
    if (open && rows <= maxRows && settledRows <= maxRows / 20 && bucket.second - open.from < MAX_RANGE_SECONDS) {
      open.to = bucket.second;
      open.buckets.push(bucket);
    } else {
      open = { from: bucket.second, to: bucket.second, buckets: [bucket] };
      rows = bucket.rows;
      ranges.push(open);
    }
    settledRows = 0;
  }
  return ranges;
}

/** How many rows were counted in the seconds that differ. */
export const rowsIn = ({ buckets }: PlannedRange): number => buckets.reduce((sum, { rows }) => sum + rows, 0);
