import { SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Enricher } from '../enrich/enricher.js';
import type { Subject } from '../internal-events/monitor.js';
import type { StoredStream } from '../state/stream.js';
import { tablesFor, type ShippedRow, type ShippedTable } from '../tables/index.js';
import type { Sink, Stamped } from '../tail/types.js';
import { Exporter } from '../export/exporter.js';
import type { BacklogLimiter } from './backlog-limiter.js';
import { StreamScheduler } from './stream-scheduler.js';
import type { Runtime } from './runtime.js';
import { missingTableAdvice, NOTHING_TO_READ, readsNothing, ungrantedCopyAdvice } from '../source/missing-tables.js';
import { DestinationError, type RetrySender } from '../export/retry-sender.js';
import { PollInterval } from './poll-interval.js';
import { Reports } from './reports.js';
import type { NodeTracker } from '../source/node-tracker.js';
import type { Task } from './poll-loop.js';

/** Ships one source's spans and logs to one destination. */
export class Pipeline implements Task {
  readonly name = 'poll';
  readonly subject: Subject;
  readonly intervalMs: number;
  readonly scheduler: StreamScheduler<ShippedRow>;
  /** When a row that had been waiting for more than a minute last got through. */
  backlogAt = 0;
  private readonly tables: ShippedTable[];
  private readonly exporter: Exporter;
  private readonly reports: Reports;
  private readonly pace: PollInterval;

  constructor(
    private readonly tracker: NodeTracker,
    private readonly enricher: Enricher,
    sender: RetrySender,
    limiter: BacklogLimiter,
    private readonly runtime: Runtime,
  ) {
    const { source } = tracker;
    const { name, signals } = sender.destination;
    this.subject = { source: source.name, destination: name };
    this.intervalMs = source.config.poll_interval;
    this.pace = new PollInterval(this.intervalMs);
    this.tables = tablesFor(source.config, signals);
    this.exporter = new Exporter(sender, runtime.monitor, this.subject);
    this.reports = new Reports(source, this.exporter, runtime.state);
    const sink = (node: Node, table: unknown, stream: StoredStream) => this.sinkOf(node, table as ShippedTable, stream);
    this.scheduler = new StreamScheduler(source, { name, tables: this.tables, sink, limiter }, runtime);
  }

  get progressAt(): number {
    return this.scheduler.progressAt;
  }

  periodMs(): number {
    return this.pace.periodMs(Date.now());
  }

  async poll(): Promise<boolean> {
    const { monitor } = this.runtime;
    const startedAt = Date.now();
    const nodes = await this.tracker.nodes();
    for (const node of nodes) this.noticeMissingTables(node);
    const unread = nodes.filter((node) => !this.hasTablesToRead(node));
    try {
      this.exporter.doubt = undefined;
      const failed = await this.scheduler.poll(nodes);
      if (this.progressAt > startedAt) this.pace.delivered(startedAt, Date.now());
      if (this.exporter.doubt) throw this.exporter.doubt;
      // After the rows, because a newer record would move Loki's window past a backlog.
      for (const node of nodes.filter(({ id }) => !failed.has(id))) {
        if (!(await this.sendReports(node))) failed.add(node.id);
      }
      monitor.recover(this.subject);
      return failed.size + unread.length === 0 && this.tracker.incomplete === undefined;
    } catch (error) {
      if (error instanceof DestinationError)
        monitor.fail(this.subject, `destination ${this.subject.destination}: ${error.message}`);
      throw error;
    }
  }

  private async sendReports(node: Node): Promise<boolean> {
    const subject = { ...this.subject, node: node.id, table: 'reports' };
    try {
      await this.reports.send(node, this.scheduler.streamOf(node, 'query_log')?.tailer.noRowsFrom);
      this.runtime.monitor.recover(subject);
      return true;
    } catch (error) {
      this.runtime.stopping.throwIfAborted();
      if (!(error instanceof SourceError)) throw error;
      this.runtime.monitor.fail(subject, `cannot read the start-up jobs or the top queries: ${error.message}`);
      return false;
    }
  }

  private sinkOf(node: Node, table: ShippedTable, stream: StoredStream): Sink<ShippedRow & Stamped> {
    const { monitor, once } = this.runtime;
    const { source } = this.tracker;
    return async (rows) => {
      monitor.count('rows_read', stream.key, rows.length);
      const makeRecords = await this.enricher.recordMaker(node, table, rows, !once);
      const delivery = await this.exporter.send(source.resourceOf(node), makeRecords, { stream, rows });
      if (node.now() - rows[0]!.second > 60) this.backlogAt = Date.now();
      const tally = { sent: 0, filtered: 0, refused: 0, deferred: 0 };
      for (const status of delivery.statuses) tally[status]++;
      for (const status of ['sent', 'filtered', 'refused'] as const)
        monitor.count(`rows_${status}`, stream.key, tally[status]);
      if (table.droppedByServer) {
        const handled = rows.filter((_, i) => delivery.statuses[i] !== 'deferred');
        this.noticeServerDrops(
          stream,
          handled.reduce((sum, row) => sum + table.droppedByServer!(row), 0),
        );
      }
      return delivery;
    };
  }

  private noticeServerDrops({ key }: StoredStream, dropped: number): void {
    if (dropped === 0) return;
    this.runtime.monitor.count('server_drops', key, dropped);
    this.runtime.monitor.warn(
      key,
      `${dropped} or more log rows were dropped by the server itself, so no reader can deliver them. Raise max_size_rows in the log table's section of the server config, and see its SystemLog lines.`,
    );
  }

  private hasTablesToRead(node: Node): boolean {
    const subject = { ...this.subject, node: node.id };
    const hasNone = readsNothing(node, this.tables);
    if (hasNone) this.runtime.monitor.fail(subject, NOTHING_TO_READ);
    else this.runtime.monitor.recover(subject);
    return !hasNone;
  }

  private noticeMissingTables(node: Node): void {
    for (const table of this.tables) {
      const { name } = table;
      const subject = { source: this.subject.source, node: node.id, table: name };
      const advice = missingTableAdvice(table, node);
      if (advice) this.runtime.monitor.notice(subject, 'warn', advice, !node.tables.has(name));
      for (const copy of node.tables.get(name)?.ungranted ?? [])
        this.runtime.monitor.notice(subject, 'warn', ungrantedCopyAdvice(copy, node));
    }
  }
}
