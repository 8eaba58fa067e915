import { mkdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import Sqlite from 'better-sqlite3';
import { StateError } from '../errors.js';
import { explain, START_OVER } from './failure.js';
import { MIGRATIONS } from './migrations.js';

export const FILE = 'chtail.db';
/** "chtl": tells chtail's file from any other SQLite database. */
const APPLICATION_ID = 0x6368746c;

/** The state file. Every error that leaves it is a StateError that says what to do. */
export class Database {
  readonly path: string;
  private readonly sqlite: Sqlite.Database;
  private readonly statements = new Map<string, Sqlite.Statement>();
  private readonly firstDataVersion: unknown;

  static existsIn(directory: string): boolean {
    return Boolean(statSync(join(directory, FILE), { throwIfNoEntry: false })?.size);
  }

  /** With no directory, the state lives in memory and ends with the process. A file may be older until `migrate` is called. */
  constructor(directory?: string, image?: Buffer) {
    this.path = directory === undefined ? ':memory:' : resolve(directory, FILE);
    this.sqlite = this.guard(() => {
      if (directory !== undefined) mkdirSync(directory, { recursive: true });
      return new Sqlite(image ?? this.path, { timeout: 10_000 });
    });
    try {
      this.guard(() => this.prepareFile());
    } catch (error) {
      this.sqlite.close();
      throw error;
    }
    this.firstDataVersion = this.pragma('data_version');
  }

  get isCurrent(): boolean {
    return this.pragma('user_version') === MIGRATIONS.length;
  }

  /** Another process has written since this one opened the file. */
  get shared(): boolean {
    return this.pragma('data_version') !== this.firstDataVersion;
  }

  all<Row>(sql: string, ...values: unknown[]): Row[] {
    return this.guard(() => this.statement(sql).all(...values) as Row[]);
  }

  get<Row>(sql: string, ...values: unknown[]): Row | undefined {
    return this.guard(() => this.statement(sql).get(...values) as Row | undefined);
  }

  /** Returns how many rows changed. */
  run(sql: string, ...values: unknown[]): number {
    return this.guard(() => this.statement(sql).run(...values).changes);
  }

  transaction<Result>(work: () => Result): Result {
    return this.guard(() => this.sqlite.transaction(work).immediate());
  }

  /** For the state's owner alone. SQLite does not wait for a lock when two processes set these at once, and one fails. */
  setFileOptions(): this {
    if (this.isEmpty) this.guard(() => this.pragma('auto_vacuum = FULL'));
    this.guard(() => this.pragma('journal_mode = WAL'));
    return this;
  }

  /** Brings the file to the current format, in one transaction. */
  migrate(): this {
    if (this.isCurrent) return this;
    // A migration that rebuilds a table would otherwise delete the rows that refer to it.
    this.pragma('foreign_keys = OFF');
    this.transaction(() => {
      for (const migration of MIGRATIONS.slice(this.pragma('user_version') as number)) this.sqlite.exec(migration);
      this.pragma(`application_id = ${APPLICATION_ID}`);
      this.pragma(`user_version = ${MIGRATIONS.length}`);
    });
    this.pragma('foreign_keys = ON');
    return this;
  }

  copyInMemory(): Database {
    const image = this.guard(() => this.sqlite.serialize());
    // These two header bytes say "write-ahead log", which a database in memory cannot have.
    image.fill(1, 18, 20);
    return new Database(undefined, image);
  }

  close(): void {
    this.sqlite.close();
  }

  private get isEmpty(): boolean {
    return this.get('SELECT 1 FROM sqlite_schema') === undefined;
  }

  private prepareFile(): void {
    const version = this.pragma('user_version') as number;
    if (version > MIGRATIONS.length) {
      throw new StateError(
        `${this.path} has format ${version}, from a newer chtail; this one knows up to ${MIGRATIONS.length}. Upgrade chtail, or set state_dir to another directory.`,
      );
    }
    if (!this.isEmpty && this.pragma('application_id') !== APPLICATION_ID)
      throw new StateError(`${this.path} is not chtail's state. ${START_OVER}`);
    if (this.pragma('quick_check(1)') !== 'ok') throw new StateError(`${this.path} is corrupt. ${START_OVER}`);

    // NORMAL could undo the last commits at a power cut, and so repeat more than was in flight.
    this.pragma('synchronous = FULL');
    this.pragma('foreign_keys = ON');
    this.pragma('journal_size_limit = 4194304');
    this.pragma('cache_size = -2000');
  }

  private pragma(text: string): unknown {
    return this.sqlite.pragma(text, { simple: true });
  }

  private statement(sql: string): Sqlite.Statement {
    if (!this.statements.has(sql)) this.statements.set(sql, this.sqlite.prepare(sql));
    return this.statements.get(sql)!;
  }

  private guard<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      throw explain(this.path, error);
    }
  }
}
