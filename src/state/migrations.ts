/** Migration n takes the file from version n to n + 1. A released migration is never edited. */
export const MIGRATIONS = [
  `
  CREATE TABLE streams (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    source TEXT NOT NULL, destination TEXT NOT NULL, node TEXT NOT NULL, tbl TEXT NOT NULL,
    origin INTEGER NOT NULL, horizon INTEGER NOT NULL, cursor_us INTEGER NOT NULL, newest INTEGER NOT NULL,
    filters TEXT NOT NULL,
    caught_up_at INTEGER,
    UNIQUE (source, destination, tbl, node)
  ) STRICT;

  CREATE TABLE ledger (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, second INTEGER NOT NULL,
    rows INTEGER NOT NULL, stamps INTEGER NOT NULL, checksum INTEGER NOT NULL,
    filtered INTEGER NOT NULL, refused INTEGER NOT NULL,
    ids BLOB NOT NULL
  ) STRICT;
  CREATE INDEX ledger_by_second ON ledger (stream, second);

  CREATE TABLE minutes (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, minute INTEGER NOT NULL,
    rows INTEGER NOT NULL, checksum INTEGER NOT NULL, filtered INTEGER NOT NULL, refused INTEGER NOT NULL,
    PRIMARY KEY (stream, minute)
  ) STRICT, WITHOUT ROWID;

  CREATE TABLE answered (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, row_id INTEGER NOT NULL, signal TEXT NOT NULL,
    second INTEGER NOT NULL, refused INTEGER NOT NULL,
    PRIMARY KEY (stream, row_id, signal)
  ) STRICT, WITHOUT ROWID;

  CREATE TABLE set_aside (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, row_id INTEGER NOT NULL, signal TEXT NOT NULL,
    second INTEGER NOT NULL, reason TEXT NOT NULL, batch TEXT NOT NULL,
    PRIMARY KEY (stream, row_id, signal)
  ) STRICT;

  CREATE TABLE notes (
    source TEXT NOT NULL, node TEXT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL,
    PRIMARY KEY (source, node, name)
  ) STRICT;
  `,
];
