import { existsSync, mkdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import Sqlite from 'better-sqlite3';
import { codeOf, StateError } from '../errors.js';
import { FILE } from './database.js';
import { explain, START_OVER } from './failure.js';

const LOCK_FILE = 'chtail.lock';

export interface Lock {
  /** Records that the directory holds state, so that an emptied file is later known for what it is. */
  markInUse(): void;
  release(): void;
}

/**
 * Claims the directory for one agent; undefined if another has it. It is SQLite's lock on a second file, because the
 * system releases that however the process ends.
 */
export function tryLock(directory: string, waitMs = 500): Lock | undefined {
  let lock: Sqlite.Database | undefined;
  try {
    mkdirSync(directory, { recursive: true });
    const held = (lock = new Sqlite(join(directory, LOCK_FILE), { timeout: waitMs }));
    held.pragma('locking_mode = EXCLUSIVE');
    held.exec('BEGIN EXCLUSIVE; COMMIT');
    const file = resolve(directory, FILE);
    if (held.pragma('user_version', { simple: true }) === 1 && existsSync(file) && statSync(file).size === 0) {
      throw new StateError(`${file} is corrupt: it once held state, and is now empty. ${START_OVER}`);
    }
    return { markInUse: () => void held.pragma('user_version = 1'), release: () => void held.close() };
  } catch (error) {
    lock?.close();
    if (codeOf(error) === 'SQLITE_BUSY') return undefined;
    throw explain(resolve(directory), error);
  }
}
