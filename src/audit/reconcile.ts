import type { MinuteTally } from '../state/ledger.js';
import type { Checksummed } from '../tail/types.js';

export const COUNTS = ['expected', 'delivered', 'missing', 'refused', 'filtered', 'pending'] as const;

/** In rows. `expected` is `delivered` + `missing` + `refused`; the filtered and the not yet due are apart from it. */
export type Counts = Record<(typeof COUNTS)[number], number>;

export function sumOf(all: readonly Counts[]): Counts {
  return Object.fromEntries(COUNTS.map((name) => [name, all.reduce((sum, counts) => sum + counts[name], 0)])) as Counts;
}

/** Of the rows on the server, how many were never acknowledged: those that need delivery, and those that do not. */
export interface Unacknowledged {
  outstanding: number;
  excused: number;
}

/** The least that a count and a checksum alone can show. As many rows, but not the same ones, means that one is new. */
export function leastUnacknowledged(found: Checksummed, acknowledged: Checksummed): number {
  const swapped = found.rows === acknowledged.rows && found.checksum !== acknowledged.checksum ? 1 : 0;
  return Math.max(swapped, found.rows - acknowledged.rows);
}

/** Divides the `found` rows of one minute among the counts. Acknowledged rows that the server has since lost count as nothing. */
export function reconcile(
  found: number,
  acknowledged: MinuteTally,
  due: boolean,
  { outstanding, excused }: Unacknowledged,
): Counts {
  const handled = Math.max(0, found - outstanding - excused);
  const refused = Math.min(handled, acknowledged.refused);
  const delivered = Math.max(
    0,
    Math.min(handled - refused, acknowledged.rows - acknowledged.filtered - acknowledged.refused),
  );
  const missing = due ? outstanding : 0;
  return {
    expected: delivered + missing + refused,
    delivered,
    missing,
    refused,
    filtered: found - delivered - refused - outstanding,
    pending: outstanding - missing,
  };
}

/** The counts of rows whose signals have a position each. A row is delivered once both signals are. */
export function worstOf(a: Counts, b: Counts): Counts {
  const [missing, pending, refused] = [
    Math.max(a.missing, b.missing),
    Math.max(a.pending, b.pending),
    Math.max(a.refused, b.refused),
  ];
  const filtered = Math.min(a.filtered, b.filtered);
  const delivered = Math.max(0, a.expected + a.filtered + a.pending - missing - pending - refused - filtered);
  return { expected: delivered + missing + refused, delivered, missing, refused, filtered, pending };
}
