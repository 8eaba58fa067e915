import type { Node } from '../clickhouse/node.js';
import { clock } from '../clock.js';
import type { Backoff } from '../export/backoff.js';
import { missingTableAdvice, NOTHING_TO_READ, readsNothing, ungrantedCopyAdvice } from '../source/missing-tables.js';
import type { NodeTracker } from '../source/node-tracker.js';
import type { RowSignal, StreamKey } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import { tablesFor } from '../tables/index.js';
import type { Task } from './poll-loop.js';
import { SignalPipeline, type Route } from './signal-pipeline.js';
import { haveDrawnLevel, keepOneSignal, rejoinStreams, splitSignalOf, splitStreams } from './signal-split.js';

/** A signal that fails this often in a row, while the other does not, gets positions of its own. */
const FAILURES_BEFORE_SPLIT = 2;
/** Polls that are this far behind have a backlog, in which logs are not to wait for a limit on spans. */
const BEHIND_MS = 60_000;

/** The pipeline of a signal that is behind. It runs beside the other's, which never waits for it. */
interface CatchUp {
  signal: RowSignal;
  pipeline: SignalPipeline;
  polling?: Promise<void> | undefined;
  /** Whether its last poll delivered everything. */
  complete: boolean;
  thrown?: { error: unknown } | undefined;
}

/** Ships one source's spans and logs to one destination, and keeps one signal flowing while the other is held. */
export class Pipeline implements Task {
  readonly name = 'poll';
  readonly subject: { source: string; destination: string };
  readonly intervalMs: number;
  private main!: SignalPipeline;
  private catchUp: CatchUp | undefined;
  /** When the latest poll that delivered everything began. */
  private completeAt = 0;

  constructor(
    private readonly tracker: NodeTracker,
    private readonly route: Route,
  ) {
    const { source, exporter, runtime } = route;
    this.subject = { source: source.name, destination: exporter.destination.name };
    this.intervalMs = source.config.poll_interval;
    const split = splitSignalOf(runtime.state, this.subject);
    const hasBoth = exporter.signals.length > 1;
    if (split && !hasBoth) keepOneSignal(runtime.state, this.subject, split, exporter.signals[0]);
    this.arrange(hasBoth ? split : undefined);
  }

  get progressAt(): number {
    return Math.max(...this.pipelines().map(({ scheduler }) => scheduler.progressAt));
  }

  /** When a row that had been waiting for more than a minute last got through. */
  get backlogAt(): number {
    return Math.max(...this.pipelines().map(({ backlogAt }) => backlogAt));
  }

  backoffs(): Backoff[] {
    return this.pipelines().flatMap((pipeline) => pipeline.failures().map(({ backoff }) => backoff));
  }

  streams(): StoredStream[] {
    return this.pipelines().flatMap(({ scheduler }) => scheduler.streams().map(({ stored }) => stored));
  }

  markOrigins(): void {
    for (const { scheduler } of this.pipelines()) scheduler.markOrigins();
  }

  forgetNode(node: string): void {
    for (const { scheduler } of this.pipelines()) scheduler.forgetNode(node);
  }

  /** Resolves once no request of the catch-up is in flight. */
  async idle(): Promise<void> {
    await this.catchUp?.polling;
  }

  async poll(): Promise<boolean> {
    const nodes = await this.tracker.nodes();
    const readable = nodes.filter((node) => this.noticeMissingTables(node));
    const startedAt = clock.now();
    const wasSplit = this.catchUp !== undefined;
    const complete = await this.pollSignals(nodes);
    if (complete) this.completeAt = startedAt;
    // The signal that is being accepted has lost this poll to the other, and need not wait for the next.
    if (!wasSplit && this.splitIfOneSignalFails()) return this.poll();
    return complete && readable.length === nodes.length && this.tracker.incomplete === undefined;
  }

  private async pollSignals(nodes: readonly Node[]): Promise<boolean> {
    this.rejoinIfLevel();
    this.splitIfSpansAreLimited();
    const { catchUp } = this;
    if (!catchUp) return this.main.poll(nodes);

    catchUp.polling ??= catchUp.pipeline
      .poll(nodes)
      .then(
        (complete) => void (catchUp.complete = complete),
        (error: unknown) => void Object.assign(catchUp, { complete: false, thrown: { error } }),
      )
      .finally(() => (catchUp.polling = undefined));
    const complete = await this.main.poll(nodes).finally(() => this.route.runtime.once && catchUp.polling);
    const { thrown } = catchUp;
    catchUp.thrown = undefined;
    if (thrown) throw thrown.error;
    this.rejoinIfLevel();
    return complete && catchUp.complete;
  }

  private splitIfOneSignalFails(): boolean {
    const { exporter } = this.route;
    const all = this.main.failures().filter(({ failure }) => failure);
    // A signal that is held whole stops every stream, so it counts for more than one that holds a single stream.
    const whole = all.filter(({ failure }) => failure!.holds === 'signal');
    const failures = whole.length > 0 ? whole : all;
    const failing = new Set(failures.map(({ failure }) => failure!.signal));
    const lasts = failures.some(
      ({ failure, backoff }) =>
        backoff.failures >= FAILURES_BEFORE_SPLIT ||
        (failure!.holds === 'signal' && (failure!.needsFix || !backoff.isWorthWaitingFor)),
    );
    if (exporter.signals.length < 2 || failing.size !== 1 || !lasts) return false;
    const [signal] = failing as Set<RowSignal> & [RowSignal];
    this.split(signal, 'held');
    return true;
  }

  /** This comes before a poll, because one that stopped halfway would let the logs of other tables run ahead. */
  private splitIfSpansAreLimited(): void {
    const { destination, signals } = this.route.exporter;
    const isBehind = clock.now() - this.completeAt > this.intervalMs + BEHIND_MS;
    if (isBehind && !this.catchUp && destination.traceLimit && signals.length > 1) this.split('traces', 'limited');
  }

  private split(signal: RowSignal, why: 'held' | 'limited'): void {
    const { state, monitor } = this.route.runtime;
    this.main.close();
    splitStreams(state, this.subject, signal);
    this.arrange(signal);
    monitor.log.info(
      this.subject,
      `${signal} are ${why}, and get positions of their own so that ${this.main.signals[0]} go on`,
    );
  }

  private rejoinIfLevel(): void {
    const { catchUp } = this;
    const { state, monitor } = this.route.runtime;
    if (!catchUp?.complete || catchUp.polling || this.main.failures().length > 0) return;
    const { source, exporter } = this.route;
    const tables = tablesFor(source.config, exporter.signals);
    const isPolled = ({ node, table }: StreamKey) =>
      tables.some(({ name }) => name === table) &&
      (source.nodes.find(({ id }) => id === node)?.tables.has(table) ?? this.tracker.presence().has(node));
    if (!haveDrawnLevel(state, this.subject, catchUp.signal, isPolled)) return;
    for (const pipeline of this.pipelines()) pipeline.close();
    rejoinStreams(state, this.subject, catchUp.signal);
    this.arrange(undefined);
    monitor.log.info(this.subject, `${catchUp.signal} have caught up`);
  }

  /** Makes the pipelines for signals that go together, or of which `behind` has catch-up streams. */
  private arrange(behind: RowSignal | undefined): void {
    const { route } = this;
    this.main = new SignalPipeline(
      route,
      route.exporter.signals.filter((signal) => signal !== behind),
    );
    this.catchUp = behind && { signal: behind, pipeline: new SignalPipeline(route, [behind], true), complete: false };
  }

  private pipelines(): SignalPipeline[] {
    return this.catchUp ? [this.main, this.catchUp.pipeline] : [this.main];
  }

  /** Returns whether the node has any table to read. */
  private noticeMissingTables(node: Node): boolean {
    const { source, exporter, runtime } = this.route;
    const { monitor } = runtime;
    const tables = tablesFor(source.config, exporter.signals);
    for (const table of tables) {
      const subject = { source: source.name, node: node.id, table: table.name };
      const advice = missingTableAdvice(table, node);
      if (advice) monitor.notice(subject, 'warn', advice, !node.tables.has(table.name));
      for (const copy of node.tables.get(table.name)?.ungranted ?? [])
        monitor.notice(subject, 'warn', ungrantedCopyAdvice(copy, node));
    }
    const subject = { ...this.subject, node: node.id };
    const hasNone = readsNothing(node, tables);
    if (hasNone) monitor.fail(subject, NOTHING_TO_READ);
    else monitor.recover(subject);
    return !hasNone;
  }
}
