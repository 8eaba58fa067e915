import { SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Subject } from '../internal-events/monitor.js';
import { USAGE } from '../internal-events/status.js';
import { StreamScheduler, type Consumer } from '../pipeline/stream-scheduler.js';
import type { Runtime } from '../pipeline/runtime.js';
import type { NodeTracker } from '../source/node-tracker.js';
import type { Task } from '../pipeline/poll-loop.js';
import type { BacklogLimiter } from '../pipeline/backlog-limiter.js';
import type { Metric } from '../signals/records.js';
import { isEnabled } from '../tables/index.js';
import { timeOf, type TableRead } from '../tables/table.js';
import { partUsage, queryUsage, type PartUsage, type QueryUsage } from '../tables/usage-rows.js';
import { NodeMetrics } from './node-metrics.js';
import type { Snapshot } from './metrics-exporter.js';

type UsageRow = QueryUsage | PartUsage;

/** Resolves to whether all was delivered. It does not wait for a destination unless the agent runs once. */
export type Publish = (snapshots: Snapshot[]) => Promise<boolean>;

/**
 * Makes one source's metrics. It tails query_log and part_log on streams of its own, so that the sums hold every row
 * once, whatever is filtered and whichever destination is down.
 */
export class MetricsPipeline implements Task {
  readonly name = 'collect metrics';
  readonly subject: Subject;
  readonly intervalMs: number;
  readonly scheduler: StreamScheduler<UsageRow>;
  private readonly nodes = new Map<string, NodeMetrics>();

  constructor(
    private readonly tracker: NodeTracker,
    private readonly publish: Publish,
    limiter: BacklogLimiter,
    private readonly runtime: Runtime,
  ) {
    const { config } = tracker.source;
    this.subject = { source: config.name, destination: USAGE };
    this.intervalMs = config.metrics.interval;
    const tables: TableRead<UsageRow>[] = [queryUsage, partUsage];
    const sink: Consumer<UsageRow>['sink'] = (node) => async (rows) => {
      const metrics = this.metricsOf(node);
      return {
        statuses: rows.map(() => 'sent'),
        // In the ledger's transaction, so that a crash counts a row neither twice nor never.
        commit() {
          for (const row of rows) {
            if ('event' in row) metrics.book.addPart(row, timeOf(row));
            else metrics.book.addQuery(row, timeOf(row));
          }
          metrics.save();
        },
      };
    };
    this.scheduler = new StreamScheduler(
      tracker.source,
      { name: USAGE, tables: tables.filter((table) => isEnabled(config, table)), sink, limiter },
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
    const sampled = new Map<Node, { metrics: Metric[] | undefined; at: number }>();
    // Running work comes first: a query booked from its finish row must not then be seen running.
    for (const node of nodes) sampled.set(node, { metrics: await this.sample(node), at: node.now() });
    const failed = await this.scheduler.poll(nodes);

    const snapshots = [...sampled].map(([node, { metrics = [], at }]): Snapshot => {
      const kept = this.metricsOf(node);
      const queryLog = this.scheduler.streamOf(node, 'query_log');
      if (!failed.has(node.id)) kept.settle(at, queryLog?.tailer.flushedTo ?? 0);
      const timeUs = Math.floor(node.now() * 1e6);
      const all = [...kept.report(timeUs), ...metrics].filter(({ points }) => points.length > 0);
      return { node: node.id, resource: this.tracker.source.resourceOf(node), timeUs, metrics: all };
    });
    const published = await this.publish(snapshots);
    return published && failed.size === 0 && [...sampled.values()].every(({ metrics }) => metrics);
  }

  private async sample(node: Node): Promise<Metric[] | undefined> {
    const { monitor, stopping } = this.runtime;
    const subject = { ...this.subject, node: node.id, table: 'metrics' };
    try {
      const metrics = await this.metricsOf(node).sample(node);
      monitor.recover(subject);
      return metrics;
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
