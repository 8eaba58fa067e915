import { setMaxListeners } from 'node:events';
import { IDLING_WARNING, mayIdleUnguarded } from './clickhouse/connect.js';
import { Asleep, SourceError } from './clickhouse/errors.js';
import { clock } from './clock.js';
import type { Config } from './config/schema.js';
import type { Destination } from './destinations/destination.js';
import { Enricher } from './enrich/enricher.js';
import { RecentQueries } from './enrich/recent-queries.js';
import type { Resolved } from './enrich/trace-context.js';
import { Exporter } from './export/exporter.js';
import { CloudScraper } from './metrics/cloud-scraper.js';
import { MetricsPipeline, type Publish } from './metrics/metrics-pipeline.js';
import { MetricsExporter, type Snapshot } from './metrics/metrics-exporter.js';
import type { Monitor } from './internal-events/monitor.js';
import { problemsNote, statusesOf, type StreamStatus } from './internal-events/status.js';
import { backoffStepMs, type Runtime } from './pipeline/runtime.js';
import { RetrySender } from './export/retry-sender.js';
import { CloudIdleCheck } from './source/cloud-idle-check.js';
import { storedCoverage, type NodeCoverage } from './source/coverage-watch.js';
import { NodeTracker } from './source/node-tracker.js';
import { Pipeline } from './pipeline/pipeline.js';
import { Source } from './source/source.js';
import { pollForever, pollOnce, type Task } from './pipeline/poll-loop.js';
import { BacklogLimiter } from './pipeline/backlog-limiter.js';
import type { State } from './state/state.js';
import type { StoredStream } from './state/stream.js';
import { signalsOf } from './tables/index.js';

const MAX_STATUS_INTERVAL_MS = 5000;
const CONCURRENT_BACKLOGS = 2;

export interface AgentOptions {
  config: Config;
  destinations: Destination[];
  state: State;
  monitor: Monitor;
  /** Ship what is visible now, then finish. */
  once: boolean;
  /** Sees each node's cumulative metrics. With it they are collected even if no destination takes them. */
  onMetrics?: ((source: string, snapshots: Snapshot[]) => void) | undefined;
}

/** Wires each source to each destination, and starts and stops the polling. */
export class Agent {
  readonly trackers: NodeTracker[] = [];
  private readonly sources: Source[];
  private readonly senders: RetrySender[];
  private readonly tasks: Task[] = [];
  private readonly pipelines: Pipeline[] = [];
  private readonly metricsPipelines: MetricsPipeline[] = [];
  private readonly metricsExporters: MetricsExporter[] = [];
  /** When each task that is now polling began to. */
  private readonly polling = new Map<Task, number>();
  private readonly polled = new Set<Task>();
  private readonly stopping = new AbortController();
  private readonly recentQueries = new RecentQueries<Resolved>();
  private readonly runtime: Runtime;
  private readonly limiters: Map<RetrySender, BacklogLimiter>;
  private fatal: unknown;

  /** It leaves the state alone until `run`, so it can be made while the agent that it replaces still runs. */
  constructor(private readonly options: AgentOptions) {
    const { config, state, monitor, once } = options;
    setMaxListeners(0, this.stopping.signal);
    this.runtime = { state, monitor, once, stopping: this.stopping.signal };
    this.senders = options.destinations.map(
      (destination) => new RetrySender(destination, { ...config, stopping: this.stopping.signal }),
    );
    this.limiters = new Map(this.senders.map((sender) => [sender, new BacklogLimiter(CONCURRENT_BACKLOGS)]));
    this.sources = config.sources.map((source) => new Source(source, config.destinations));
  }

  /** Resolves once stopped or, for a single run, done: to whether everything was delivered. */
  async run(): Promise<boolean> {
    const { state, monitor, once, config } = this.options;
    const usageLimiter = new BacklogLimiter(1);
    for (const source of this.sources) this.wire(source, usageLimiter);
    state.transaction(() =>
      [...this.pipelines, ...this.metricsPipelines.map(({ scheduler }) => scheduler)].forEach((each) =>
        each.markOrigins(),
      ),
    );
    const interval = Math.min(
      MAX_STATUS_INTERVAL_MS,
      ...config.sources.map(({ poll_interval }) => Math.max(500, poll_interval)),
    );
    const saving = setInterval(() => this.saveStatus(), interval);
    const firstAt = clock.now();
    const runs = this.tasks.map(async (task) => {
      if (once) return pollOnce(task, this.runtime);
      await pollForever(task, this.runtime, firstAt, (running) => {
        if (running) this.polling.set(task, clock.now());
        else {
          this.polling.delete(task);
          this.polled.add(task);
        }
      });
      return true;
    });
    const results = await Promise.all(runs.map((run) => run.catch((error: unknown) => this.abort(error))));
    if (once) for (const tracker of this.trackers) results.push(await this.seesEveryRow(tracker));
    this.stop();
    await Promise.allSettled([...this.pipelines, ...(once ? [] : this.metricsExporters)].map((each) => each.idle()));
    clearInterval(saving);
    if (this.fatal === undefined) this.saveStatus();
    if (this.fatal !== undefined) throw this.fatal;
    return !once || (results.every(Boolean) && monitor.total('rows_refused') === 0);
  }

  /** Reads are dropped at once. A request to a destination is finished, and its answer committed. */
  stop(): void {
    if (this.stopping.signal.aborted) return;
    this.stopping.abort();
    for (const source of this.sources) source.close();
  }

  status(): StreamStatus[] {
    return statusesOf(this.streams(), this.options.monitor.problems(), signalsOf);
  }

  coverage(): NodeCoverage[] {
    return this.trackers.flatMap(({ source }) => storedCoverage(this.options.state, source.name));
  }

  /** Whether every source has been polled once for every destination, with success or not. */
  hasPolled(): boolean {
    return [...this.pipelines, ...this.metricsPipelines].every((task) => this.polled.has(task));
  }

  /** The longest that any poll has now gone without getting anything done. Every wait in a poll has a timeout. */
  stalledMs(): number {
    return Math.max(0, ...[...this.polling].map(([task, since]) => clock.now() - Math.max(since, task.progressAt)));
  }

  private wire(source: Source, usageLimiter: BacklogLimiter): void {
    const { state, monitor, once, onMetrics } = this.options;
    const tailing: (Pipeline | MetricsPipeline)[] = [];
    const tracker = new NodeTracker(source, state, monitor, (node) => tailing.forEach((task) => task.forgetNode(node)));
    const { runtime, senders } = this;
    const enricher = new Enricher(source, this.recentQueries);
    const pipelines = senders
      .map((sender) => new Exporter(sender, monitor, source.name, backoffStepMs(runtime, source.config.poll_interval)))
      .filter(({ signals }) => signals.length > 0)
      .map(
        (exporter) =>
          new Pipeline(tracker, { source, enricher, exporter, limiter: this.limiters.get(exporter.sender)!, runtime }),
      );
    this.pipelines.push(...pipelines);
    tailing.push(...pipelines);

    const { cloud } = source.link;
    const metricSenders = senders.filter(({ destination }) => destination.signals.includes('metrics'));
    if (source.config.metrics.enabled && (metricSenders.length > 0 || onMetrics)) {
      const publish = this.metricsExportOf(source, metricSenders, 'metrics');
      tailing.push(
        new MetricsPipeline(
          tracker,
          (snapshots) => (onMetrics?.(source.name, snapshots), publish(snapshots)),
          usageLimiter,
          this.runtime,
        ),
      );
      if (cloud && metricSenders.length > 0)
        this.tasks.push(
          new CloudScraper(source, cloud.api, this.metricsExportOf(source, metricSenders, 'cloud'), this.runtime),
        );
    }
    if (cloud && !once)
      this.tasks.push(
        new CloudIdleCheck(tracker, cloud.guard, (sinceMs) => pipelines.some(({ backlogAt }) => backlogAt > sinceMs)),
      );
    if (mayIdleUnguarded(source.config)) monitor.notice({ source: source.name }, 'warn', IDLING_WARNING);
    this.trackers.push(tracker);
    this.metricsPipelines.push(...tailing.filter((task) => task instanceof MetricsPipeline));
    this.tasks.push(...tailing);
  }

  private metricsExportOf(source: Source, senders: RetrySender[], group: string): Publish {
    const metricsExporters = senders.map((sender) => new MetricsExporter(sender, source.name, group, this.runtime));
    this.metricsExporters.push(...metricsExporters);
    return async (snapshots) => {
      const sent = Promise.all(
        metricsExporters.map((exporter) => exporter.publish(snapshots).catch((error: unknown) => this.abort(error))),
      );
      // A slow destination must not delay the next sample for the others.
      return !this.options.once || (await sent).every(Boolean);
    };
  }

  /** A source that cannot be asked has been reported by its polls. */
  private seesEveryRow(tracker: NodeTracker): Promise<boolean> {
    return tracker
      .seesEveryRow()
      .catch((error: unknown) => error instanceof Asleep || (!(error instanceof SourceError) && this.abort(error)));
  }

  private abort(error: unknown): false {
    this.fatal ??= error;
    this.stop();
    return false;
  }

  private streams(): StoredStream[] {
    const usage = this.metricsPipelines.flatMap(({ scheduler }) => scheduler.streams().map(({ stored }) => stored));
    return [...this.pipelines.flatMap((pipeline) => pipeline.streams()), ...usage];
  }

  /** For `chtail status`, in one transaction for all streams. */
  private saveStatus(): void {
    const { state, monitor } = this.options;
    try {
      state.transaction(() => {
        for (const stream of this.streams()) stream.saveProgress();
        for (const { source } of this.trackers) {
          state.saveNote(
            problemsNote(source.name),
            monitor.problems().filter(({ subject }) => subject.source === source.name),
          );
        }
      });
    } catch (error) {
      this.abort(error);
    }
  }
}
