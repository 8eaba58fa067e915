import type { Batch, Signal } from '../signals/records.js';
import type { Range } from '../tail/types.js';
import type { Database } from './database.js';
import { IS_KEY, type StreamKey } from './stream-key.js';

/** Past this many set-aside records a stream holds, so that the state stays bounded and nothing is dropped. */
export const MAX_SET_ASIDE = 10_000;

export interface SetAside {
  rowId: number;
  signal: Signal;
  second: number;
  reason: string;
  /** Holds the one record. */
  batch: Batch;
}

/** One stream's refused records. They stay until they are delivered or discarded, also when its position is forgotten. */
export class SetAsideRecords {
  constructor(
    private readonly database: Database,
    readonly key: StreamKey,
  ) {}

  add({ batch, ...record }: SetAside): void {
    this.database.run(
      'REPLACE INTO set_aside VALUES (:source, :destination, :node, :table, :rowId, :signal, :second, :reason, :batch)',
      { ...this.key, ...record, batch: JSON.stringify(batch) },
    );
  }

  remove({ rowId, signal }: Pick<SetAside, 'rowId' | 'signal'>): void {
    const sql = `DELETE FROM set_aside WHERE ${IS_KEY} AND row_id = :rowId AND signal = :signal`;
    this.database.run(sql, { ...this.key, rowId, signal });
  }

  /** Returns how many there were. */
  removeAll(): number {
    return this.database.run(`DELETE FROM set_aside WHERE ${IS_KEY}`, this.key);
  }

  get isEmpty(): boolean {
    return this.database.get(`SELECT 1 FROM set_aside WHERE ${IS_KEY}`, this.key) === undefined;
  }

  /** The reason is that of the newest. */
  summary(): { records: number; reason: string | undefined } {
    const sql = `SELECT count() AS records, reason, max(second) FROM set_aside WHERE ${IS_KEY}`;
    const { records, reason } = this.database.get<{ records: number; reason: string | null }>(sql, this.key)!;
    return { records, reason: reason ?? undefined };
  }

  all(): SetAside[] {
    const sql = `SELECT row_id AS rowId, signal, second, reason, batch FROM set_aside WHERE ${IS_KEY} ORDER BY second`;
    return this.database
      .all<Omit<SetAside, 'batch'> & { batch: string }>(sql, this.key)
      .map((row) => ({ ...row, batch: JSON.parse(row.batch) as Batch }));
  }

  /** How many rows have a record here, by the first second of each minute. */
  rowsByMinute({ from, to }: Range): Map<number, number> {
    const minutes = this.database.all<{ minute: number; rows: number }>(
      `SELECT second - second % 60 AS minute, count(DISTINCT row_id) AS rows FROM set_aside
       WHERE ${IS_KEY} AND second BETWEEN :from AND :to GROUP BY minute`,
      { ...this.key, from, to },
    );
    return new Map(minutes.map(({ minute, rows }) => [minute, rows]));
  }
}

/** A sentence for whoever forgets the positions of these streams, or nothing if they have no records. */
export function describeKept(sets: readonly SetAsideRecords[]): string {
  const records = sets.reduce((sum, set) => sum + set.summary().records, 0);
  if (records === 0) return '';
  return `${records} set-aside records are kept: \`chtail replay --refused\` sends them, and \`chtail reset --refused\` discards them.`;
}
