import { extentOf, groupBy } from '../lists.js';
import { isSumOf } from '../tail/copies.js';
import { decodeDetail, detailOfIds, encodeDetail, MAX_DETAILED_ROWS } from '../tail/minute-detail.js';
import {
  CHECKSUM_MODULUS,
  idOf,
  minuteOf,
  type Checksummed,
  type ClosedMinute,
  type Entry,
  type Fingerprint,
  type Ledger,
  type MinuteDetail,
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

export const ALL_TIME: Range = { from: 0, to: 2 ** 40 };

const OTHER_NODES = `SELECT other.id FROM streams this JOIN streams other USING (source, destination, tbl, signal)
  WHERE this.id = ? AND other.id != this.id`;

const SUMS = `sum(rows) AS rows, sum(checksum) % ${CHECKSUM_MODULUS} AS checksum, sum(filtered) AS filtered, sum(refused) AS refused`;

export function addToTally(tally: MinuteTally, { key, status }: Entry): void {
  tally.rows++;
  // The shifts take the sum modulo CHECKSUM_MODULUS, without a division.
  tally.checksum = (tally.checksum + (key >>> 0)) >>> 0;
  // A set-aside row counts as refused only while its record is kept, which is known from the record.
  if (status === 'filtered' || status === 'refused') tally[status]++;
}

function forEachId(blob: Buffer, visit: (id: number) => void): void {
  for (let at = 0; at < blob.length; at += 8) visit(blob.readDoubleLE(at));
}

/** One stream's position and acknowledged rows: by id in the window, by count and checksum before it. */
export class StoredLedger implements Ledger {
  undelivered = new Map<number, number>();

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

  closedMinutesFrom(from: number): ClosedMinute[] {
    const closed = this.tallies({ from: from + 59, to: this.position.closedBefore - 1 });
    return [...closed]
      .sort(([a], [b]) => a - b)
      .map(([minute, tally]) => ({ minute, ...tally, detail: this.detailOf(minute) }));
  }

  commit(entries: Entry[], position: Position, also?: () => void): void {
    const { origin, closedBefore, cursorUs, newest } = position;
    this.database.transaction(() => {
      this.add(entries);
      if (closedBefore > this.position.closedBefore) this.close(closedBefore);
      // Minutes that open again are known by their rows from now on.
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

  /** Whether no more rows are taken into the minute. It asks the file, because the agent may be closing minutes meanwhile. */
  isClosed(minute: number): boolean {
    const sql = 'SELECT 1 FROM streams WHERE id = ? AND horizon >= ?';
    return this.database.get(sql, this.stream, minute + 60) !== undefined;
  }

  /** Which rows of a minute were acknowledged. Undefined for a minute that was closed in state format 1. */
  detailOf(minute: number): MinuteDetail | undefined {
    // The ids first, so that a minute which is closed in between is found in its new place.
    const ids = this.ids({ from: minute, to: minute + 59 });
    const sql = 'SELECT detail FROM minutes WHERE stream = ? AND minute = ?';
    const closed = this.database.get<{ detail: Buffer | null }>(sql, this.stream, minute);
    if (!closed) return detailOfIds(ids);
    return closed.detail ? decodeDetail(closed.detail) : undefined;
  }

  /** Records the rows that a repair sent, or if the minute is closed, all that it now holds. Moves no position. */
  amend(
    minute: number,
    sent: Entry[],
    whole: (MinuteTally & { detail: MinuteDetail }) | undefined,
    also: () => void,
  ): void {
    this.database.transaction(() => {
      also();
      if (!this.isClosed(minute)) return this.add(sent);
      if (!whole) return;
      this.database.run(
        'REPLACE INTO minutes VALUES (:stream, :minute, :rows, :checksum, :filtered, :refused, :detail)',
        {
          ...whole,
          stream: this.stream,
          minute,
          detail: encodeDetail(whole.detail),
        },
      );
    });
  }

  /** Whether both have acknowledged the same rows, as far as either could still take in more. */
  isLevelWith(other: StoredLedger): boolean {
    if (this.position.cursorUs !== other.position.cursorUs) return false;
    const open = { from: minuteOf(Math.min(this.position.closedBefore, other.position.closedBefore)), to: ALL_TIME.to };
    const summaryOf = (ledger: StoredLedger) =>
      [...ledger.tallies(open)].map(([minute, { rows, checksum }]) => [minute, rows, checksum]).join();
    return summaryOf(this) === summaryOf(other);
  }

  /**
   * Makes this ledger stand for `other` too, which has the same rows for another signal. A closed minute keeps the
   * shorter of the two records, so that `verify` finds a row which only one signal has delivered.
   */
  absorb(other: StoredLedger): void {
    const ids = { ours: this.stream, theirs: other.stream };
    this.database.run(
      `DELETE FROM minutes WHERE stream = :ours AND minute < :closed AND minute NOT IN (SELECT minute FROM minutes WHERE stream = :theirs)`,
      { ...ids, closed: other.position.closedBefore },
    );
    this.database.run(
      `UPDATE minutes SET rows = theirs.rows, checksum = theirs.checksum, filtered = theirs.filtered, detail = theirs.detail
       FROM minutes theirs WHERE minutes.stream = :ours AND theirs.stream = :theirs AND theirs.minute = minutes.minute
         AND theirs.rows <= minutes.rows AND theirs.checksum != minutes.checksum`,
      ids,
    );
    const ours = this.tallies(ALL_TIME);
    for (const [minute, { refused }] of other.tallies(ALL_TIME))
      this.addRefused(minute, refused - (ours.get(minute)?.refused ?? 0));
  }

  /** Counts as refused some more of the rows that a minute has. */
  addRefused(minute: number, more: number): void {
    if (more <= 0) return;
    const sql = this.isClosed(minute)
      ? 'UPDATE minutes SET refused = refused + :more WHERE stream = :stream AND minute = :minute'
      : "INSERT INTO ledger VALUES (:stream, :minute + 59, 0, 0, 0, 0, :more, x'')";
    this.database.run(sql, { stream: this.stream, minute, more });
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
    const seconds = database.all<MinuteTally & { second: number }>(
      `SELECT second, ${SUMS} FROM ledger WHERE stream = ? AND second < ? GROUP BY second`,
      stream,
      closedBefore,
    );
    for (const [minute, its] of groupBy(seconds, ({ second }) => minuteOf(second))) {
      const range = { from: minute, to: minute + 59 };
      const detail =
        its.reduce((sum, { rows }) => sum + rows, 0) <= MAX_DETAILED_ROWS
          ? detailOfIds(this.ids(range))
          : { seconds: new Map(its.map((tally) => [tally.second % 60, tally])) };
      database.run(
        `INSERT INTO minutes SELECT :stream, :from, ${SUMS}, :detail FROM ledger WHERE stream = :stream AND second BETWEEN :from AND :to
         ON CONFLICT DO UPDATE SET rows = rows + excluded.rows, checksum = (checksum + excluded.checksum) % ${CHECKSUM_MODULUS},
           filtered = filtered + excluded.filtered, refused = refused + excluded.refused, detail = NULL`,
        { stream, ...range, detail: encodeDetail(detail) },
      );
    }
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
