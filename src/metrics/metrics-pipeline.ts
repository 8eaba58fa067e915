import { SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Subject } from '../internal-events/monitor.js';
import { USAGE } from '../internal-events/status.js';
import { allEnded } from '../lists.js';
import { StreamScheduler, type Consumer } from '../pipeline/stream-scheduler.js';
import type { Runtime } from '../pipeline/runtime.js';
import type { NodeTracker } from '../source/node-tracker.js';
import type { Task } from '../pipeline/poll-loop.js';
import type { BacklogLimiter } from '../pipeline/backlog-limiter.js';
import { isEnabled } from '../tables/index.js';
import { timeOf, type TableRead } from '../tables/table.js';
import {
  backgroundViewUsage,
  failedEntries,
  partUsage,
  queryUsage,
  ranViews,
  type FailedEntry,
  type PartUsage,
  type QueryUsage,
  type ViewUsage,
} from '../tables/usage-rows.js';
import type { Delivery, Sink, Stamped } from '../tail/types.js';
import { NodeMetrics, type Sample } from './node-metrics.js';
import { StatementUsers } from './statement-users.js';
import type { Snapshot } from './metrics-exporter.js';
import { INSERTS_PER_STATEMENT } from './view-runs.js';

type UsageRow = QueryUsage | PartUsage | ViewUsage | FailedEntry;

/** Resolves to whether all was delivered. It does not wait for a destination unless the agent runs once. */
export type Publish = (snapshots: Snapshot[]) => Promise<boolean>;

/**
 * Makes one source's metrics. It tails the log tables on streams of its own, so that the sums hold every row
 * once, whatever is filtered and whichever destination is down.
 */
export class MetricsPipeline implements Task {
  readonly name = 'collect metrics';
  readonly subject: Subject;
  readonly intervalMs: number;
  readonly scheduler: StreamScheduler<UsageRow>;
  private readonly nodes = new Map<string, NodeMetrics>();
  private readonly users = new StatementUsers();

  constructor(
    private readonly tracker: NodeTracker,
    private readonly publish: Publish,
    limiter: BacklogLimiter,
    private readonly runtime: Runtime,
  ) {
    const { config } = tracker.source;
    this.subject = { source: config.name, destination: USAGE };
    this.intervalMs = config.metrics.interval;
    const reads: TableRead<UsageRow>[] = [queryUsage, partUsage, backgroundViewUsage, failedEntries];
    const sink: Consumer<UsageRow>['sink'] = (node, table) => this.sinkOf(node, table);
    this.scheduler = new StreamScheduler(
      tracker.source,
      { name: USAGE, tables: reads.filter((table) => isEnabled(config, table)), sink, limiter },
      runtime,
    );
  }

  get progressAt(): number {
    return this.scheduler.progressAt;
  }

  forgetNode(node: string): void {
    this.nodes.delete(node);
    this.scheduler.forgetNode(node);
  }

  async poll(): Promise<boolean> {
    const nodes = await this.tracker.nodes();
    // Running work comes first: a query booked from its finish row must not then be seen running.
    const sampled = new Map(await allEnded(nodes.map(async (node) => [node, await this.sample(node)] as const)));
    const failed = await this.scheduler.poll(nodes);
    await allEnded(nodes.map((node) => this.metricsOf(node).divideInserts(node)));

    const snapshots = [...sampled].flatMap(([node, sample]): Snapshot[] => {
      const flushedTo = this.scheduler.streamOf(node, 'query_log')?.tailer.flushedTo ?? 0;
      const round = sample && this.metricsOf(node).report(node, sample, failed.has(node.id) ? undefined : flushedTo);
      if (!round) return [];
      const metrics = round.metrics.filter(({ points }) => points.length > 0);
      return [{ node: node.id, resource: this.tracker.source.resourceOf(node), timeUs: round.timeUs, metrics }];
    });
    const published = snapshots.length === 0 || (await this.publish(snapshots));
    return published && failed.size === 0 && [...sampled.values()].every((sample) => sample?.complete);
  }

  private sinkOf(node: Node, table: TableRead<UsageRow>): Sink<UsageRow & Stamped, never> {
    const metrics = this.metricsOf(node);
    const { aggregator } = metrics;
    const adding =
      <Row>(add: (row: Row, timeUs: number) => void) =>
      async (rows: (UsageRow & Stamped)[]): Promise<Delivery<never>> => ({
        statuses: rows.map(() => 'sent'),
        // In the ledger's transaction, so that a crash counts a row neither twice nor never.
        commit() {
          for (const row of rows) add(row as Row, timeOf(row));
          metrics.save();
        },
      });
    if (table === partUsage) return adding(aggregator.addPart.bind(aggregator));
    if (table === backgroundViewUsage) return adding(aggregator.addBackgroundView.bind(aggregator));
    if (table === failedEntries) return adding(aggregator.addFailedEntry.bind(aggregator));
    return (rows) => this.takeQueries(node, rows as (QueryUsage & Stamped)[]);
  }

  private async takeQueries(node: Node, queries: (QueryUsage & Stamped)[]): Promise<Delivery<never>> {
    const metrics = this.metricsOf(node);
    // A backlog's inserts would otherwise all be held until its end.
    await metrics.divideInserts(node, INSERTS_PER_STATEMENT);
    const tables = await metrics.engines.tablesOf(node, queries);
    this.users.fill(queries);
    // An ON CLUSTER statement's row, which has the user, is written after its hosts' rows and maybe on another node.
    const waitFrom = this.runtime.once ? Infinity : node.now() - this.tracker.source.config.flush_wait / 1000;
    const waits = (row: QueryUsage & Stamped) => row.userFrom !== 0 && row.user === '' && row.second >= waitFrom;
    const readsViews = metrics.readsViews(node);
    const awaitsViews = (row: QueryUsage) => readsViews && row.kind !== 'Select' && ranViews(row);
    return {
      statuses: queries.map((row) => (waits(row) ? 'deferred' : 'sent')),
      commit() {
        for (const row of queries)
          if (!waits(row)) metrics.aggregator.addQuery(row, tables.get(row), timeOf(row), awaitsViews(row));
        metrics.save();
      },
    };
  }

  private async sample(node: Node): Promise<Sample | undefined> {
    const { monitor, stopping } = this.runtime;
    const subject = { ...this.subject, node: node.id, table: 'metrics' };
    try {
      const sample = await this.metricsOf(node).sample(node, this.users);
      monitor.recover(subject);
      return sample;
    } catch (error) {
      stopping.throwIfAborted();
      if (!(error instanceof SourceError)) throw error;
      monitor.fail(subject, `cannot read the server's metrics: ${error.message}`);
      return undefined;
    }
  }

  private metricsOf(node: Node): NodeMetrics {
    if (!this.nodes.has(node.id)) this.nodes.set(node.id, new NodeMetrics(this.tracker.source, node, this.runtime));
    return this.nodes.get(node.id)!;
  }
}
