import type { Bucket, Fingerprint, Range } from './types.js';

// Rows that were counted and then left the table undelivered are lost for good. To notice that, some of the seconds
// that still have rows to deliver are remembered from one count to the next.

/** With the first and the last among them, this many show any truncation or expiry. */
const MAX_SECONDS = 64;

export interface Loss extends Range {
  /** At least this many rows went. */
  rows: number;
}

const isIn = (second: number, { from, to }: Range) => second >= from && second <= to;

/** What a new count of `counted` lacks of the rows that were waiting. `settled` has what was acknowledged since. */
export function lossOf(
  undelivered: ReadonlyMap<number, number>,
  buckets: readonly Bucket[],
  counted: Range,
  settled: ReadonlyMap<number, Fingerprint>,
): Loss | undefined {
  if (undelivered.size === 0) return undefined;
  const found = new Map(buckets.map(({ second, rows }) => [second, rows]));
  const short = [...undelivered]
    .filter(([second]) => isIn(second, counted))
    .map(([second, rows]) => ({
      second,
      rows: rows - Math.max(found.get(second) ?? 0, settled.get(second)?.rows ?? 0),
    }))
    .filter(({ rows }) => rows > 0)
    .sort((a, b) => a.second - b.second);
  if (!short[0]) return undefined;
  return { from: short[0].second, to: short.at(-1)!.second, rows: short.reduce((sum, { rows }) => sum + rows, 0) };
}

/** What to remember after a count of `counted`, in which the `waiting` seconds have rows to deliver. */
export function stillUndelivered(
  undelivered: ReadonlyMap<number, number>,
  waiting: readonly Bucket[],
  counted: Range,
): Map<number, number> {
  const step = Math.ceil(waiting.length / MAX_SECONDS);
  const kept = waiting.filter((_, i) => i % step === 0 || i === waiting.length - 1);
  return new Map([
    ...[...undelivered].filter(([second]) => !isIn(second, counted)),
    ...kept.map(({ second, rows }): [number, number] => [second, rows]),
  ]);
}
