import { CHECKSUM_MODULUS, type Checksummed, type Stamped } from './types.js';

/** Returns a function that numbers identical rows across the pages of one read. */
export function copyCounter(): (row: Stamped) => void {
  const seen = new Map<number, number>();
  return (row) => {
    row.copy = seen.get(row.key) ?? 0;
    seen.set(row.key, row.copy + 1);
  };
}

export function plus(a: Checksummed, b: Checksummed): Checksummed {
  return { rows: a.rows + b.rows, checksum: (a.checksum + b.checksum) % CHECKSUM_MODULUS };
}

/** Trying every subset of more nodes than this would be slow, and would match by chance too often. */
const MAX_SUBSET_NODES = 10;

/** Whether `found` is `own` plus some of `others`: history that was copied from other replicas. */
export function isSumOf(found: Checksummed, own: Checksummed, others: readonly Checksummed[]): boolean {
  if (own.rows >= found.rows) return own.rows === found.rows && own.checksum === found.checksum;
  return others.some((other, i) =>
    isSumOf(found, plus(own, other), others.length > MAX_SUBSET_NODES ? [] : others.slice(i + 1)),
  );
}
