import { Asleep, SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { shownName } from '../clickhouse/table-key.js';
import { clock } from '../clock.js';
import { messageOf, StateError } from '../errors.js';
import { Backoff } from '../export/backoff.js';
import { describeFailure, type ExportFailure } from '../export/signal-exporter.js';
import type { Subject } from '../internal-events/monitor.js';
import { allEnded } from '../lists.js';
import type { Source } from '../source/source.js';
import { markOrigin, openStream } from '../source/stream-start.js';
import type { RowSignal } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import { neededTable, type TableRead } from '../tables/table.js';
import { rowsIn, type PlannedRange } from '../tail/ranges.js';
import { ShortRead } from '../tail/tailer.js';
import type { Pacing, Sink, Stamped } from '../tail/types.js';
import type { BacklogLimiter } from './backlog-limiter.js';
import { prefetchSmallReads, type Prefetched } from './prefetch.js';
import { backoffStepMs, type Runtime } from './runtime.js';
import { StreamPoller } from './stream-poller.js';

/** A read this small does not wait for the backlog limiter. */
const SMALL_READ_ROWS = 1000;
/** How far other streams may go ahead of one whose records may be what holds a signal. It is well inside the hour that Loki allows. */
const SUSPECT_YIELDS_SECONDS = 1800;

/** What a scheduler's rows are for. */
export interface Consumer<Row> {
  name: string;
  tables: readonly TableRead<Row>[];
  sink(node: Node, table: TableRead<Row>, stream: StoredStream): Sink<Row & Stamped, ExportFailure>;
  /** Sees the prefetched rows of all streams before any goes to its sink, so that its lookups can share a statement. */
  prepare?(prefetched: Prefetched<Row>[]): Promise<void>;
  limiter: BacklogLimiter;
  pacing?(table: TableRead<Row>): Pacing;
  /** Whether the table's rows could go nowhere for now, so that reading them would be wasted. */
  isHeld?(table: TableRead<Row>): boolean;
  /** The signal whose catch-up stream is to be read for this table, in place of its ordinary stream. */
  catchUpSignal?(table: TableRead<Row>): RowSignal | undefined;
}

interface Tracked<Row> {
  poller: StreamPoller<Row>;
  table: TableRead<Row>;
  subject: Subject;
  backoff: Backoff;
  /** Where its cursor was at its last failure, or else when it was opened. */
  cursorUs: number;
  /** How many polls in a row could not read the table. */
  readFailures: number;
  /** Its last request is what held the signal, and its records may have been the cause. */
  isSuspect?: boolean | undefined;
  /** Set while the stream is held by its own records. */
  failure?: ExportFailure | undefined;
}

interface Work<Row> {
  node: Node;
  tracked: Tracked<Row>;
  startedAt: number;
  steps: AsyncGenerator<PlannedRange, ExportFailure | undefined>;
  next?: PlannedRange;
}

/** Polls the streams from one source to one consumer, oldest rows first. A stream that fails holds only itself. */
export class StreamScheduler<Row> {
  private ownProgressAt = clock.now();
  private waitingForTurn = false;
  private readonly tracked = new Map<string, Tracked<Row>>();

  constructor(
    private readonly source: Source,
    private readonly consumer: Consumer<Row>,
    private readonly runtime: Runtime,
  ) {}

  /** When rows last got through: its own, or those of the readers that it waits behind. */
  get progressAt(): number {
    return Math.max(this.ownProgressAt, this.waitingForTurn ? this.consumer.limiter.progressAt : 0);
  }

  streams(): StreamPoller<Row>[] {
    return [...this.tracked.values()].map(({ poller }) => poller);
  }

  streamOf(node: Node, table: string): StreamPoller<Row> | undefined {
    return this.tracked.get(`${node.id} ${table}`)?.poller;
  }

  /** The streams that are failing on their own, with the destination's answer where that was the cause. */
  failing(): Pick<Tracked<Row>, 'backoff' | 'failure' | 'subject'>[] {
    return [...this.tracked.values()].filter(({ backoff }) => backoff.failures > 0);
  }

  forgetNode(node: string): void {
    for (const [key, { subject }] of this.tracked) if (subject.node === node) this.tracked.delete(key);
  }

  /** Fixes where each table's first run starts. It comes before the first contact, so that an outage then loses nothing. */
  markOrigins(): void {
    for (const table of this.consumer.tables)
      markOrigin(this.runtime.state, this.source, this.consumer.name, table.name);
  }

  /** Returns the nodes on which some stream was not read to its end. */
  async poll(nodes: readonly Node[]): Promise<Set<string>> {
    this.withdrawAbsent(nodes);
    const unfinished = new Set<string>();
    const queue: Work<Row>[] = [];
    const step = async (work: Work<Row>) => {
      const next = await this.step(work);
      if (next === 'unfinished') unfinished.add(work.tracked.subject.node!);
      else if (next !== 'done') queue.push({ ...work, next });
    };
    const begin = async (node: Node, table: TableRead<Row>) => {
      const tracked = this.track(node, table);
      if (tracked.backoff.isWaiting) return void unfinished.add(node.id);
      const sink = this.watching(this.consumer.sink(node, table, tracked.poller.stored));
      const steps = tracked.poller.poll(node, sink, tracked.readFailures, this.consumer.pacing?.(table));
      await step({ node, tracked, startedAt: clock.now(), steps });
    };

    // All streams begin together, so that their counts share a statement. A first step reads no rows.
    const begun = nodes.flatMap((node) =>
      this.consumer.tables.filter(({ name }) => node.tables.has(name)).map((table) => begin(node, table)),
    );
    await allEnded(begun);
    // A stream that could not be read is left to its turn, so that the others do not wait for it to fail again.
    const planned = queue
      .filter(({ tracked }) => tracked.readFailures === 0)
      .map(({ node, tracked: { table, poller }, next }) => ({ node, table, poller, range: next! }));
    const prefetched = await prefetchSmallReads(planned, this.source.config);
    await this.consumer.prepare?.(prefetched);

    const placeOf = ({ next, tracked }: Work<Row>) => next!.from + (tracked.isSuspect ? SUSPECT_YIELDS_SECONDS : 0);
    while (queue.length > 0) await step(queue.sort((a, b) => placeOf(b) - placeOf(a)).pop()!);
    return unfinished;
  }

  /** A stream whose node or table has gone is not polled, so nothing else would end its problem. The absence has its own message. */
  private withdrawAbsent(nodes: readonly Node[]): void {
    for (const tracked of this.tracked.values()) {
      const { subject, backoff, table } = tracked;
      if (backoff.failures === 0 || nodes.some(({ id, tables }) => id === subject.node && tables.has(table.name)))
        continue;
      backoff.reset();
      tracked.failure = undefined;
      this.runtime.monitor.withdraw(subject);
    }
  }

  /** Takes a stream's poll one read further. Returns the read that comes next, or how the poll ended. */
  private async step({ tracked, steps, next, startedAt }: Work<Row>): Promise<PlannedRange | 'done' | 'unfinished'> {
    const { stopping } = this.runtime;
    stopping.throwIfAborted();
    if (this.consumer.isHeld?.(tracked.table)) return 'unfinished';
    const large = next !== undefined && rowsIn(next) > SMALL_READ_ROWS;
    try {
      const result = await (large ? this.inTurn(() => steps.next()) : steps.next());
      if (next) tracked.isSuspect = result.done && result.value?.holds === 'signal' && result.value.mayBeRecords;
      if (!result.done) return result.value;
      stopping.throwIfAborted();
      this.ended(tracked, result.value, startedAt);
      return result.value ? 'unfinished' : 'done';
    } catch (error) {
      if (error instanceof StateError || error instanceof Asleep) throw error;
      stopping.throwIfAborted();
      this.readFailed(tracked, error, startedAt);
      return 'unfinished';
    }
  }

  private inTurn<Result>(read: () => Promise<Result>): Promise<Result> {
    this.waitingForTurn = true;
    return this.consumer.limiter.take(() => {
      this.ownProgressAt = this.progressAt;
      this.waitingForTurn = false;
      return read();
    });
  }

  private watching(sink: Sink<Row & Stamped, ExportFailure>): Sink<Row & Stamped, ExportFailure> {
    return async (rows) => {
      const delivery = await sink(rows);
      if (delivery.statuses.some((status) => status !== 'deferred'))
        this.ownProgressAt = this.consumer.limiter.progressAt = clock.now();
      return delivery;
    };
  }

  /** A stream whose cursor has moved since its last failure is not stuck, so its failures are counted anew. */
  private backOff(tracked: Tracked<Row>, startedAt: number, needsFix?: boolean): void {
    const { cursorUs } = tracked.poller.stored.ledger.position;
    const hasMoved = cursorUs !== tracked.cursorUs;
    if (hasMoved) tracked.backoff.reset();
    tracked.cursorUs = cursorUs;
    tracked.backoff.fail({ startedAt: hasMoved ? clock.now() : startedAt, needsFix });
  }

  /** A failure of a whole signal is not the stream's: the signal's exporter reports it and backs off. */
  private ended(tracked: Tracked<Row>, failure: ExportFailure | undefined, startedAt: number): void {
    const { monitor } = this.runtime;
    tracked.readFailures = 0;
    tracked.failure = failure?.holds === 'stream' ? failure : undefined;
    if (!tracked.failure) {
      tracked.backoff.reset();
      return monitor.recover(tracked.subject);
    }
    this.backOff(tracked, startedAt, tracked.failure.needsFix);
    // Once is ordinary: a refused record is told from a refusing backend only by sending it again.
    if (tracked.backoff.failures > 1) monitor.fail(tracked.subject, describeFailure(tracked.subject, tracked.failure));
  }

  private readFailed(tracked: Tracked<Row>, error: unknown, startedAt: number): void {
    const { monitor } = this.runtime;
    const { subject } = tracked;
    monitor.count('retries', subject);
    tracked.failure = undefined;
    this.backOff(tracked, startedAt);
    // A table that is renamed or truncated between the count and the read is an ordinary event, once.
    if (++tracked.readFailures === 1 && error instanceof ShortRead) return;
    const expected = error instanceof SourceError || error instanceof ShortRead;
    if (!expected) monitor.log.debug({ ...subject, err: error }, 'unexpected error');
    monitor.fail(subject, `cannot read ${shownName(neededTable(tracked.table))}: ${messageOf(error)}`);
  }

  private track(node: Node, table: TableRead<Row>): Tracked<Row> {
    const id = `${node.id} ${table.name}`;
    if (!this.tracked.has(id)) {
      const { source, consumer, runtime } = this;
      const signal = consumer.catchUpSignal?.(table);
      const stored = openStream(runtime.state, source, { destination: consumer.name, node, table, signal })!;
      this.tracked.set(id, {
        poller: new StreamPoller(stored, table, source, runtime.monitor),
        table,
        subject: { ...stored.key, ...(signal && { signal }) },
        backoff: new Backoff(backoffStepMs(runtime, source.config.poll_interval)),
        cursorUs: stored.ledger.position.cursorUs,
        readFailures: 0,
      });
    }
    return this.tracked.get(id)!;
  }
}
