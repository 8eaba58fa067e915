import type { MinuteTally } from '../state/ledger.js';
import type { Checksummed } from '../tail/types.js';

export const COUNTS = ['expected', 'delivered', 'missing', 'refused', 'filtered', 'pending'] as const;

/** In rows. `expected` is `delivered` + `missing` + `refused`; the filtered and the not yet due are apart from it. */
export type Counts = Record<(typeof COUNTS)[number], number>;

export function sumOf(all: readonly Counts[]): Counts {
  return Object.fromEntries(COUNTS.map((name) => [name, all.reduce((sum, counts) => sum + counts[name], 0)])) as Counts;
}

/**
 * Compares one minute on the server with what was acknowledged. `excused` of the rows that were not are known to need
 * no delivery. Acknowledged rows that the server has since lost count as nothing.
 */
export function reconcile(found: Checksummed, acknowledged: MinuteTally, due: boolean, excused = 0): Counts {
  // As many rows, but not the same ones: at least one is new.
  const swapped = found.rows === acknowledged.rows && found.checksum !== acknowledged.checksum ? 1 : 0;
  const unacknowledged = Math.max(swapped, found.rows - acknowledged.rows);
  const handled = found.rows - unacknowledged;
  const refused = Math.min(handled, acknowledged.refused);
  const delivered = Math.min(handled - refused, acknowledged.rows - acknowledged.filtered - acknowledged.refused);
  const outstanding = Math.max(0, unacknowledged - excused);
  const missing = due ? outstanding : 0;
  return {
    expected: delivered + missing + refused,
    delivered,
    missing,
    refused,
    filtered: found.rows - delivered - refused - outstanding,
    pending: outstanding - missing,
  };
}
