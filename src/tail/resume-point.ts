import type { Stamped } from './types.js';

/** How far a read has got, so that another read can take over. Seconds come in order, and the rows of one second in any. */
export class ResumePoint {
  /** The second that the next read must start with. */
  second: number;
  /** The keys of that second's rows so far. */
  private keys: number[] = [];

  constructor(from: number) {
    this.second = from;
  }

  pass(rows: readonly Stamped[]): void {
    for (const { second, key } of rows) {
      if (second !== this.second) [this.second, this.keys] = [second, []];
      this.keys.push(key);
    }
  }

  /** A filter for the rows of the next read. Of identical rows, it leaves out only as many as have been passed. */
  unpassed(): (row: Stamped) => boolean {
    const left = new Map<number, number>();
    for (const key of this.keys) left.set(key, (left.get(key) ?? 0) + 1);
    return ({ second, key }) => {
      const passed = second === this.second ? (left.get(key) ?? 0) : 0;
      if (passed > 0) left.set(key, passed - 1);
      return passed === 0;
    };
  }
}
