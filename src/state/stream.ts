import type { Signal } from '../signals/records.js';
import type { Position } from '../tail/types.js';
import type { Database } from './database.js';
import { StoredLedger } from './ledger.js';
import { SetAsideRecords } from './set-aside.js';
import { keyOf, type RowSignal, type StreamKey } from './stream-key.js';

/** The server-side filters in force for rows from the second `from` on. */
export interface FilterEpoch {
  from: number;
  filters: string[];
}

/** One signal of a row has had its answer, while the row as a whole is not yet in the ledger. */
export interface AnsweredSignal {
  rowId: number;
  signal: Signal;
  second: number;
  refused: boolean;
}

export interface StreamRow extends StreamKey, Position {
  id: number;
  signal: RowSignal | '';
  filters: string;
  caughtUpAt: number | null;
  undelivered: string;
}

/** Everything stored about one table on one node for one destination. */
export class StoredStream {
  readonly key: StreamKey;
  /** Set in a catch-up stream, which carries this one signal while the stream with the same key carries the other. */
  readonly signal: RowSignal | undefined;
  readonly ledger: StoredLedger;
  readonly setAside: SetAsideRecords;
  epochs: FilterEpoch[];
  /** When, by the agent's clock in milliseconds, it last had nothing outstanding. */
  caughtUpAt: number | undefined;
  private readonly id: number;

  constructor(
    private readonly database: Database,
    row: StreamRow,
  ) {
    const { id, origin, closedBefore, cursorUs, newest } = row;
    this.id = id;
    this.key = keyOf(row);
    this.signal = row.signal || undefined;
    this.ledger = new StoredLedger(database, id, { origin, closedBefore, cursorUs, newest });
    this.ledger.undelivered = new Map(JSON.parse(row.undelivered) as [number, number][]);
    this.setAside = new SetAsideRecords(database, this.key);
    this.epochs = JSON.parse(row.filters) as FilterEpoch[];
    this.caughtUpAt = row.caughtUpAt ?? undefined;
  }

  /** An edited filter applies after the second `newest`. Rows up to it keep the filter that they were counted under. */
  useFilters(filters: string[], forgetBefore: number, newest = this.ledger.position.newest): void {
    if (JSON.stringify(filters) === JSON.stringify(this.epochs.at(-1)?.filters)) return;
    const from = newest === 0 ? 0 : newest + 1;
    const neededFrom = Math.min(forgetBefore, this.ledger.position.closedBefore);
    const kept = this.epochs.filter((epoch, i) => epoch.from < from && (this.epochs[i + 1]?.from ?? from) > neededFrom);
    this.saveEpochs([...kept, { from, filters }]);
    // Those seconds were counted under the other filter, so fewer rows in them would be no loss.
    this.ledger.undelivered.clear();
  }

  /** Rows that this node has in common with `other` must be counted as they were there, or they would not be recognised. */
  inheritFilters(other: StoredStream, filters: string[]): void {
    this.saveEpochs(other.epochs);
    this.useFilters(filters, 0, other.ledger.position.newest);
  }

  /** Saves what changes at every poll and is not worth a transaction of its own. */
  saveProgress(): void {
    const undelivered = JSON.stringify([...this.ledger.undelivered]);
    const sql = 'UPDATE streams SET caught_up_at = ?, undelivered = ? WHERE id = ?';
    this.database.run(sql, this.caughtUpAt, undelivered, this.id);
  }

  answers(): AnsweredSignal[] {
    const rows = this.database.all<AnsweredSignal>(
      'SELECT row_id AS rowId, signal, second, refused FROM answered WHERE stream = ?',
      this.id,
    );
    return rows.map((row) => ({ ...row, refused: Boolean(row.refused) }));
  }

  saveAnswer({ rowId, signal, second, refused }: AnsweredSignal): void {
    this.database.run('REPLACE INTO answered VALUES (?, ?, ?, ?, ?)', this.id, rowId, signal, second, Number(refused));
  }

  forgetAnswers(rowId: number): void {
    this.database.run('DELETE FROM answered WHERE stream = ? AND row_id = ?', this.id, rowId);
  }

  /** Makes a catch-up stream that starts with all that this one has acknowledged. Call it inside a transaction. */
  fork(signal: RowSignal): void {
    const columns =
      'source, destination, node, tbl, origin, horizon, cursor_us, newest, filters, caught_up_at, undelivered';
    const { id } = this.database.get<{ id: number }>(
      `INSERT INTO streams (${columns}, signal) SELECT ${columns}, ? FROM streams WHERE id = ? RETURNING id`,
      signal,
      this.id,
    )!;
    const copied = {
      ledger: 'second, rows, stamps, checksum, filtered, refused, ids',
      minutes: 'minute, rows, checksum, filtered, refused, detail',
      answered: 'row_id, signal, second, refused',
    };
    for (const [table, rest] of Object.entries(copied))
      this.database.run(`INSERT INTO ${table} SELECT ?, ${rest} FROM ${table} WHERE stream = ?`, id, this.id);
  }

  /** Makes this catch-up stream the ordinary one, which must have been removed. */
  promote(): void {
    this.database.run("UPDATE streams SET signal = '' WHERE id = ?", this.id);
  }

  /** False once it has been removed, also by another process. */
  get exists(): boolean {
    return this.database.get('SELECT 1 FROM streams WHERE id = ?', this.id) !== undefined;
  }

  remove(): void {
    this.database.run('DELETE FROM streams WHERE id = ?', this.id);
  }

  private saveEpochs(epochs: FilterEpoch[]): void {
    this.epochs = epochs;
    this.database.run('UPDATE streams SET filters = ? WHERE id = ?', JSON.stringify(epochs), this.id);
  }
}
