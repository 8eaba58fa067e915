import { extentOf, groupBy } from '../lists.js';
import { isSumOf } from '../tail/copies.js';
import {
  CHECKSUM_MODULUS,
  idOf,
  minuteOf,
  type Checksummed,
  type Entry,
  type Fingerprint,
  type Ledger,
  type Position,
  type Range,
  type Stamped,
} from '../tail/types.js';
import type { Database } from './database.js';

export const RETENTION_SECONDS = 7 * 86_400;

/** What was acknowledged in one minute. `rows` includes the filtered and the refused. */
export interface MinuteTally extends Checksummed {
  filtered: number;
  refused: number;
}

export const NOTHING: MinuteTally = { rows: 0, checksum: 0, filtered: 0, refused: 0 };

const OTHER_NODES = `SELECT other.id FROM streams this JOIN streams other USING (source, destination, tbl)
  WHERE this.id = ? AND other.id != this.id`;

const SUMS = `sum(rows) AS rows, sum(checksum) % ${CHECKSUM_MODULUS} AS checksum, sum(filtered) AS filtered, sum(refused) AS refused`;

export function addToTally(tally: MinuteTally, { key, status }: Entry): void {
  tally.rows++;
  // The shifts take the sum modulo CHECKSUM_MODULUS, without a division.
  tally.checksum = (tally.checksum + (key >>> 0)) >>> 0;
  if (status !== 'sent') tally[status]++;
}

function forEachId(blob: Buffer, visit: (id: number) => void): void {
  for (let at = 0; at < blob.length; at += 8) visit(blob.readDoubleLE(at));
}

/** One stream's position and acknowledged rows: by id in the window, by count and checksum before it. */
export class StoredLedger implements Ledger {
  constructor(
    private readonly database: Database,
    private readonly stream: number,
    public position: Position,
  ) {}

  fingerprints(): Map<number, Fingerprint> {
    const seconds = this.database.all<Fingerprint & { second: number }>(
      'SELECT second, sum(rows) AS rows, sum(stamps) AS stamps FROM ledger WHERE stream = ? GROUP BY second',
      this.stream,
    );
    return new Map(seconds.map(({ second, rows, stamps }) => [second, { rows, stamps }]));
  }

  ids(range: Range): Set<number> {
    const ids = new Set<number>();
    for (const blob of this.blobs(this.stream, range)) forEachId(blob, (id) => ids.add(id));
    return ids;
  }

  deliveredElsewhere(rows: readonly Stamped[]): Set<number> {
    const found = new Set<number>();
    const others = this.otherNodes();
    if (others.length === 0) return found;
    const [from, to] = extentOf(rows, ({ second }) => second);
    const blobs = others.flatMap((stream) => this.blobs(stream, { from, to }));
    const wanted = new Set(blobs.length > 0 ? rows.map(idOf) : []);
    for (const blob of blobs) forEachId(blob, (id) => wanted.has(id) && found.add(id));
    return found;
  }

  othersHaveClosed({ from, to }: Range): boolean {
    const sql = `SELECT 1 FROM minutes WHERE stream IN (${OTHER_NODES}) AND minute BETWEEN ? AND ?`;
    return this.database.get(sql, this.stream, minuteOf(from), to) !== undefined;
  }

  accountsFor(minute: number, found: Checksummed): boolean {
    const tallyOf = (stream: number) => this.tallies({ from: minute, to: minute + 59 }, stream).get(minute);
    return isSumOf(
      found,
      tallyOf(this.stream) ?? NOTHING,
      this.otherNodes().flatMap((stream) => tallyOf(stream) ?? []),
    );
  }

  /** By minute, closed or not. */
  tallies({ from, to }: Range, stream = this.stream): Map<number, MinuteTally> {
    const minutes = this.database.all<MinuteTally & { minute: number }>(
      `SELECT minute, ${SUMS} FROM (
         SELECT minute, rows, checksum, filtered, refused FROM minutes WHERE stream = :stream AND minute BETWEEN :from - 59 AND :to
         UNION ALL
         SELECT second - second % 60, rows, checksum, filtered, refused FROM ledger WHERE stream = :stream AND second BETWEEN :from AND :to
       ) GROUP BY minute`,
      { stream, from, to },
    );
    return new Map(minutes.map(({ minute, ...tally }) => [minute, tally]));
  }

  commit(entries: Entry[], position: Position, also?: () => void): void {
    const { origin, closedBefore, cursorUs, newest } = position;
    this.database.transaction(() => {
      this.add(entries);
      if (closedBefore > this.position.closedBefore) this.close(closedBefore);
      // Minutes that open again will be acknowledged again.
      if (closedBefore < this.position.closedBefore)
        this.database.run('DELETE FROM minutes WHERE stream = ? AND minute >= ?', this.stream, closedBefore);
      this.database.run(
        'UPDATE streams SET origin = ?, horizon = ?, cursor_us = ?, newest = ? WHERE id = ?',
        origin,
        closedBefore,
        cursorUs,
        newest,
        this.stream,
      );
      also?.();
    });
    this.position = position;
  }

  /** Records a repair of a minute. `all` is given if the whole minute was sent. Moves no position. */
  amend(minute: number, all: MinuteTally | undefined, sent: Entry[]): void {
    this.database.transaction(() => {
      const { closedBefore } = this.database.get<{ closedBefore: number }>(
        'SELECT horizon AS closedBefore FROM streams WHERE id = ?',
        this.stream,
      )!;
      if (minute + 60 > closedBefore) return this.add(sent);
      // The agent closed the minute meanwhile, with a recount that found the same rows.
      if (!all) return;
      const { rows, checksum, filtered, refused } = all;
      this.database.run(
        'REPLACE INTO minutes VALUES (?, ?, ?, ?, ?, ?)',
        this.stream,
        minute,
        rows,
        checksum,
        filtered,
        refused,
      );
    });
  }

  /** A row that was refused has now been accepted. */
  unrefuse(second: number): void {
    const lessOne = 'SET refused = refused - 1 WHERE refused > 0 AND';
    const open = this.database.run(
      `UPDATE ledger ${lessOne} rowid = (SELECT rowid FROM ledger WHERE stream = ? AND second = ? AND refused > 0)`,
      this.stream,
      second,
    );
    if (open === 0)
      this.database.run(`UPDATE minutes ${lessOne} stream = ? AND minute = ?`, this.stream, minuteOf(second));
  }

  private add(entries: Entry[]): void {
    // A repair beside the agent may have acknowledged the same rows since they were read.
    const shared = entries.length > 0 && this.database.shared;
    for (const [second, group] of groupBy(entries, (entry) => entry.second)) {
      const known = shared ? this.ids({ from: second, to: second }) : undefined;
      const fresh = known ? group.filter((entry) => !known.has(idOf(entry))) : group;
      const tally = { ...NOTHING };
      const ids = Buffer.allocUnsafe(8 * fresh.length);
      let stamps = 0;
      fresh.forEach((entry, i) => {
        addToTally(tally, entry);
        stamps += entry.micros;
        ids.writeDoubleLE(idOf(entry), 8 * i);
      });
      const { rows, checksum, filtered, refused } = tally;
      this.database.run(
        'INSERT INTO ledger VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
        this.stream,
        second,
        rows,
        stamps,
        checksum,
        filtered,
        refused,
        ids,
      );
    }
  }

  private close(closedBefore: number): void {
    const { database, stream } = this;
    database.run(
      `INSERT INTO minutes SELECT stream, second - second % 60 AS minute, ${SUMS} FROM ledger WHERE stream = ? AND second < ? GROUP BY minute
       ON CONFLICT DO UPDATE SET rows = rows + excluded.rows, checksum = (checksum + excluded.checksum) % ${CHECKSUM_MODULUS},
         filtered = filtered + excluded.filtered, refused = refused + excluded.refused`,
      stream,
      closedBefore,
    );
    database.run('DELETE FROM ledger WHERE stream = ? AND second < ?', stream, closedBefore);
    database.run('DELETE FROM answered WHERE stream = ? AND second < ?', stream, closedBefore);
    database.run('DELETE FROM minutes WHERE stream = ? AND minute < ?', stream, closedBefore - RETENTION_SECONDS);
  }

  private blobs(stream: number, { from, to }: Range): Buffer[] {
    const sql = 'SELECT ids FROM ledger WHERE stream = ? AND second BETWEEN ? AND ?';
    return this.database.all<{ ids: Buffer }>(sql, stream, from, to).map(({ ids }) => ids);
  }

  private otherNodes(): number[] {
    return this.database.all<{ id: number }>(OTHER_NODES, this.stream).map(({ id }) => id);
  }
}
