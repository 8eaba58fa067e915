import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { StateError } from '../errors.js';
import { Database } from './database.js';
import { tryLock, type Lock } from './lock.js';
import { StoredStream, type StreamKey, type StreamRow } from './stream.js';

const STREAMS = `SELECT id, source, destination, node, tbl AS "table", origin, horizon AS closedBefore, cursor_us AS cursorUs, newest, filters,
  caught_up_at AS caughtUpAt FROM streams`;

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
      const state = new State(new Database(directory), lock);
      // Until a checkpoint the file itself is empty, and all of it is in the write-ahead log.
      state.database.get('PRAGMA wal_checkpoint(TRUNCATE)');
      lock.markInUse();
      return state;
    } catch (error) {
      lock.release();
      throw error;
    }
  }

  /** Beside a running agent, or none. Undefined if no agent has run here. */
  static visit(directory: string): State | undefined {
    return Database.existsIn(directory) ? new State(new Database(directory)) : undefined;
  }

  /** Starts as a copy of the directory's state, if there is one, and is never written back. */
  static scratch(directory?: string): State {
    const original = directory === undefined ? undefined : State.visit(directory);
    try {
      return new State(original?.database.copyInMemory() ?? new Database());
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

  streams(): StoredStream[] {
    const rows = this.database.all<StreamRow>(`${STREAMS} ORDER BY source, destination, node, tbl`);
    return rows.map((row) => new StoredStream(this.database, row));
  }

  findStream({ source, destination, node, table }: StreamKey): StoredStream | undefined {
    const row = this.database.get<StreamRow>(
      `${STREAMS} WHERE source = ? AND destination = ? AND node = ? AND tbl = ?`,
      source,
      destination,
      node,
      table,
    );
    return row && new StoredStream(this.database, row);
  }

  /** `origin` counts only for a new stream. */
  openStream(key: StreamKey, origin: number): StoredStream {
    const { source, destination, node, table } = key;
    const insert = `INSERT INTO streams (source, destination, node, tbl, origin, horizon, cursor_us, newest, filters)
      VALUES (?, ?, ?, ?, ?, ?, 0, 0, '[]')`;
    if (!this.findStream(key)) this.database.run(insert, source, destination, node, table, origin, origin);
    return this.findStream(key)!;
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

  /** Forgets all that matches, and returns how many streams that was. */
  forget({ source, node }: { source?: string | undefined; node?: string | undefined }): number {
    const matches = 'source = ifnull(?, source) AND node = ifnull(?, node)';
    return this.transaction(() => {
      this.database.run(`DELETE FROM notes WHERE ${matches}`, source, node);
      return this.database.run(`DELETE FROM streams WHERE ${matches}`, source, node);
    });
  }

  close(): void {
    this.database.close();
    this.lock?.release();
  }
}
