import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { StateError } from '../errors.js';
import { Database } from './database.js';
import { ALL_TIME } from './ledger.js';
import { tryLock, type Lock } from './lock.js';
import { SetAsideRecords } from './set-aside.js';
import { IS_KEY, keyOf, type RowSignal, type StreamKey } from './stream-key.js';
import { StoredStream, type StreamRow } from './stream.js';

const STREAMS = `SELECT id, source, destination, node, tbl AS "table", origin, horizon AS closedBefore, cursor_us AS cursorUs, newest, filters,
  caught_up_at AS caughtUpAt, signal, undelivered FROM streams`;

const MATCHES = 'source = ifnull(?, source) AND node = ifnull(?, node)';

/** A small JSON value about a node or, with `node` empty, about a whole source. */
export interface NoteKey {
  source: string;
  node: string;
  name: string;
}

export class State {
  private constructor(
    private readonly database: Database,
    private readonly lock?: Lock,
  ) {}

  /** For the one process that may move positions. */
  static own(directory: string): State {
    const lock = tryLock(directory);
    if (!lock) {
      throw new StateError(
        `another chtail is running on ${resolve(directory)}. Stop it first, or give each agent a state_dir of its own.`,
      );
    }
    try {
      const state = new State(new Database(directory).setFileOptions().migrate(), lock);
      // Until a checkpoint the file itself is empty, and all of it is in the write-ahead log.
      state.database.get('PRAGMA wal_checkpoint(TRUNCATE)');
      lock.markInUse();
      return state;
    } catch (error) {
      lock.release();
      throw error;
    }
  }

  /**
   * Beside a running agent, or none. Undefined if no agent has run here. An older file is migrated only for a command
   * that `writes`, so that a look with a newer chtail neither stops the older agent nor rules out going back to it.
   */
  static visit(directory: string, { writes = false } = {}): State | undefined {
    if (!Database.existsIn(directory)) return undefined;
    const database = new Database(directory);
    if (database.isCurrent) return new State(database);
    if (writes && !State.isOwned(directory)) return new State(database.migrate());
    database.close();
    if (writes)
      throw new StateError(`an older chtail is running on ${resolve(directory)}. Restart it with this version first.`);
    return State.scratch(directory);
  }

  /** Starts as a copy of the directory's state, if there is one, and is never written back. */
  static scratch(directory?: string): State {
    const original = directory !== undefined && Database.existsIn(directory) ? new Database(directory) : undefined;
    try {
      return new State((original?.copyInMemory() ?? new Database()).migrate());
    } finally {
      original?.close();
    }
  }

  static isOwned(directory: string): boolean {
    if (!existsSync(directory)) return false;
    const lock = tryLock(directory, 0);
    lock?.release();
    return !lock;
  }

  /** All that match, with each catch-up stream after its ordinary one. */
  streams({ source, destination }: Partial<StreamKey> = {}): StoredStream[] {
    const rows = this.database.all<StreamRow>(
      `${STREAMS} WHERE source = ifnull(?, source) AND destination = ifnull(?, destination)
       ORDER BY source, destination, node, tbl, signal`,
      source,
      destination,
    );
    return rows.map((row) => new StoredStream(this.database, row));
  }

  /** With `signal`, the catch-up stream of that signal. */
  findStream(key: StreamKey, signal?: RowSignal): StoredStream | undefined {
    const sql = `${STREAMS} WHERE ${IS_KEY} AND signal = :signal`;
    const row = this.database.get<StreamRow>(sql, { ...keyOf(key), signal: signal ?? '' });
    return row && new StoredStream(this.database, row);
  }

  /** `origin` counts only for a new stream. */
  openStream(key: StreamKey, origin: number, signal?: RowSignal): StoredStream {
    const insert = `INSERT INTO streams (source, destination, node, tbl, origin, horizon, cursor_us, newest, filters, signal)
      VALUES (:source, :destination, :node, :table, :origin, :origin, 0, 0, '[]', :signal)`;
    if (!this.findStream(key, signal)) this.database.run(insert, { ...keyOf(key), origin, signal: signal ?? '' });
    return this.findStream(key, signal)!;
  }

  setAsideOf(key: StreamKey): SetAsideRecords {
    return new SetAsideRecords(this.database, keyOf(key));
  }

  /** Returns how many records there were. Their rows go on counting as refused, since they were never delivered. */
  discard(records: SetAsideRecords): number {
    return this.transaction(() => {
      const stream = this.findStream(records.key);
      for (const [minute, rows] of records.rowsByMinute(ALL_TIME)) stream?.ledger.addRefused(minute, rows);
      return records.removeAll();
    });
  }

  /** The sets of records that match and are not empty, whether or not their stream still has a position. */
  setAside({ source, node }: Partial<Record<'source' | 'node', string | undefined>> = {}): SetAsideRecords[] {
    const keys = this.database.all<StreamKey>(
      `SELECT DISTINCT source, destination, node, tbl AS "table" FROM set_aside WHERE ${MATCHES} ORDER BY 1, 2, 3, 4`,
      source,
      node,
    );
    return keys.map((key) => this.setAsideOf(key));
  }

  note<Value>({ source, node, name }: NoteKey): Value | undefined {
    const row = this.database.get<{ value: string }>(
      'SELECT value FROM notes WHERE source = ? AND node = ? AND name = ?',
      source,
      node,
      name,
    );
    return row && (JSON.parse(row.value) as Value);
  }

  /** By node. */
  notes<Value>(source: string, name: string): Map<string, Value> {
    const rows = this.database.all<{ node: string; value: string }>(
      'SELECT node, value FROM notes WHERE source = ? AND name = ?',
      source,
      name,
    );
    return new Map(rows.map(({ node, value }) => [node, JSON.parse(value) as Value]));
  }

  saveNote({ source, node, name }: NoteKey, value: unknown): void {
    this.database.run('REPLACE INTO notes VALUES (?, ?, ?, ?)', source, node, name, JSON.stringify(value));
  }

  transaction<Result>(work: () => Result): Result {
    return this.database.transaction(work);
  }

  /** Forgets the positions and notes that match, and returns how many streams that was. Set-aside records stay. */
  forget({ source, node }: { source?: string | undefined; node?: string | undefined }): number {
    return this.transaction(() => {
      this.database.run(`DELETE FROM notes WHERE ${MATCHES}`, source, node);
      return this.database.run(`DELETE FROM streams WHERE ${MATCHES}`, source, node);
    });
  }

  close(): void {
    this.database.close();
    this.lock?.release();
  }
}
