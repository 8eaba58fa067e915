import { codeOf, messageOf, StateError } from '../errors.js';

export const START_OVER =
  'Restore it from a backup, or move it away to start again from `backfill` (rows may then be repeated or missed).';

const FIXES: [RegExp, string][] = [
  [
    /FULL|ENOSPC|EDQUOT|IOERR_(WRITE|SHMSIZE|FSYNC|TRUNCATE)/,
    'The disk is full or failing. Free some space and start chtail again: it goes on where it stopped.',
  ],
  [
    /READONLY|CANTOPEN|PERM|EROFS|EACCES/,
    'The directory is not writable. Give this user write access, or set state_dir to another one.',
  ],
  [/EEXIST|ENOTDIR/, 'state_dir must be a directory.'],
  [/CORRUPT|NOTADB/, `The file is corrupt. ${START_OVER}`],
];

/** A StateError that says what to do, for an error of SQLite or of the file system. */
export function explain(path: string, error: unknown): unknown {
  const code = codeOf(error);
  if (!code || !/^(SQLITE_|E[A-Z]+$)/.test(code)) return error;
  const fix = FIXES.find(([pattern]) => pattern.test(code))?.[1] ?? '';
  return new StateError(`cannot use the state in ${path}: ${messageOf(error)}. ${fix}`.trim());
}
