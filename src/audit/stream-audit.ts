import type { Node } from '../clickhouse/node.js';
import { Enricher } from '../enrich/enricher.js';
import { groupBy } from '../lists.js';
import type { Exporter } from '../export/exporter.js';
import type { Source } from '../source/source.js';
import { TableReader } from '../source/table-reader.js';
import { addToTally, NOTHING, RETENTION_SECONDS, type MinuteTally } from '../state/ledger.js';
import type { StoredStream, StreamKey } from '../state/stream.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import { copyCounter, plus } from '../tail/copies.js';
import { entryOf, idOf, minuteOf, type Checksummed, type Entry, type Range } from '../tail/types.js';
import { reconcile, sumOf, type Counts } from './reconcile.js';

/** The server hashes every row that it is asked about, so it is asked an hour at a time. */
const STEP_SECONDS = 3600;
/** Even with a short late window, a row is not overdue before a flush, a wait for context and a whole recount. */
const MIN_GRACE_SECONDS = 120;
/** How many rows are read, at most, to see whether a filter would have dropped those that were never offered. */
const FILTER_CHECK_ROWS = 200_000;

export interface StreamReport extends StreamKey, Counts {
  /** Those with missing or refused rows. */
  minutes: ({ minute: string } & Counts)[];
}

/** A minute, or the side of one that is due or is not yet. */
interface Part {
  minute: number;
  seconds: Range;
  found: Checksummed;
  acknowledged: MinuteTally;
  due: boolean;
}

/** Holds one stream's ledger against the server's rows, and sends again what is missing. */
export class StreamAudit {
  private readonly reader: TableReader<ShippedRow>;
  private readonly enricher: Enricher;
  private checkedRows = 0;

  constructor(
    private readonly source: Source,
    private readonly node: Node,
    private readonly table: ShippedTable,
    private readonly stream: StoredStream,
  ) {
    this.enricher = new Enricher(source);
    this.reader = new TableReader(
      source.server,
      node,
      table,
      source.settingsOf(node),
      stream.epochs.length > 0 ? stream.epochs : undefined,
    );
  }

  async verify(since: number, signals: readonly string[]): Promise<StreamReport> {
    const { ledger } = this.stream;
    const { origin, closedBefore, cursorUs } = ledger.position;
    const { late_window, poll_interval } = this.source.config;
    const now = Math.floor(this.node.now());
    const from = Math.max(origin, minuteOf(since), minuteOf(closedBefore - RETENTION_SECONDS) + 60);
    const overdue = now - Math.max(MIN_GRACE_SECONDS, late_window / 1000) - poll_interval / 1000;
    const notDue = Math.ceil(Math.max(from, closedBefore, overdue, cursorUs / 1e6 - late_window / 1000));

    const parts: Part[] = [];
    for (const range of [...steps(from, notDue - 1), ...steps(notDue, now + 1)]) {
      // The server first: a row that is acknowledged in between is then no discrepancy.
      const onServer = await this.reader.minutes(range);
      const tallies = ledger.tallies(range);
      for (const [minute, found] of onServer) {
        const seconds = { from: Math.max(minute, range.from), to: Math.min(minute + 59, range.to) };
        parts.push({ minute, seconds, found, acknowledged: tallies.get(minute) ?? NOTHING, due: range.from < notDue });
      }
    }
    const minutes = new Map<number, Counts>();
    for (const [minute, its] of groupBy(parts, (part) => part.minute))
      minutes.set(minute, await this.countMinute(minute, its, signals));
    const differing = [...minutes].filter(([, { missing, refused }]) => missing + refused > 0);
    return {
      ...this.stream.key,
      ...sumOf([...minutes.values()]),
      minutes: differing.map(([minute, counts]) => ({ minute: new Date(minute * 1000).toISOString(), ...counts })),
    };
  }

  /** A closed minute is known only by its checksum, so all of it is sent. Returns how many rows were. */
  async repair(minute: number, exporter: Exporter): Promise<number> {
    const { source, node, stream } = this;
    const range = { from: Math.max(minute, stream.ledger.position.origin), to: minute + 59 };
    const known = stream.ledger.ids(range);
    const numberCopy = copyCounter();
    const all = { ...NOTHING };
    const entries: Entry[] = [];
    let read = 0;
    for await (const slice of this.reader.slices(range)) {
      slice.forEach(numberCopy);
      read += slice.length;
      const copied = stream.ledger.deliveredElsewhere(slice);
      const rows = slice.filter((row) => !known.has(idOf(row)));
      const all = await this.enricher.recordsOf(node, this.table, rows);
      const records = all.map((each, i) => (copied.has(idOf(rows[i]!)) ? {} : each));
      const { statuses } = await exporter.send(source.resourceOf(node), () => records, { stream, rows });
      if (statuses.includes('deferred')) throw exporter.doubt!;
      rows.forEach((row, i) => entries.push(entryOf(row, statuses[i] as Entry['status'])));
    }
    for (const entry of entries) addToTally(all, entry);
    if (read > 0) stream.ledger.amend(minute, known.size === 0 ? all : undefined, entries);
    return all.rows - all.filtered - all.refused;
  }

  private async countMinute(minute: number, parts: Part[], signals: readonly string[]): Promise<Counts> {
    const countAll = (excused: number) =>
      sumOf(parts.map(({ found, acknowledged, due }) => reconcile(found, acknowledged, due, excused)));
    const plain = countAll(0);
    if (plain.missing + plain.pending === 0) return plain;
    const whole = parts.reduce((sum, { found }) => plus(sum, found), { rows: 0, checksum: 0 });
    if (this.stream.ledger.accountsFor(minute, whole)) return countAll(Infinity);

    const { seconds, found, acknowledged } = parts[0]!;
    if (plain.missing === 0 || (this.checkedRows += found.rows) > FILTER_CHECK_ROWS) return plain;
    const excused = (await this.needingNoDelivery(seconds, signals)) - acknowledged.filtered;
    // More than are missing means that the filter has changed, and then it says nothing about these rows.
    if (excused <= 0 || excused > plain.missing) return plain;
    return {
      ...plain,
      expected: plain.expected - excused,
      missing: plain.missing - excused,
      filtered: plain.filtered + excused,
    };
  }

  private async needingNoDelivery(range: Range, signals: readonly string[]): Promise<number> {
    const numberCopy = copyCounter();
    let count = 0;
    for await (const rows of this.reader.slices(range)) {
      rows.forEach(numberCopy);
      const records = await this.enricher.recordsOf(this.node, this.table, rows);
      count += records.filter(
        (each) => !(each.span && signals.includes('traces')) && !(each.log && signals.includes('logs')),
      ).length;
    }
    return count;
  }
}

/** Ranges that end on a step's boundary, so that none but the first and the last splits a minute. */
function steps(from: number, to: number): Range[] {
  const ranges: Range[] = [];
  for (let start = from; start <= to; start = ranges.at(-1)!.to + 1) {
    ranges.push({ from: start, to: Math.min(to, start - (start % STEP_SECONDS) + STEP_SECONDS - 1) });
  }
  return ranges;
}
