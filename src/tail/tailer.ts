import { copyCounter } from './copies.js';
import { unprovenRows } from './minute-detail.js';
import { Page, type Answered } from './page.js';
import { RangeRead } from './range-read.js';
import { planRanges, type PlannedRange } from './ranges.js';
import {
  entryOf,
  idOf,
  minuteOf,
  type Bucket,
  type ClosedMinute,
  type Fingerprint,
  type Ledger,
  type Position,
  type Range,
  type Reader,
  type Recount,
  type Sink,
  type SinkFailure,
  type Stamped,
  type Window,
} from './types.js';
import { lossOf, stillUndelivered, type Loss } from './undelivered.js';

/** How far behind the newest row an ordinary poll recounts. */
const RECENT_SECONDS = 20;
/** A backlog is counted this many seconds at a time. */
const COUNT_SECONDS = 7200;
/** In a table with no wanted rows for this long, the window follows the other rows, or every recount would scan more. */
const QUIET_SECONDS = 3600;

export interface TailEvents {
  /** Rows that appeared behind the cursor. */
  late(rows: number): void;
  /** The table no longer has the newest second seen before. Its next row is at `resumesAt`, if it has one. */
  vanished(second: number, resumesAt: number | undefined): void;
  /** Rows that were counted have left the table before they were delivered. */
  lost(loss: Loss): void;
  /** The server's clock is before the window. */
  rewound(seconds: number): void;
}

/** What one poll has learnt so far. */
interface Round<Failure extends SinkFailure = SinkFailure> {
  /** It counts the whole window and the server's answers are trusted, so it may close minutes. */
  closing: boolean;
  /** The sink's latest failure, or the one that ended the poll. */
  failure?: Failure | undefined;
  /** The server's time before the first count. Rows that appear later may be stamped a late window before it. */
  startedAt: number;
  /** The first second with a deferred row. No position moves past it. */
  heldAt: number;
  sizes: Sizes;
}

interface Counted {
  buckets: Bucket[];
  /** The seconds that the count covered. */
  counted: Range;
}

export interface Sizes {
  /** About how many rows one read fetches. */
  rangeRows: number;
  /** The most rows that are sent before a commit. */
  pageRows: number;
  /** What bounds the bytes in flight. Without them, three slices are. */
  windows?: readonly Window[] | undefined;
}

/** The table changed under a poll. The next one starts from what it then holds. */
export class ShortRead extends Error {}

/**
 * One stream's poll step. It counts the table's rows by the second, reads the seconds that differ from the ledger, and
 * offers the rows that the ledger lacks. New rows, late rows and ties are all the same case.
 */
export class Tailer<Row extends Stamped> {
  /** What each second held when all of it was last acknowledged. */
  private readonly settled: Map<number, Fingerprint>;
  /** The first second that the last poll left unfinished. */
  private unfinished = 0;
  private vanishedAt = 0;
  /** The newest second that the table is known to have been flushed into. */
  flushedTo = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly lateWindowSeconds: number,
    private readonly events: TailEvents,
  ) {
    this.settled = ledger.fingerprints();
  }

  /** The last poll left nothing outstanding. */
  get caughtUp(): boolean {
    return this.unfinished === Infinity;
  }

  /** The first second that has a row outstanding. */
  get unfinishedFrom(): number {
    return this.unfinished;
  }

  /** No wanted row has been seen in this second or a later one, and none is outstanding. */
  get noRowsFrom(): number {
    const { origin, cursorUs } = this.ledger.position;
    return this.caughtUp ? Math.max(origin, Math.floor(cursorUs / 1e6) + 1) : Infinity;
  }

  /**
   * For when rows have been removed. A fingerprint tells only that rows were added: a second that was emptied while it
   * was being filled may have the same one again, so the newest are read once more.
   */
  doubtNewest(): void {
    const { newest } = this.ledger.position;
    for (const second of [newest - 1, newest]) this.settled.delete(second);
  }

  /**
   * The first second that a recount would cover, if nothing is outstanding and no wanted row is known from there on.
   * A poll then has nothing to send unless the table has such a row.
   */
  emptyFrom(recount: Recount, now: number): number | undefined {
    const { closedBefore, newest } = this.ledger.position;
    const from = Math.max(closedBefore, recount === 'whole' ? 0 : Math.max(newest, this.flushedTo) - RECENT_SECONDS);
    return from >= this.noRowsFrom && !this.isAhead(now) ? from : undefined;
  }

  /** Before each read, yields its range, so that a caller can serve many streams oldest first. Returns the sink's failure, if any. */
  async *poll<Failure extends SinkFailure>(
    reader: Reader<Row>,
    sink: Sink<Row, Failure>,
    recount: Recount,
    sizes: Sizes,
  ): AsyncGenerator<PlannedRange, Failure | undefined> {
    const now = reader.now();
    if (this.isAhead(now)) await this.rewind(reader, now);
    const { closedBefore, newest } = this.ledger.position;
    let from = Math.max(closedBefore, recount === 'whole' ? 0 : Math.min(newest - RECENT_SECONDS, this.unfinished));
    const round: Round<Failure> = {
      closing: from === closedBefore && reader.trusted,
      startedAt: now,
      heldAt: Infinity,
      sizes,
    };
    this.unfinished = from;

    for (let bounded = true; ;) {
      const to = bounded && from + 2 * COUNT_SECONDS < now ? from + COUNT_SECONDS - 1 : undefined;
      const { buckets, counted } = await this.count(reader, from, to, round.closing);
      await this.adoptCopiedHistory(reader, buckets);
      const waiting = buckets.filter((bucket) => this.differs(bucket));
      this.ledger.undelivered = stillUndelivered(this.ledger.undelivered, waiting, counted);

      for (const range of planRanges(buckets, (bucket) => this.differs(bucket), sizes.rangeRows)) {
        yield range;
        await this.ship(reader, sink, range, round);
        if (round.failure?.stop) return round.failure;
      }
      const present = reader.now();
      const last = buckets.findLast(({ second }) => second <= present && second < round.heldAt)?.second ?? 0;
      this.flushedTo = Math.max(this.flushedTo, last);
      // Unwanted rows alone are worth a write to disk only when the window is being closed anyway.
      if (round.closing) this.commit({ entries: [] }, this.advanced(round, 0, last));

      if (counted.to === Infinity) break;
      from = counted.to + 1;
      bounded = buckets.length > 0;
    }
    this.unfinished = round.heldAt;
    return round.failure;
  }

  private differs({ second, rows, stamps }: Bucket): boolean {
    const settled = this.settled.get(second);
    return rows > 0 && (settled?.rows !== rows || settled.stamps !== stamps);
  }

  private async ship(reader: Reader<Row>, sink: Sink<Row>, range: PlannedRange, round: Round): Promise<void> {
    const read = new RangeRead(range, this.ledger.ids(range));
    const { pageRows, windows } = round.sizes;
    const page = new Page(pageRows, (answered) => this.commit(answered, this.ledger.position), windows);
    try {
      for await (const slice of reader.slices(range)) {
        const fresh = read.add(slice);
        if (fresh.length > 0) await page.add(fresh, () => this.offer(sink, fresh, read, round));
        if (round.failure?.stop) break;
      }
    } catch (error) {
      page.fail(error);
    }
    const { answered, thrown } = await page.close();
    for (const second of read.deferred) round.heldAt = Math.min(round.heldAt, second);

    const present = reader.now();
    // Only seconds that were counted: a second that appeared since may have been read in part.
    const last = range.buckets.findLast(({ second }) => second <= present && second < round.heldAt)?.second;
    const advances = read.complete && !thrown && last !== undefined;
    this.commit(answered, advances ? this.advanced(round, read.newestIn(last), last) : this.ledger.position);

    if (thrown) throw thrown.error;
    if (!read.complete && round.failure?.stop) return;
    if (!read.complete)
      throw new ShortRead(
        'rows that were counted did not arrive; they will be counted again. If this lasts, `chtail check` looks for the cause.',
      );
    for (const { second, rows, stamps } of read.finished()) {
      this.settled.set(second, { rows, stamps });
      this.ledger.undelivered.delete(second);
    }
  }

  private async offer(sink: Sink<Row>, rows: Row[], read: RangeRead, round: Round): Promise<Answered> {
    if (round.failure?.stop) {
      for (const { second } of rows) read.deferred.add(second);
      return { entries: [] };
    }
    const copied = this.ledger.deliveredElsewhere(rows);
    const copies = copied.size > 0 ? rows.filter((row) => copied.has(idOf(row))) : [];
    const entries = copies.map((row) => entryOf(row, 'filtered'));
    const offered = copied.size > 0 ? rows.filter((row) => !copied.has(idOf(row))) : rows;
    if (offered.length === 0) return { entries };

    const delivery = await sink(offered);
    if (!round.failure?.stop) round.failure = delivery.failure ?? round.failure;
    const { cursorUs } = this.ledger.position;
    let late = 0;
    offered.forEach((row, i) => {
      const status = delivery.statuses[i]!;
      if (status === 'deferred') return void read.deferred.add(row.second);
      entries.push(entryOf(row, status));
      if (row.second * 1e6 + row.micros < cursorUs) late++;
    });
    if (late > 0) this.events.late(late);
    return { entries, commit: delivery.commit };
  }

  /** The position once everything known up to the second `last` is acknowledged. */
  private advanced(round: Round, rowUs: number, last: number): Position {
    const position = this.ledger.position;
    const cursorUs = Math.max(position.cursorUs, rowUs);
    const newest = Math.max(position.newest, last);
    // Only a poll that recounted the whole window may close part of it, and only as far as that count was final.
    const anchor = Math.min(Math.max(Math.floor(cursorUs / 1e6), newest - QUIET_SECONDS), round.startedAt);
    const closable = minuteOf(Math.floor(Math.min(anchor - this.lateWindowSeconds, last, round.heldAt)));
    return {
      ...position,
      cursorUs,
      newest,
      closedBefore: round.closing ? Math.max(position.closedBefore, closable) : position.closedBefore,
    };
  }

  private commit({ entries, commit }: Answered, position: Position): void {
    const before = this.ledger.position;
    const moved =
      position.cursorUs !== before.cursorUs ||
      position.newest !== before.newest ||
      position.closedBefore !== before.closedBefore;
    if (entries.length === 0 && !moved && !commit) return;
    this.ledger.commit(entries, position, commit);
    if (position.closedBefore === before.closedBefore) return;
    for (const seconds of [this.settled, this.ledger.undelivered])
      for (const second of seconds.keys()) if (second < position.closedBefore) seconds.delete(second);
  }

  /** Rows that other nodes still hold in their windows are recognised one by one, in `offer`. */
  private async adoptCopiedHistory(reader: Reader<Row>, buckets: Bucket[]): Promise<void> {
    const differing = buckets.filter((bucket) => this.differs(bucket));
    if (!differing[0]) return;
    const range = {
      from: Math.max(minuteOf(differing[0].second), this.ledger.position.origin),
      to: minuteOf(differing.at(-1)!.second) + 59,
    };
    if (!this.ledger.othersHaveClosed(range)) return;
    const minutes = [...(await reader.minutes(range))];
    const copied = new Set(
      minutes.filter(([minute, found]) => this.ledger.accountsFor(minute, found)).map(([minute]) => minute),
    );
    for (const bucket of differing) if (copied.has(minuteOf(bucket.second))) this.settled.set(bucket.second, bucket);
  }

  /** Counts the seconds from `from` on, and reports rows that are no longer there. */
  private async count(reader: Reader<Row>, from: number, to: number | undefined, checked: boolean): Promise<Counted> {
    const buckets = await reader.count(from, to, COUNT_SECONDS, checked);
    const counted = { from, to: buckets.length === COUNT_SECONDS ? buckets.at(-1)!.second : (to ?? Infinity) };
    const { newest } = this.ledger.position;
    const next = buckets.find(({ second }) => second >= newest)?.second;
    const vanished = newest >= from && newest <= counted.to && newest !== this.vanishedAt && next !== newest;
    const loss = lossOf(this.ledger.undelivered, buckets, counted, this.settled);
    // A table that an upgrade has just renamed looks emptied, and only a checked count tells the two apart.
    if ((loss || vanished) && !checked) return this.count(reader, from, to, true);

    if (vanished) this.vanishedAt = newest;
    if (loss) this.events.lost(loss);
    else if (vanished) this.events.vanished(newest, next);
    return { buckets, counted };
  }

  private isAhead(now: number): boolean {
    const { closedBefore, newest } = this.ledger.position;
    return newest > now + this.lateWindowSeconds || closedBefore > now + RECENT_SECONDS;
  }

  /** After a wrong clock is put right, new rows are stamped before the window, so the window moves back to them. */
  private async rewind(reader: Reader<Row>, now: number): Promise<void> {
    const { origin, closedBefore, newest } = this.ledger.position;
    this.flushedTo = 0;
    const start = minuteOf(Math.floor(now - this.lateWindowSeconds));
    // The latest minute goes first, so that the position is sound wherever this is cut short.
    for (const minute of this.ledger.closedMinutesFrom(start).reverse()) await this.reopen(reader, minute);
    for (const [second, fingerprint] of this.ledger.fingerprints()) this.settled.set(second, fingerprint);
    this.ledger.commit([], {
      origin: Math.min(origin, start),
      closedBefore: Math.min(closedBefore, start),
      cursorUs: 0,
      newest: 0,
    });
    this.events.rewound(Math.max(newest, closedBefore) - now);
  }

  /** Puts back in the ledger those rows of a closed minute that it shows to have been acknowledged, so that they do not count twice. */
  private async reopen(reader: Reader<Row>, { minute, detail, ...tally }: ClosedMinute): Promise<void> {
    const rows = await reader.stamps({ from: Math.max(minute, this.ledger.position.origin), to: minute + 59 });
    rows.forEach(copyCounter());
    const unproven = new Set(unprovenRows(rows, tally, detail).flatMap((group) => group.rows));
    // Only how many were refused or filtered is known, and not which.
    const statusAt = (i: number) =>
      i < tally.refused ? 'refused' : i < tally.refused + tally.filtered ? 'filtered' : 'sent';
    const entries = rows.filter((row) => !unproven.has(row)).map((row, i) => entryOf(row, statusAt(i)));
    this.ledger.commit(entries, { ...this.ledger.position, closedBefore: minute });
  }
}
