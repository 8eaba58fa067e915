import { copyCounter } from './copies.js';
import type { PlannedRange } from './ranges.js';
import { idOf, type Fingerprint, type Stamped } from './types.js';

interface SecondRead extends Fingerprint {
  second: number;
  /** How many rows the count found in it. */
  counted: number;
  newestMicros: number;
}

/** What one read of a range has brought so far, held against what was counted. */
export class RangeRead {
  /** The seconds that have a row which is to be offered again. */
  readonly deferred = new Set<number>();
  private readonly seconds = new Map<number, SecondRead>();
  private readonly numberCopy = copyCounter();
  private unread: number;

  constructor(
    range: PlannedRange,
    /** The ids that the ledger had when the read began. */
    private readonly acknowledged: ReadonlySet<number>,
  ) {
    for (const { second, rows } of range.buckets) this.open(second, rows);
    this.unread = range.buckets.length;
  }

  /** Every counted row has come. */
  get complete(): boolean {
    return this.unread === 0;
  }

  /** Numbers the identical rows, and returns the rows that the ledger lacks. */
  add<Row extends Stamped>(slice: Row[]): Row[] {
    let read: SecondRead | undefined;
    for (const row of slice) {
      this.numberCopy(row);
      if (read?.second !== row.second) read = this.seconds.get(row.second) ?? this.open(row.second, 0);
      read.stamps += row.micros;
      if (++read.rows === read.counted) this.unread--;
      if (row.micros > read.newestMicros) read.newestMicros = row.micros;
    }
    return this.acknowledged.size > 0 ? slice.filter((row) => !this.acknowledged.has(idOf(row))) : slice;
  }

  /** The time of a second's newest row, in microseconds. */
  newestIn(second: number): number {
    return second * 1e6 + this.seconds.get(second)!.newestMicros;
  }

  /** The seconds of which nothing is outstanding. */
  finished(): SecondRead[] {
    return [...this.seconds.values()].filter(({ second }) => !this.deferred.has(second));
  }

  private open(second: number, counted: number): SecondRead {
    const read = { second, counted, rows: 0, stamps: 0, newestMicros: 0 };
    this.seconds.set(second, read);
    return read;
  }
}
