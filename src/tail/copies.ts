import { CHECKSUM_MODULUS, type Checksummed, type Stamped } from './types.js';

/** How often each key has been seen. A Map would box every key, and keep the garbage collector busy for a whole read. */
class KeyCounts {
  // Open addressing. A slot is empty while its count is 0.
  private keys = new Float64Array(256);
  private counts = new Uint32Array(256);
  private size = 0;

  /** Returns the count before. */
  add(key: number, times = 1): number {
    if (2 * this.size >= this.keys.length) this.grow();
    const { keys, counts } = this;
    const mask = keys.length - 1;
    let slot = key & mask;
    while (counts[slot] !== 0 && keys[slot] !== key) slot = (slot + 1) & mask;
    const before = counts[slot]!;
    if (before === 0) this.size++;
    keys[slot] = key;
    counts[slot] = before + times;
    return before;
  }

  private grow(): void {
    const { keys, counts } = this;
    this.keys = new Float64Array(4 * keys.length);
    this.counts = new Uint32Array(4 * keys.length);
    this.size = 0;
    for (let slot = 0; slot < keys.length; slot++) if (counts[slot] !== 0) this.add(keys[slot]!, counts[slot]);
  }
}

/** Returns a function that numbers identical rows across the slices of one read. */
export function copyCounter(): (row: Stamped) => void {
  const seen = new KeyCounts();
  return (row) => void (row.copy = seen.add(row.key));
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
