import type { Batch, Signal } from '../signals/records.js';
import type { Position } from '../tail/types.js';
import type { Database } from './database.js';
import { StoredLedger } from './ledger.js';

/** Past this many set-aside records a stream holds, so that the state stays bounded and nothing is dropped. */
export const MAX_SET_ASIDE = 10_000;

export interface StreamKey {
  source: string;
  destination: string;
  node: string;
  table: string;
}

/** The server-side filters in force for rows from the second `from` on. */
export interface FilterEpoch {
  from: number;
  filters: string[];
}

/** One signal of a row has had its answer, while the row as a whole is not yet in the ledger. */
export interface Answer {
  rowId: number;
  signal: Signal;
  second: number;
  refused: boolean;
}

export interface SetAside extends Omit<Answer, 'refused'> {
  reason: string;
  /** Holds the one record. */
  batch: Batch;
}

export interface StreamRow extends StreamKey, Position {
  id: number;
  filters: string;
  caughtUpAt: number | null;
}

/** Everything stored about one table on one node for one destination. */
export class StoredStream {
  readonly key: StreamKey;
  readonly ledger: StoredLedger;
  epochs: FilterEpoch[];
  /** When, by the agent's clock in milliseconds, it last had nothing outstanding. */
  caughtUpAt: number | undefined;
  private readonly id: number;

  constructor(
    private readonly database: Database,
    { id, source, destination, node, table, origin, closedBefore, cursorUs, newest, filters, caughtUpAt }: StreamRow,
  ) {
    this.id = id;
    this.key = { source, destination, node, table };
    this.ledger = new StoredLedger(database, id, { origin, closedBefore, cursorUs, newest });
    this.epochs = JSON.parse(filters) as FilterEpoch[];
    this.caughtUpAt = caughtUpAt ?? undefined;
  }

  /** An edited filter applies from the position on. Rows before it keep the filter that they were counted under. */
  useFilters(filters: string[], forgetBefore: number): void {
    if (JSON.stringify(filters) === JSON.stringify(this.epochs.at(-1)?.filters)) return;
    const { newest } = this.ledger.position;
    const from = newest === 0 ? 0 : newest + 1;
    const kept = this.epochs.filter(
      (epoch, i) => epoch.from < from && (this.epochs[i + 1]?.from ?? from) > forgetBefore,
    );
    this.epochs = [...kept, { from, filters }];
    this.database.run('UPDATE streams SET filters = ? WHERE id = ?', JSON.stringify(this.epochs), this.id);
  }

  saveCaughtUp(): void {
    this.database.run('UPDATE streams SET caught_up_at = ? WHERE id = ?', this.caughtUpAt, this.id);
  }

  answers(): Answer[] {
    const rows = this.database.all<Answer>(
      'SELECT row_id AS rowId, signal, second, refused FROM answered WHERE stream = ?',
      this.id,
    );
    return rows.map((row) => ({ ...row, refused: Boolean(row.refused) }));
  }

  saveAnswers(answers: Answer[]): void {
    if (answers.length === 0) return;
    this.database.transaction(() => {
      for (const { rowId, signal, second, refused } of answers) {
        this.database.run(
          'REPLACE INTO answered VALUES (?, ?, ?, ?, ?)',
          this.id,
          rowId,
          signal,
          second,
          Number(refused),
        );
      }
    });
  }

  forgetAnswers(rowIds: number[]): void {
    for (const rowId of rowIds)
      this.database.run('DELETE FROM answered WHERE stream = ? AND row_id = ?', this.id, rowId);
  }

  setAside({ rowId, signal, second, reason, batch }: SetAside): void {
    this.database.run(
      'REPLACE INTO set_aside VALUES (?, ?, ?, ?, ?, ?)',
      this.id,
      rowId,
      signal,
      second,
      reason,
      JSON.stringify(batch),
    );
  }

  setAsideSummary(): { records: number; reason: string | undefined } {
    const sql = 'SELECT count() AS records, reason, max(second) FROM set_aside WHERE stream = ?';
    const { records, reason } = this.database.get<{ records: number; reason: string | null }>(sql, this.id)!;
    return { records, reason: reason ?? undefined };
  }

  setAsideRecords(): SetAside[] {
    const sql = 'SELECT row_id AS rowId, signal, second, reason, batch FROM set_aside WHERE stream = ? ORDER BY second';
    return this.database
      .all<Omit<SetAside, 'batch'> & { batch: string }>(sql, this.id)
      .map((row) => ({ ...row, batch: JSON.parse(row.batch) as Batch }));
  }

  /** Removes a record that has now been delivered. Once all of a row's are, it no longer counts as refused. */
  takeBack({ rowId, signal, second }: SetAside): void {
    this.database.transaction(() => {
      this.database.run('DELETE FROM set_aside WHERE stream = ? AND row_id = ? AND signal = ?', this.id, rowId, signal);
      const more = this.database.get('SELECT 1 FROM set_aside WHERE stream = ? AND row_id = ?', this.id, rowId);
      if (!more) this.ledger.unrefuse(second);
    });
  }
}
