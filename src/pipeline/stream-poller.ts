import type { Node } from '../clickhouse/node.js';
import { isSystemKey, shownName } from '../clickhouse/table-key.js';
import { clock } from '../clock.js';
import type { Monitor } from '../internal-events/monitor.js';
import { USAGE } from '../internal-events/status.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { StoredStream } from '../state/stream.js';
import type { TableRead } from '../tables/table.js';
import type { PlannedRange } from '../tail/ranges.js';
import { Tailer } from '../tail/tailer.js';
import type { Pacing, Recount, Sink, SinkFailure, Stamped } from '../tail/types.js';
import { slowTickMs } from '../source/slow-tick.js';
import type { Source } from '../source/source.js';
import { StreamReader } from '../source/stream-reader.js';
import type { Loss } from '../tail/undelivered.js';

/** One query fetches this many pages, because the server reads whole granules however few of their rows are wanted. */
const PAGES_PER_READ = 8;
/** Only a count moves the window, which bounds what a probe reads. */
const MAX_TICKS_UNCOUNTED = 10;
const HOUR_MS = 3_600_000;

const iso = (second: number) => new Date(second * 1000).toISOString().replace('.000', '');

const ifRenamed = (table: string) =>
  isSystemKey(table)
    ? ` If an upgrade renamed the table, grant SELECT on system.${table}_0 (or _1, and so on) and run \`chtail verify --repair\`.`
    : '';

/** The metric logs are flushed all the time, and hold no row's context. */
const revisionsOf = (nodes: readonly Node[]): string =>
  nodes
    .flatMap(({ tables }) => [...tables].map(([name, { revision }]) => !name.endsWith('metric_log') && revision))
    .join();

/** A stored stream being tailed: when to recount how much, and what to report. */
export class StreamPoller<Row> {
  readonly tailer: Tailer<Row & Stamped>;
  private wholeAt = 0;
  /** When the whole window last had a count, and not just a probe. */
  private countedWholeAt = 0;
  /** The table's, when each kind of recount last found nothing more to send. */
  private readonly revisions: Partial<Record<Recount, string | undefined>> = {};
  /** A probe has found a row, so counts take over until the next whole recount. */
  private stirred = false;
  private rows = 0;
  /** The revisions of all log tables, when the last poll left rows that only wait for their context. */
  private waitingAt: string | undefined;
  /** The reader of the poll in progress. */
  private reader: StreamReader<Row> | undefined;

  constructor(
    readonly stored: StoredStream,
    private readonly table: TableRead<Row>,
    private readonly source: Source,
    private readonly monitor: Monitor,
  ) {
    const reported = stored.key.destination !== USAGE;
    // Rows that are another table's have their gaps reported by that table's stream.
    const reportsGaps = reported && !table.joins;
    this.tailer = new Tailer(stored.ledger, source.config.late_window / 1000, {
      late: (rows) => reported && monitor.count('rows_late', stored.key, rows),
      vanished: (second, resumesAt) => reportsGaps && this.reportGap(second, resumesAt),
      lost: (loss) => reportsGaps && this.reportLoss(loss),
      rewound: (seconds) =>
        monitor.warn(
          stored.key,
          `the server's clock is ${Math.round(seconds)} s behind rows already read, so the position moves back to it. Rows of the seconds that it has already passed again may be sent twice.`,
        ),
    });
  }

  /** After `failures` in a row, reads are smaller, in case a limit of the server's was the cause. */
  async *poll<Failure extends SinkFailure>(
    node: Node,
    sink: Sink<Row & Stamped, Failure>,
    failures: number,
    pacing?: Pacing,
  ): AsyncGenerator<PlannedRange, Failure | undefined> {
    const startedAt = clock.now();
    const { revision, rows } = node.tables.get(this.table.name)!;
    const doubted = rows < this.rows || failures > 0;
    if (doubted) this.tailer.doubtNewest();
    this.rows = rows;
    const { poll_interval, batch_size } = this.source.config;
    const tickMs = slowTickMs(poll_interval);
    const recount = startedAt - this.wholeAt >= tickMs - poll_interval ? 'whole' : 'recent';
    const overdue = recount === 'whole' && startedAt - this.countedWholeAt >= MAX_TICKS_UNCOUNTED * tickMs;
    // Rows that the server left out of its answers may be anywhere in the window.
    const trusted = this.source.inspector.trusts(node, this.table.joins?.rows ?? this.table.name);
    if (!trusted) this.countedWholeAt = 0;
    if (recount === 'recent' && !doubted && revision !== undefined && this.stillWaits(node)) return undefined;
    this.waitingAt = undefined;
    const { nodes } = this.source;
    const mustCount = doubted || overdue || !this.tailer.caughtUp;

    // The heartbeat has already said whether the table has changed, so a still one costs no query.
    if (mustCount || revision === undefined || revision !== this.revisions[recount]) {
      const reader = (this.reader = this.readerOf(node));
      if (mustCount || (await this.mayHaveNews(reader, recount))) {
        const pageRows = Math.min(batch_size, pacing?.maxPageRows ?? Infinity);
        const rangeRows = (PAGES_PER_READ * pageRows) / 4 ** Math.min(failures, 4);
        const failure = yield* this.tailer.poll(reader, sink, recount, {
          rangeRows,
          pageRows,
          windows: pacing?.windows,
        });
        if (failure) return failure;
        if (recount === 'whole' && trusted) this.countedWholeAt = startedAt;
      }
    }
    this.revisions.recent = this.revisions[recount] = revision;
    if (recount === 'whole') [this.wholeAt, this.stirred] = [startedAt, false];
    if (this.tailer.caughtUp && trusted) this.stored.caughtUpAt = Math.round(clock.wall() - (clock.now() - startedAt));
    if (!this.tailer.caughtUp && nodes.includes(node)) this.waitingAt = revisionsOf(nodes);
    return undefined;
  }

  /** Fetches the range that `poll` has just yielded, ahead of its turn. */
  prefetch(range: PlannedRange): Promise<(Row & Stamped)[] | undefined> {
    return this.reader!.prefetch(range);
  }

  /** A row that waits for its context can be sent only after some log table's flush, or when `flush_wait` is over. */
  private stillWaits(node: Node): boolean {
    const isOver = node.now() - this.tailer.unfinishedFrom >= this.source.config.flush_wait / 1000;
    return this.waitingAt !== undefined && !isOver && this.waitingAt === revisionsOf(this.source.nodes);
  }

  private readerOf(node: Node): StreamReader<Row> {
    this.stored.useFilters(this.table.filters(this.source.settingsOf(node)), node.now() - RETENTION_SECONDS);
    return new StreamReader(this.source, node, this.table, this.stored.epochs);
  }

  /** chtail's own queries change the log tables of a quiet server at every flush. A probe shows that this is all. */
  private async mayHaveNews(reader: StreamReader<Row>, recount: Recount): Promise<boolean> {
    const from = this.tailer.emptyFrom(recount, reader.now());
    return from === undefined || (this.stirred ||= await reader.probe(from, recount));
  }

  private reportLoss({ from, to, rows }: Loss): void {
    const { key } = this.stored;
    this.monitor.count('gaps', key);
    this.monitor.warn(
      key,
      `${shownName(key.table)} no longer has its rows from ${iso(from)} to ${iso(to)}: at least ${rows} that were waiting to be delivered expired or were truncated or dropped before they could be read.${ifRenamed(key.table)}`,
    );
  }

  private reportGap(second: number, resumesAt: number | undefined): void {
    const { key, caughtUpAt = 0 } = this.stored;
    // The last row of a quiet table reaching its TTL, while the table is being watched, hides nothing.
    if (clock.wall() - caughtUpAt < HOUR_MS && caughtUpAt - second * 1000 > HOUR_MS) return;
    this.monitor.count('gaps', key);
    this.monitor.warn(
      key,
      `${shownName(key.table)} no longer has its rows up to ${resumesAt ? iso(resumesAt) : 'now'}, and was last read at ${iso(second)}: any rows between expired or were truncated or dropped before they could be read.${ifRenamed(key.table)}`,
    );
  }
}
