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
  `
  -- A signal that is held gets a stream of its own, and each stream remembers some of its undelivered seconds.
  CREATE TABLE streams_2 (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    source TEXT NOT NULL, destination TEXT NOT NULL, node TEXT NOT NULL, tbl TEXT NOT NULL,
    origin INTEGER NOT NULL, horizon INTEGER NOT NULL, cursor_us INTEGER NOT NULL, newest INTEGER NOT NULL,
    filters TEXT NOT NULL,
    caught_up_at INTEGER,
    signal TEXT NOT NULL DEFAULT '',
    undelivered TEXT NOT NULL DEFAULT '[]',
    UNIQUE (source, destination, tbl, node, signal)
  ) STRICT;
  INSERT INTO streams_2 SELECT *, '', '[]' FROM streams;
  DROP TABLE streams;
  ALTER TABLE streams_2 RENAME TO streams;

  ALTER TABLE minutes ADD COLUMN detail BLOB;

  -- From now on a row counts as refused while it has a set-aside record, and the ledger does not count it as well.
  CREATE TEMP TABLE booked AS
    SELECT DISTINCT stream, row_id, second FROM set_aside
    WHERE NOT EXISTS (SELECT 1 FROM answered WHERE stream = set_aside.stream AND row_id = set_aside.row_id);
  UPDATE minutes SET refused = max(0, refused - theirs.rows)
    FROM (SELECT stream, second - second % 60 AS minute, count() AS rows FROM booked GROUP BY 1, 2) theirs
    WHERE minutes.stream = theirs.stream AND minutes.minute = theirs.minute;
  INSERT INTO ledger
    SELECT stream, second, 0, 0, 0, 0, -min(theirs.rows, ours.refused), x''
    FROM (SELECT stream, second, count() AS rows FROM booked GROUP BY 1, 2) theirs
    JOIN (SELECT stream, second, sum(refused) AS refused FROM ledger GROUP BY 1, 2) ours USING (stream, second);
  DROP TABLE booked;
  UPDATE answered SET refused = 0 WHERE (stream, row_id, signal) IN (SELECT stream, row_id, signal FROM set_aside);

  -- Set-aside records outlive the position of their stream.
  CREATE TABLE set_aside_2 (
    source TEXT NOT NULL, destination TEXT NOT NULL, node TEXT NOT NULL, tbl TEXT NOT NULL,
    row_id INTEGER NOT NULL, signal TEXT NOT NULL,
    second INTEGER NOT NULL, reason TEXT NOT NULL, batch TEXT NOT NULL,
    PRIMARY KEY (source, destination, node, tbl, row_id, signal)
  ) STRICT;
  INSERT INTO set_aside_2
    SELECT source, destination, node, tbl, row_id, set_aside.signal, second, reason, batch
    FROM set_aside JOIN streams ON streams.id = stream;
  DROP TABLE set_aside;
  ALTER TABLE set_aside_2 RENAME TO set_aside;
  `,
];
