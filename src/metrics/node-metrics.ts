import { SourceError } from '../clickhouse/errors.js';
import { clockStepSince, type Node } from '../clickhouse/node.js';
import { USAGE } from '../internal-events/status.js';
import { chunksOf } from '../lists.js';
import type { Runtime } from '../pipeline/runtime.js';
import type { Metric } from '../signals/records.js';
import { isPassing } from '../source/inspector.js';
import type { Source } from '../source/source.js';
import type { NoteKey } from '../state/state.js';
import { queryViewsLog } from '../tables/query-views-log.js';
import { IsolatedReads } from './isolated-reads.js';
import { advanceMark, MAX_SAMPLE_GAP_SECONDS, totalReads, type TotalReading } from './node-total.js';
import { observedIn, runningWorkMetrics, runningWorkReads, type RunningWork } from './running-work.js';
import { counterMetrics, counterReads, noteCounterStarts, totalMemoryIn, type Counters } from './server-counters.js';
import { CGROUP_SOURCE } from './split.js';
import type { StatementUsers } from './statement-users.js';
import { newUsage, openUsage, type FirstFormat, type StoredUsage } from './stored-usage.js';
import { StructureGauges } from './structure-gauges.js';
import { TableEngines } from './table-engines.js';
import { UsageAggregator } from './usage-aggregator.js';
import { VIEW_ROW_WITHIN_US, type HeldInsert, type ViewRun } from './view-cpu.js';
import { INSERTS_PER_STATEMENT, readViewRuns } from './view-runs.js';

/** How long the first sums wait for a log table that cannot be read, before they start without its rows. */
const MAX_WAIT_FOR_HISTORY_SECONDS = 120;
/** More than these are booked without waiting for their views, which bounds the state. */
const MAX_HELD_INSERTS = 20_000;

/** The time that an answer takes looks like a small step of the server's clock. */
const CLOCK_NOISE_SECONDS = 0.5;

/** The metrics of one reading, whose points all carry its time. */
export interface Round {
  timeUs: number;
  metrics: Metric[];
}

export interface Sample extends Round {
  /** Every table answered. */
  complete: boolean;
}

/** Samples one node and keeps its sums. */
export class NodeMetrics {
  readonly aggregator: UsageAggregator;
  readonly engines: TableEngines;
  private readonly stored: StoredUsage;
  private readonly note: NoteKey;
  private readonly reads: IsolatedReads;
  private readonly structure: StructureGauges;
  /** The longest that query_log has been seen to trail the clock. */
  private flushLagSeconds = 0;
  private readonly firstSeenAt: number;
  private waiting: Round[] = [];
  private noticedSource: string | undefined;
  private noticedDisagreement = false;

  constructor(
    private readonly source: Source,
    node: Node,
    private readonly runtime: Runtime,
  ) {
    const { backfill, metrics } = source.config;
    const subject = { source: source.name, destination: USAGE, node: node.id };
    this.note = { source: source.name, node: node.id, name: 'usage' };
    const note = runtime.state.note<StoredUsage | FirstFormat>(this.note);
    this.stored = note ? openUsage(note) : newUsage(node, backfill);
    // The cores are counted again, because release 0.1.0 stored 1 for any server from 26.8 on.
    this.stored.sums.split.total.cores = undefined;
    this.aggregator = new UsageAggregator(this.stored.sums, metrics.max_series);
    this.reads = new IsolatedReads(subject, runtime);
    this.structure = new StructureGauges(metrics);
    this.engines = new TableEngines(source.server, subject, runtime.monitor);
    this.firstSeenAt = node.now();
  }

  save(): void {
    this.runtime.state.saveNote(this.note, this.stored);
  }

  /** Books the running work and the total, and returns the gauges and the server's own counters. */
  async sample(node: Node, users: StatementUsers): Promise<Sample> {
    const { source, stored } = this;
    const { include } = source.config.metrics;
    const step = clockStepSince(stored.mark, node);
    const restarted = step === undefined;
    if (!restarted) {
      if (Math.abs(step) > CLOCK_NOISE_SECONDS) this.aggregator.followClock(step * 1e6);
      stored.mark.startedAt = node.startedAt;
      stored.mark.clockOffset = node.clockOffset;
    }
    // A server that has restarted may be on another machine.
    if (restarted) stored.sums.split.total.cores = undefined;
    const work: RunningWork = {};
    const total: TotalReading = {};
    const counters: Counters = {};
    const reads = [
      ...runningWorkReads(node, source.settingsOf(node), work),
      ...totalReads(node, stored.mark, stored.sums.split.total.cores === undefined, total),
      ...counterReads(include, counters),
      ...this.structure.dueReads(),
    ];
    const complete = await this.reads.round(
      reads.filter(({ table }) => node.tables.has(table)),
      (sharedAs) => source.server.askingTogether(node, sharedAs),
    );

    const interval = this.aggregator.intervalTo(total.events?.timeUs ?? work.timeUs ?? Math.floor(node.now() * 1e6));
    const timeUs = interval.toUs;
    if (restarted && (total.events || total.metricLog)) stored.serverStartUs = Math.floor(node.startedAt) * 1e6;
    const grown = advanceMark(stored.mark, total, node.startedAt, interval);
    if (stored.mark.startedAt === node.startedAt) stored.mark.clockOffset = node.clockOffset;
    users.fill(work.queries ?? []);
    this.aggregator.observe({ timeUs, ...observedIn(work), total: grown });

    const { serverStartUs } = stored;
    const lastReportUs = Math.min(stored.sums.reportedUs, timeUs);
    stored.counterStarts = noteCounterStarts(stored.counterStarts, counters, { include, serverStartUs, lastReportUs });
    const metrics = [
      ...runningWorkMetrics(work, totalMemoryIn(counters), timeUs),
      // With the Cloud API these come from its Prometheus endpoint, under the same names.
      ...(source.link.cloud ? [] : counterMetrics(counters, stored.counterStarts, timeUs)),
      ...this.structure.metrics(timeUs),
    ];
    return { timeUs, metrics, complete };
  }

  /**
   * Adds the sums to a sample, settles what can be, and returns what is ready to be sent. `flushedTo` is query_log's
   * newest second, if the log tables were read to their end.
   */
  report(node: Node, { timeUs, metrics }: Round, flushedTo: number | undefined): Round | undefined {
    const { aggregator, stored } = this;
    const readAt = timeUs / 1e6;
    // History that came after the first points would be a step.
    if (flushedTo === undefined && !stored.sums.baselined && readAt - this.firstSeenAt < MAX_WAIT_FOR_HISTORY_SECONDS) {
      this.save();
      return { timeUs, metrics };
    }
    aggregator.settle(this.completeTo(readAt, flushedTo) * 1e6, stored.mark.source);
    this.noticeTotal(node);
    this.noticeProblems(node);

    // Prometheus refuses a request with a point that is older than the newest of the request before, even in another
    // metric. So a round may lead the split by one reading, and waits if it is further ahead.
    const nextToSettleUs = stored.sums.split.intervals[0]!.toUs;
    this.waiting.push({ timeUs, metrics: [...aggregator.report(timeUs), ...metrics] });
    const ready = this.waiting.findLast((round) => round.timeUs <= nextToSettleUs);
    this.waiting = this.waiting.slice(ready ? this.waiting.indexOf(ready) + 1 : 0);
    const round = ready && { timeUs: ready.timeUs, metrics: [...aggregator.reportSplit(), ...ready.metrics] };
    this.save();
    return round;
  }

  readsViews(node: Node): boolean {
    return this.source.config.query_views_log.enabled && node.tables.has(queryViewsLog.name);
  }

  /** Books by table the inserts whose views have had time to be logged, if there are `atLeast` as many. */
  async divideInserts(node: Node, atLeast = 1): Promise<void> {
    const { heldInserts } = this.stored.sums;
    const waitUs = this.runtime.once ? 0 : this.source.config.flush_wait * 1000 + VIEW_ROW_WITHIN_US;
    const nowUs = node.now() * 1e6;
    const excess = heldInserts.length - MAX_HELD_INSERTS;
    const due = heldInserts.filter(({ endUs }, i) => i < excess || Math.abs(nowUs - endUs) >= waitUs);
    if (due.length < atLeast) return;
    for (const some of chunksOf(due, INSERTS_PER_STATEMENT)) {
      const runs = await this.viewRunsOf(node, some);
      if (!runs) return;
      this.aggregator.divideInserts(some, runs);
      this.save();
    }
  }

  /** Undefined if the server should be asked again with the next poll. */
  private async viewRunsOf(node: Node, inserts: HeldInsert[]): Promise<ViewRun[] | undefined> {
    if (!this.readsViews(node)) return [];
    try {
      const runs = await readViewRuns(this.source.server, node, inserts);
      for (const run of runs) this.aggregator.dropImpossible(run);
      return runs;
    } catch (error) {
      if (!(error instanceof SourceError)) throw error;
      if (isPassing(error) && this.stored.sums.heldInserts.length <= MAX_HELD_INSERTS) return undefined;
      this.runtime.monitor.warn(
        { source: this.source.name, destination: USAGE, node: node.id, table: queryViewsLog.name },
        `cannot read system.query_views_log, so the CPU of views is booked to the table that was inserted into. ${error.message}`,
      );
      return [];
    }
  }

  /** The second up to which the log tables are taken to be complete. */
  private completeTo(readAt: number, flushedTo: number | undefined): number {
    const { flush_wait, metrics } = this.source.config;
    // A log table that cannot be read gets one more poll. Rows that come later still are added to later intervals.
    if (flushedTo === undefined) return readAt - (flush_wait + metrics.interval) / 1000;
    if (this.runtime.once) return Infinity;
    // chtail's own queries keep query_log moving, so its lag shows a flush interval that is shorter than flush_wait.
    // A lull with probes in place of counts looks like a long lag, which errs on the safe side.
    this.flushLagSeconds = Math.max(this.flushLagSeconds, readAt - flushedTo);
    const { cgroupTo, metricLogTo, events } = this.stored.mark;
    const sampledTo = [cgroupTo, ...(events ? [] : [metricLogTo])].filter((to) => readAt - to < MAX_SAMPLE_GAP_SECONDS);
    const completeTo = Math.min(readAt - this.flushLagSeconds - 1, ...sampledTo);
    return Math.max(completeTo, readAt - flush_wait / 1000);
  }

  private noticeProblems(node: Node): void {
    const { monitor } = this.runtime;
    const subject = { source: this.source.name, node: node.id };
    const { impossible, overflowed } = this.aggregator.takeProblems();
    if (impossible > 0) {
      monitor.count('impossible_values', subject, impossible);
      monitor.warn(
        subject,
        `${impossible} counters of the server's had impossible values, which no machine could have produced, and are left out of the metrics. The kernel's accounting can cause this; the rows' spans have the values as they were logged.`,
      );
    }
    if (overflowed > 0) {
      monitor.count('series_overflows', subject, overflowed);
      monitor.warn(
        subject,
        `a metric has reached metrics.max_series (${this.source.config.metrics.max_series}), so further work goes to overflow series, without its user and table. Totals and error types stay right. Raise max_series to keep them apart.`,
      );
    }
  }

  private noticeTotal(node: Node): void {
    const { monitor } = this.runtime;
    const subject = { source: this.source.name, node: node.id };
    const { source, total } = this.stored.sums.split;
    const { disagreement } = total.cgroup;
    if (disagreement && !this.noticedDisagreement) {
      monitor.log.warn(
        subject,
        `the cgroup used ${disagreement.cgroup.toFixed(2)} cores while the server counted ${disagreement.counters.toFixed(2)}, so it may hold other processes. ` +
          "The CPU total comes from the server's counters, which miss a few threads, until the two agree. To use the cgroup, give the server one of its own.",
      );
    }
    this.noticedDisagreement = disagreement !== undefined;
    if (source && source !== this.noticedSource) {
      const stopped = this.noticedSource === CGROUP_SOURCE && !disagreement;
      const reason = stopped ? ', because system.asynchronous_metric_log has no new samples of the cgroup' : '';
      monitor.log.info(subject, `the CPU total comes from ${source}${reason}`);
      this.noticedSource = source;
    }
    const missing = ['events', 'processes', 'merges'].filter((table) => !node.tables.has(table));
    const grants = missing.map((table) => `GRANT SELECT ON system.${table} TO ${node.user}`).join('; ');
    if (grants)
      monitor.notice(subject, 'info', `the CPU split lacks running work or \`other\`. To complete it: ${grants}`);
  }
}
