import { SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { clock } from '../clock.js';
import type { Enricher } from '../enrich/enricher.js';
import type { Backoff } from '../export/backoff.js';
import type { Exporter } from '../export/exporter.js';
import { describeFailure, type ExportFailure } from '../export/signal-exporter.js';
import type { Subject } from '../internal-events/monitor.js';
import { allEnded } from '../lists.js';
import type { Source } from '../source/source.js';
import type { RowSignal } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import { tablesFor, type ShippedRow, type ShippedTable } from '../tables/index.js';
import { timeOf } from '../tables/table.js';
import type { Delivery, Sink, Stamped } from '../tail/types.js';
import type { BacklogLimiter } from './backlog-limiter.js';
import type { Runtime } from './runtime.js';
import { givesBothSignals } from './signal-split.js';
import { sendStartupTrace } from './startup-trace.js';
import { StreamScheduler, type Consumer } from './stream-scheduler.js';
import { sendTopQueries } from './top-queries.js';

/** The way from one source to one destination. */
export interface Route {
  source: Source;
  enricher: Enricher;
  exporter: Exporter;
  limiter: BacklogLimiter;
  runtime: Runtime;
}

/** Takes the rows of one source to one destination, for both signals or for one of them. */
export class SignalPipeline {
  readonly scheduler: StreamScheduler<ShippedRow>;
  /** When a row that had been waiting for more than a minute last got through. */
  backlogAt = 0;
  /** By node, what a problem with its summaries is reported under. */
  private readonly summarySubjects = new Map<string, Subject>();

  /** With `catchingUp`, it reads the catch-up streams of its one signal. */
  constructor(
    private readonly route: Route,
    readonly signals: readonly RowSignal[],
    catchingUp = false,
  ) {
    const { source, enricher, exporter, limiter, runtime } = route;
    const consumer: Consumer<ShippedRow> = {
      name: exporter.destination.name,
      tables: tablesFor(source.config, signals),
      limiter,
      sink: (node, table, stream) => this.sinkOf(node, table as ShippedTable, stream),
      pacing: (table) => exporter.sender.pacingOf(this.signalsOf(table as ShippedTable)),
      prepare: (prefetched) =>
        enricher.prepare(
          prefetched.map((each) => ({ ...each, table: each.table as ShippedTable })),
          !runtime.once,
        ),
      isHeld: (table) => this.signalsOf(table as ShippedTable).every((signal) => this.isWaiting(signal)),
      catchUpSignal: ({ name }) => (catchingUp && givesBothSignals(name) ? signals[0] : undefined),
    };
    this.scheduler = new StreamScheduler(source, consumer, runtime);
  }

  /** Whether everything was delivered. */
  async poll(nodes: readonly Node[]): Promise<boolean> {
    const unfinished = await this.scheduler.poll(nodes);
    // These come after the queries, because a newer record would move Loki's window past their backlog.
    const isHeld = this.signals.some((signal) => this.isWaiting(signal));
    const isDue = (node: Node) =>
      !unfinished.has(node.id) || (!isHeld && this.scheduler.streamOf(node, 'query_log')?.tailer.caughtUp);
    // The nodes go together, so that their reads share a statement.
    const sending = nodes
      .filter(isDue)
      .map(async (node) => (await this.sendSummaries(node)) || unfinished.add(node.id));
    await allEnded(sending);
    this.withdrawSummaries((id) => !nodes.some((node) => node.id === id));
    if (unfinished.size > 0) return false;
    for (const signal of this.signals) this.route.exporter.bySignal.get(signal)!.recover();
    return true;
  }

  /** What the destination is not taking now, whether that holds a whole signal or one stream. */
  failures(): { failure: ExportFailure | undefined; backoff: Backoff }[] {
    const exporters = this.signals.map((signal) => this.route.exporter.bySignal.get(signal)!);
    const held = exporters.filter(({ heldBy }) => heldBy).map(({ heldBy, backoff }) => ({ failure: heldBy, backoff }));
    return [...held, ...this.scheduler.failing().map(({ failure, backoff }) => ({ failure, backoff }))];
  }

  /** Its streams are about to be polled by another pipeline, which reports their problems anew. */
  close(): void {
    for (const { stored } of this.scheduler.streams()) stored.saveProgress();
    for (const { subject } of this.scheduler.failing()) this.route.runtime.monitor.withdraw(subject);
    this.withdrawSummaries(() => true);
  }

  private withdrawSummaries(concerns: (node: string) => boolean): void {
    for (const [node, subject] of this.summarySubjects)
      if (concerns(node) && this.summarySubjects.delete(node)) this.route.runtime.monitor.withdraw(subject);
  }

  private signalsOf(table: ShippedTable): RowSignal[] {
    return this.signals.filter((signal) => table.signals.includes(signal));
  }

  private isWaiting(signal: RowSignal): boolean {
    return this.route.exporter.bySignal.get(signal)!.backoff.isWaiting;
  }

  private sinkOf(node: Node, table: ShippedTable, stream: StoredStream): Sink<ShippedRow & Stamped, ExportFailure> {
    const { source, enricher, exporter, runtime } = this.route;
    const signals = this.signalsOf(table);
    return async (rows) => {
      runtime.monitor.count('rows_read', stream.key, rows.length);
      const makeRecords = await enricher.recordMaker(node, table, rows, !runtime.once);
      const delivery = await exporter.sendRows({
        resource: source.resourceOf(node, timeOf(rows[0]!)),
        makeRecords,
        rows,
        stream,
        signals,
      });
      if (!delivery.failure && node.now() - rows[0]!.second > 60) this.backlogAt = clock.now();
      this.count(table, stream, rows, delivery);
      return delivery;
    };
  }

  private count(table: ShippedTable, { key, signal }: StoredStream, rows: ShippedRow[], { statuses }: Delivery): void {
    const { monitor } = this.route.runtime;
    const tally = { sent: 0, filtered: 0, refused: 0, set_aside: 0, deferred: 0 };
    for (const status of statuses) tally[status]++;
    monitor.count('rows_refused', key, tally.refused + tally.set_aside);
    // The ordinary stream has counted the same rows.
    if (signal) return;
    monitor.count('rows_sent', key, tally.sent);
    monitor.count('rows_filtered', key, tally.filtered);

    const { droppedByServer } = table;
    const dropped = droppedByServer
      ? rows.reduce((sum, row, i) => sum + (statuses[i] === 'deferred' ? 0 : droppedByServer(row)), 0)
      : 0;
    if (dropped === 0) return;
    monitor.count('server_drops', key, dropped);
    monitor.warn(
      key,
      `${dropped} or more log rows were dropped by the server itself, so no reader can deliver them. Raise max_size_rows in the log table's section of the server config, and see its SystemLog lines.`,
    );
  }

  /** Sends the records that stand for no single row. Returns whether all were delivered. */
  private async sendSummaries(node: Node): Promise<boolean> {
    const { source, exporter, runtime } = this.route;
    const { monitor, state, stopping } = runtime;
    const signal = this.signals.length === 1 ? this.signals[0] : undefined;
    const subject = {
      source: source.name,
      destination: exporter.destination.name,
      node: node.id,
      table: 'reports',
      signal,
    };
    this.summarySubjects.set(node.id, subject);
    const summary = { source, exporter, state, monitor, node };
    try {
      const failures = [await sendStartupTrace(summary, this.signals)];
      if (this.signals.includes('logs'))
        failures.push(await sendTopQueries(summary, this.scheduler.streamOf(node, 'query_log')?.tailer.noRowsFrom));
      const own = failures.find((failure) => failure?.holds === 'stream');
      if (own) monitor.fail(subject, describeFailure(subject, own));
      else monitor.recover(subject);
      return !failures.some(Boolean);
    } catch (error) {
      stopping.throwIfAborted();
      if (!(error instanceof SourceError)) throw error;
      monitor.fail(subject, `cannot read the start-up jobs or the top queries: ${error.message}`);
      return false;
    }
  }
}
