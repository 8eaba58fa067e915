import { SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Subject } from '../monitor/monitor.js';
import type { StoredStream } from '../state/stream.js';
import { tablesFor, type ShippedRow, type ShippedTable } from '../tables/index.js';
import { droppedByServer, type TextRow } from '../tables/text-log.js';
import type { Sink, Stamped } from '../tail/types.js';
import { Dispatcher } from './dispatcher.js';
import { Lane } from './lane.js';
import type { Runtime } from './runtime.js';
import { missingTableAdvice, NOTHING_TO_READ, readsNothing, ungrantedCopyAdvice } from './missing-tables.js';
import { DestinationError, type Outlet } from './outlet.js';
import { Pace } from './pace.js';
import { Reports } from './reports.js';
import type { Roster } from './roster.js';
import type { Task } from './task.js';

/** Ships one source's spans and logs to one destination. */
export class Shipper implements Task {
  readonly name = 'poll';
  readonly subject: Subject;
  readonly intervalMs: number;
  readonly lane: Lane<ShippedRow>;
  /** When a row that had been waiting for more than a minute last got through. */
  backlogAt = 0;
  private readonly tables: ShippedTable[];
  private readonly dispatcher: Dispatcher;
  private readonly reports: Reports;
  private readonly pace: Pace;

  constructor(
    private readonly roster: Roster,
    outlet: Outlet,
    private readonly runtime: Runtime,
  ) {
    const { source } = roster;
    const { name, signals } = outlet.destination;
    this.subject = { source: source.name, destination: name };
    this.intervalMs = source.config.poll_interval;
    this.pace = new Pace(this.intervalMs);
    this.tables = tablesFor(source.config, signals);
    this.dispatcher = new Dispatcher(outlet, runtime.monitor, this.subject);
    this.reports = new Reports(source, this.dispatcher, runtime.state);
    const sink = (node: Node, table: unknown, stream: StoredStream) => this.sinkOf(node, table as ShippedTable, stream);
    this.lane = new Lane(source, { name, tables: this.tables, sink, turns: outlet.turns }, runtime);
  }

  get progressAt(): number {
    return this.lane.progressAt;
  }

  periodMs(): number {
    return this.pace.periodMs(Date.now());
  }

  async poll(): Promise<boolean> {
    const { monitor } = this.runtime;
    const startedAt = Date.now();
    const nodes = await this.roster.nodes();
    for (const node of nodes) this.noticeMissingTables(node);
    const unread = nodes.filter((node) => !this.hasTablesToRead(node));
    try {
      this.dispatcher.doubt = undefined;
      const failed = await this.lane.poll(nodes);
      if (this.progressAt > startedAt) this.pace.delivered(startedAt, Date.now());
      if (this.dispatcher.doubt) throw this.dispatcher.doubt;
      // After the rows, because a newer record would move Loki's window past a backlog.
      for (const node of nodes.filter(({ id }) => !failed.has(id))) {
        if (!(await this.sendReports(node))) failed.add(node.id);
      }
      monitor.recover(this.subject);
      return failed.size + unread.length === 0 && this.roster.incomplete === undefined;
    } catch (error) {
      if (error instanceof DestinationError)
        monitor.fail(this.subject, `destination ${this.subject.destination}: ${error.message}`);
      throw error;
    }
  }

  private async sendReports(node: Node): Promise<boolean> {
    const subject = { ...this.subject, node: node.id, table: 'reports' };
    try {
      await this.reports.send(node, this.lane.streamOf(node, 'query_log')?.tailer.noRowsFrom);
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
    const { source } = this.roster;
    return async (rows) => {
      monitor.count('rows_read', stream.key, rows.length);
      const makeRecords = await source.recordMaker(node, table, rows, !once);
      const delivery = await this.dispatcher.send(source.resourceOf(node), makeRecords, { stream, rows });
      if (node.now() - rows[0]!.second > 60) this.backlogAt = Date.now();
      const tally = { sent: 0, filtered: 0, refused: 0, deferred: 0 };
      for (const fate of delivery.fates) tally[fate]++;
      for (const fate of ['sent', 'filtered', 'refused'] as const)
        monitor.count(`rows_${fate}`, stream.key, tally[fate]);
      if (table.name === 'text_log')
        this.noticeServerDrops(
          stream,
          rows.filter((_, i) => delivery.fates[i] !== 'deferred') as (TextRow & Stamped)[],
        );
      return delivery;
    };
  }

  private noticeServerDrops({ key }: StoredStream, rows: TextRow[]): void {
    const dropped = rows.reduce((sum, row) => sum + droppedByServer(row), 0);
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
    for (const { name } of this.tables) {
      const subject = { source: this.subject.source, node: node.id, table: name };
      const advice = missingTableAdvice(name, node);
      if (advice) this.runtime.monitor.notice(subject, 'warn', advice, !node.tables.has(name));
      for (const copy of node.tables.get(name)?.ungranted ?? [])
        this.runtime.monitor.notice(subject, 'warn', ungrantedCopyAdvice(copy, node));
    }
  }
}
