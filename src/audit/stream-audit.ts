import type { Node } from '../clickhouse/node.js';
import { Enricher } from '../enrich/enricher.js';
import type { Exporter } from '../export/exporter.js';
import type { ExportFailure } from '../export/signal-exporter.js';
import { extentOf, groupBy } from '../lists.js';
import type { Source } from '../source/source.js';
import { TableReader } from '../source/table-reader.js';
import { addToTally, NOTHING, RETENTION_SECONDS, type MinuteTally } from '../state/ledger.js';
import type { RowSignal } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import { timeOf, type Records } from '../tables/table.js';
import { copyCounter, plus } from '../tail/copies.js';
import { checksumOf, detailOfRows, unprovenRows, type Unproven } from '../tail/minute-detail.js';
import { entryOf, idOf, minuteOf, type Checksummed, type Entry, type Range, type Stamped } from '../tail/types.js';
import { leastUnacknowledged, reconcile, sumOf, type Counts, type Unacknowledged } from './reconcile.js';

/** The server hashes every row that it is asked about, so it is asked an hour at a time. */
const STEP_SECONDS = 3600;
/** Even with a short late window, a row is not overdue before a flush, a wait for context and a whole recount. */
const MIN_GRACE_SECONDS = 120;
/** How many rows are read, at most, to see whether a filter would have dropped those that were never offered. */
const FILTER_CHECK_ROWS = 200_000;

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

  /** `signals` are those that the stream carries, of the signals of `exporter`. */
  constructor(
    private readonly source: Source,
    private readonly node: Node,
    private readonly table: ShippedTable,
    readonly stream: StoredStream,
    private readonly exporter: Exporter,
    private readonly signals: readonly RowSignal[],
  ) {
    this.enricher = new Enricher(source);
    this.reader = new TableReader(source, node, table, stream.epochs);
  }

  /** By the first second of each minute in which the server has rows. */
  async verify(since: number): Promise<Map<number, Counts>> {
    const { ledger, setAside } = this.stream;
    const { origin, closedBefore, cursorUs } = ledger.position;
    const { late_window, poll_interval } = this.source.config;
    const now = Math.floor(this.node.now());
    const from = Math.max(origin, minuteOf(since), minuteOf(closedBefore - RETENTION_SECONDS) + 60);
    const overdue = now - Math.max(MIN_GRACE_SECONDS, late_window / 1000) - poll_interval / 1000;
    const boundary = Math.ceil(Math.max(from, closedBefore, overdue, cursorUs / 1e6 - late_window / 1000));

    const parts: Part[] = [];
    for (const range of [...steps(from, boundary - 1), ...steps(boundary, now + 1)]) {
      // The server is asked first, so that a row which is acknowledged in between is no discrepancy.
      const onServer = await this.reader.minutes(range);
      const tallies = ledger.tallies(range);
      const kept = setAside.rowsByMinute(range);
      for (const [minute, found] of onServer) {
        const seconds = { from: Math.max(minute, range.from), to: Math.min(minute + 59, range.to) };
        const tally = tallies.get(minute) ?? NOTHING;
        const acknowledged = { ...tally, refused: tally.refused + (kept.get(minute) ?? 0) };
        parts.push({ minute, seconds, found, acknowledged, due: range.from < boundary });
      }
    }
    const minutes = new Map<number, Counts>();
    for (const [minute, its] of groupBy(parts, (part) => part.minute))
      minutes.set(minute, await this.countMinute(minute, its));
    return minutes;
  }

  /** Sends the rows of a minute that cannot be shown to have been acknowledged. What was sent is recorded, also if some were not. */
  async repair(minute: number): Promise<{ sent: number; failure: ExportFailure | undefined }> {
    const { source, node, stream, exporter, signals } = this;
    const range = { from: Math.max(minute, stream.ledger.position.origin), to: minute + 59 };
    const before = stream.ledger.tallies(range).get(minute) ?? NOTHING;
    const present = await this.stampsOf(range);
    const unproven = unprovenRows(present, before, stream.ledger.detailOf(minute)).flatMap(({ rows }) => rows);
    const entries: Entry[] = [];
    const commits: (() => void)[] = [];
    let failure: ExportFailure | undefined;
    for await (const { rows, records } of this.recordsOf(unproven)) {
      const slice = {
        resource: source.resourceOf(node, timeOf(rows[0]!)),
        makeRecords: () => records,
        rows,
        stream,
        signals,
      };
      const { statuses, commit, failure: its } = await exporter.sendRows(slice);
      if (commit) commits.push(commit);
      statuses.forEach((status, i) => status !== 'deferred' && entries.push(entryOf(rows[i]!, status)));
      failure = its ?? failure;
      if (failure?.stop) break;
    }

    const sent = { ...NOTHING };
    for (const entry of entries) addToTally(sent, entry);
    const unsent = new Set(unproven.map(idOf));
    for (const entry of entries) unsent.delete(idOf(entry));
    const acknowledged = present.filter((row) => !unsent.has(idOf(row)));
    const untouched = present.length - unproven.length;
    const whole = {
      ...checksumOf(acknowledged),
      filtered: sent.filtered + Math.min(untouched, before.filtered),
      refused: sent.refused + Math.min(untouched, before.refused),
      detail: detailOfRows(acknowledged),
    };
    stream.ledger.amend(minute, entries, entries.length > 0 ? whole : undefined, () =>
      commits.forEach((commit) => commit()),
    );
    return { sent: entries.filter(({ status }) => status === 'sent').length, failure };
  }

  private async countMinute(minute: number, parts: Part[]): Promise<Counts> {
    const differs = ({ found, acknowledged }: Part) =>
      found.rows !== acknowledged.rows || found.checksum !== acknowledged.checksum;
    const whole = parts.reduce((sum, { found }) => plus(sum, found), { rows: 0, checksum: 0 });
    const isCopied = parts.some(differs) && this.stream.ledger.accountsFor(minute, whole);
    const counts: Counts[] = [];
    for (const part of parts) {
      const { found, acknowledged, due } = part;
      const least = leastUnacknowledged(found, acknowledged);
      const unacknowledged = isCopied
        ? { outstanding: 0, excused: least }
        : due && differs(part)
          ? await this.identify(part)
          : { outstanding: least, excused: 0 };
      counts.push(reconcile(found.rows, acknowledged, due, unacknowledged));
    }
    return sumOf(counts);
  }

  /** Finds out which rows make the difference, so that neither a removed row nor a filtered one stands in for a missing one. */
  private async identify({ minute, seconds, found, acknowledged }: Part): Promise<Unacknowledged> {
    const mayCheckFilters = (rows: number) => (this.checkedRows += rows) <= FILTER_CHECK_ROWS;
    if (acknowledged.rows === 0 && this.checkedRows + found.rows > FILTER_CHECK_ROWS)
      return { outstanding: found.rows, excused: 0 };
    const present = await this.stampsOf(seconds);
    // Rows that have gone since they were counted prove nothing either way.
    if (present.length === 0) return { outstanding: leastUnacknowledged(found, acknowledged), excused: 0 };
    const groups = unprovenRows(present, acknowledged, this.stream.ledger.detailOf(minute));
    const suspects = groups.flatMap(({ rows }) => rows);
    const needless = mayCheckFilters(suspects.length) ? await this.needingNoDelivery(suspects) : new Set<number>();
    const outstandingIn = ({ rows, missing }: Unproven) =>
      Math.min(missing, rows.filter((row) => !needless.has(idOf(row))).length);
    const outstanding = groups.reduce((sum, group) => sum + outstandingIn(group), 0);
    return { outstanding, excused: groups.reduce((sum, { missing }) => sum + missing, 0) - outstanding };
  }

  /** The ids of those rows that give the destination no record. */
  private async needingNoDelivery(stamps: Stamped[]): Promise<Set<number>> {
    const { signals } = this.exporter;
    const ids = new Set<number>();
    for await (const { rows, records } of this.recordsOf(stamps)) {
      records.forEach(({ span, log }, i) => {
        if (!(span && signals.includes('traces')) && !(log && signals.includes('logs'))) ids.add(idOf(rows[i]!));
      });
    }
    return ids;
  }

  private async stampsOf(range: Range): Promise<Stamped[]> {
    const stamps = await this.reader.stamps(range);
    stamps.forEach(copyCounter());
    return stamps;
  }

  /** Reads these rows in full. A row that another node has delivered gives no records. */
  private async *recordsOf(stamps: Stamped[]): AsyncGenerator<{ rows: Stamped[]; records: Records[] }> {
    if (stamps.length === 0) return;
    const wanted = new Set(stamps.map(idOf));
    const [from, to] = extentOf(stamps, ({ second }) => second);
    const numberCopy = copyCounter();
    for await (const slice of this.reader.slices({ from, to })) {
      slice.forEach(numberCopy);
      const rows = slice.filter((row) => wanted.has(idOf(row)));
      if (rows.length === 0) continue;
      const copied = this.stream.ledger.deliveredElsewhere(rows);
      const records = await this.enricher.recordsOf(this.node, this.table, rows);
      yield { rows, records: records.map((each, i) => (copied.has(idOf(rows[i]!)) ? {} : each)) };
    }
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
