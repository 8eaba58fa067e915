import { setMaxListeners } from 'node:events';
import { IDLING_WARNING, mayIdleUnguarded } from './clickhouse/connect.js';
import type { Config } from './config/schema.js';
import type { Destination } from './destinations/destination.js';
import { CloudScraper } from './metrics/cloud-scraper.js';
import { Collector, type Publish } from './metrics/collector.js';
import { Publisher, type Snapshot } from './metrics/publisher.js';
import type { Monitor } from './monitor/monitor.js';
import { problemsNote, statusOf, type StreamStatus } from './monitor/status.js';
import type { Runtime } from './ship/runtime.js';
import { Outlet } from './ship/outlet.js';
import { QuietWatch } from './ship/quiet-watch.js';
import { Roster } from './ship/roster.js';
import { Shipper } from './ship/shipper.js';
import { Source } from './ship/source.js';
import { pollForever, pollOnce, type Task } from './ship/task.js';
import { Turns } from './ship/turns.js';
import type { State } from './state/state.js';
import type { StoredStream } from './state/stream.js';

const MAX_STATUS_INTERVAL_MS = 5000;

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
  readonly rosters: Roster[] = [];
  private readonly tasks: Task[] = [];
  private readonly tailing: (Shipper | Collector)[] = [];
  private readonly publishers: Publisher[] = [];
  /** When each task that is now polling began to. */
  private readonly polling = new Map<Task, number>();
  private readonly polled = new Set<Task>();
  private readonly stopping = new AbortController();
  private readonly runtime: Runtime;
  private fatal: unknown;

  constructor(private readonly options: AgentOptions) {
    const { config, state, monitor, once } = options;
    setMaxListeners(0, this.stopping.signal);
    this.runtime = { state, monitor, once, stopping: this.stopping.signal };
    const outlets = options.destinations.map((destination) => new Outlet(destination, this.stopping.signal));
    const usageTurns = new Turns(1);
    for (const sourceConfig of config.sources)
      this.wire(new Source(sourceConfig, config.destinations), outlets, usageTurns);
  }

  /** Resolves once stopped or, for a single run, done: to whether everything was delivered. */
  async run(): Promise<boolean> {
    const { state, monitor, once, config } = this.options;
    state.transaction(() => this.tailing.forEach(({ lane }) => lane.markOrigins()));
    const interval = Math.min(
      MAX_STATUS_INTERVAL_MS,
      ...config.sources.map(({ poll_interval }) => Math.max(500, poll_interval)),
    );
    const saving = setInterval(() => this.saveStatus(), interval);
    const runs = this.tasks.map(async (task) => {
      if (once) return pollOnce(task, this.runtime);
      await pollForever(task, this.runtime, (running) => {
        if (running) this.polling.set(task, Date.now());
        else {
          this.polling.delete(task);
          this.polled.add(task);
        }
      });
      return true;
    });
    const results = await Promise.all(runs.map((run) => run.catch((error: unknown) => this.abort(error))));
    const wasStopped = this.stopping.signal.aborted;
    this.stop();
    if (!once) await Promise.allSettled(this.publishers.map((publisher) => publisher.idle()));
    clearInterval(saving);
    if (this.fatal === undefined) this.saveStatus();
    if (this.fatal !== undefined) throw this.fatal;
    return wasStopped || (results.every(Boolean) && monitor.total('rows_refused') === 0);
  }

  /** Reads are dropped at once. A request to a destination is finished, and its answer committed. */
  stop(): void {
    if (this.stopping.signal.aborted) return;
    this.stopping.abort();
    for (const { source } of this.rosters) source.close();
  }

  status(): StreamStatus[] {
    const problems = this.options.monitor.problems();
    return this.streams().map((stream) => statusOf(stream, problems));
  }

  /** Whether every source has been polled once for every destination, with success or not. */
  hasPolled(): boolean {
    return this.tailing.every((task) => this.polled.has(task));
  }

  /** The longest that any poll has now gone without getting anything done. Every wait in a poll has a timeout. */
  stalledMs(): number {
    return Math.max(0, ...[...this.polling].map(([task, since]) => Date.now() - Math.max(since, task.progressAt)));
  }

  private wire(source: Source, outlets: Outlet[], usageTurns: Turns): void {
    const { state, monitor, once, onMetrics } = this.options;
    const tailing: (Shipper | Collector)[] = [];
    const roster = new Roster(source, state, monitor, (node) =>
      tailing.forEach((task) => (task instanceof Collector ? task : task.lane).forgetNode(node)),
    );
    const shippers = outlets
      .filter(({ destination }) => destination.signals.some((signal) => signal !== 'metrics'))
      .map((outlet) => new Shipper(roster, outlet, this.runtime));
    tailing.push(...shippers);

    const { cloud } = source.link;
    const metricOutlets = outlets.filter(({ destination }) => destination.signals.includes('metrics'));
    if (source.config.metrics.enabled && (metricOutlets.length > 0 || onMetrics)) {
      const publish = this.publisherOf(source, metricOutlets, 'metrics');
      tailing.push(
        new Collector(
          roster,
          (snapshots) => (onMetrics?.(source.name, snapshots), publish(snapshots)),
          usageTurns,
          this.runtime,
        ),
      );
      if (cloud && metricOutlets.length > 0)
        this.tasks.push(
          new CloudScraper(source, cloud.api, this.publisherOf(source, metricOutlets, 'cloud'), this.runtime),
        );
    }
    if (cloud && !once)
      this.tasks.push(
        new QuietWatch(roster, cloud.guard, (sinceMs) => shippers.some(({ backlogAt }) => backlogAt > sinceMs)),
      );
    if (mayIdleUnguarded(source.config)) monitor.notice({ source: source.name }, 'warn', IDLING_WARNING);
    this.rosters.push(roster);
    this.tailing.push(...tailing);
    this.tasks.push(...tailing);
  }

  private publisherOf(source: Source, outlets: Outlet[], group: string): Publish {
    const publishers = outlets.map(
      (outlet) => new Publisher(outlet, source.name, group, source.config.backfill, this.runtime),
    );
    this.publishers.push(...publishers);
    return async (snapshots) => {
      const sent = Promise.all(
        publishers.map((publisher) => publisher.publish(snapshots).catch((error: unknown) => this.abort(error))),
      );
      // A slow destination must not delay the next sample for the others.
      return !this.options.once || (await sent).every(Boolean);
    };
  }

  private abort(error: unknown): false {
    this.fatal ??= error;
    this.stop();
    return false;
  }

  private streams(): StoredStream[] {
    return this.tailing.flatMap(({ lane }) => lane.streams().map(({ stored }) => stored));
  }

  /** For `chtail status`, in one transaction for all streams. */
  private saveStatus(): void {
    const { state, monitor } = this.options;
    try {
      state.transaction(() => {
        for (const stream of this.streams()) stream.saveCaughtUp();
        for (const { source } of this.rosters) {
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
