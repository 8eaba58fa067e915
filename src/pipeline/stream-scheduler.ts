import { Asleep, SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { messageOf, StateError } from '../errors.js';
import type { Subject } from '../internal-events/monitor.js';
import type { StoredStream } from '../state/stream.js';
import type { TableRead } from '../tables/table.js';
import type { PlannedRange } from '../tail/ranges.js';
import { ShortRead } from '../tail/tailer.js';
import type { Sink, Stamped } from '../tail/types.js';
import { markOrigin, openStream } from '../source/stream-start.js';
import { DestinationError } from '../export/retry-sender.js';
import { MAX_BACKOFF_MS, type Runtime } from './runtime.js';
import type { Source } from '../source/source.js';
import { StreamPoller } from './stream-poller.js';
import type { BacklogLimiter } from './backlog-limiter.js';

/** A read this small needs no turn. */
const SMALL_READ_ROWS = 1000;

/** What a scheduler's rows are for. */
export interface Consumer<Row> {
  name: string;
  tables: readonly TableRead<Row>[];
  sink(node: Node, table: TableRead<Row>, stream: StoredStream): Sink<Row & Stamped>;
  limiter: BacklogLimiter;
}

interface Tracked<Row> {
  stream: StreamPoller<Row>;
  failures: number;
  notBefore: number;
}

interface Work<Row> {
  tracked: Tracked<Row>;
  steps: AsyncGenerator<PlannedRange, void>;
  next?: PlannedRange;
}

/** All streams from one source to one consumer, served oldest first. A stream that cannot be read holds only itself. */
export class StreamScheduler<Row> {
  private ownProgressAt = Date.now();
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
    return [...this.tracked.values()].map(({ stream }) => stream);
  }

  streamOf(node: Node, table: string): StreamPoller<Row> | undefined {
    return this.tracked.get(`${node.id} ${table}`)?.stream;
  }

  forgetNode(node: string): void {
    for (const [key, { stream }] of this.tracked) if (stream.stored.key.node === node) this.tracked.delete(key);
  }

  /** Fixes where each table's first run starts. It comes before the first contact, so that an outage then loses nothing. */
  markOrigins(): void {
    for (const table of this.consumer.tables)
      markOrigin(this.runtime.state, this.source.config, this.consumer.name, table.name);
  }

  /** Returns the nodes on which some stream could not be read. Throws when the consumer takes nothing. */
  async poll(nodes: readonly Node[]): Promise<Set<string>> {
    const failed = new Set<string>();
    const queue: Work<Row>[] = [];
    const step = async (work: Work<Row>) => {
      this.runtime.stopping.throwIfAborted();
      const large = (work.next?.buckets.reduce((sum, { rows }) => sum + rows, 0) ?? 0) > SMALL_READ_ROWS;
      const advance = () => work.steps.next();
      try {
        const result = await (large ? this.inTurn(advance) : advance());
        if (result.done) this.succeeded(work.tracked);
        else queue.push({ ...work, next: result.value });
      } catch (error) {
        this.failed(work.tracked, error);
        failed.add(work.tracked.stream.stored.key.node);
      }
    };

    const begin = async (node: Node, table: TableRead<Row>) => {
      const tracked = this.track(node, table);
      if (Date.now() < tracked.notBefore) return void failed.add(node.id);
      const sink = this.watching(this.consumer.sink(node, table, tracked.stream.stored));
      await step({ tracked, steps: tracked.stream.poll(node, sink, tracked.failures) });
    };

    for (const node of nodes) {
      // At once, so that their probes share a statement. A first step reads no rows.
      const begun = this.consumer.tables.filter(({ name }) => node.tables.has(name)).map((table) => begin(node, table));
      await Promise.allSettled(begun);
      await Promise.all(begun);
    }
    while (queue.length > 0) await step(queue.sort((a, b) => b.next!.from - a.next!.from).pop()!);
    return failed;
  }

  private inTurn<Result>(read: () => Promise<Result>): Promise<Result> {
    this.waitingForTurn = true;
    return this.consumer.limiter.take(() => {
      this.ownProgressAt = this.progressAt;
      this.waitingForTurn = false;
      return read();
    });
  }

  private watching(sink: Sink<Row & Stamped>): Sink<Row & Stamped> {
    return async (rows) => {
      const delivery = await sink(rows);
      if (delivery.statuses.some((status) => status !== 'deferred'))
        this.ownProgressAt = this.consumer.limiter.progressAt = Date.now();
      return delivery;
    };
  }

  private succeeded(tracked: Tracked<Row>): void {
    tracked.failures = 0;
    this.runtime.monitor.recover(tracked.stream.stored.key);
  }

  private failed(tracked: Tracked<Row>, error: unknown): void {
    const { monitor, stopping, once } = this.runtime;
    if (error instanceof StateError || error instanceof DestinationError || error instanceof Asleep) throw error;
    stopping.throwIfAborted();
    const subject: Subject = tracked.stream.stored.key;
    monitor.count('retries', subject);
    // A table that is renamed or truncated between the count and the read is an ordinary event, once.
    if (++tracked.failures === 1 && error instanceof ShortRead) return;
    const expected = error instanceof SourceError || error instanceof ShortRead;
    if (!expected) monitor.log.debug({ ...subject, err: error }, 'unexpected error');
    monitor.fail(subject, `cannot read system.${subject.table}: ${messageOf(error)}`);
    const backoffMs = Math.min(
      MAX_BACKOFF_MS,
      this.source.config.poll_interval * Math.min(10, 2 ** (tracked.failures - 2)),
    );
    if (!once) tracked.notBefore = Date.now() + backoffMs * (0.5 + Math.random() / 2);
  }

  private track(node: Node, table: TableRead<Row>): Tracked<Row> {
    const id = `${node.id} ${table.name}`;
    if (!this.tracked.has(id)) {
      const { state, monitor } = this.runtime;
      const stored = openStream(state, this.source.config, this.consumer.name, node, table.name)!;
      this.tracked.set(id, {
        stream: new StreamPoller(stored, table, this.source, monitor),
        failures: 0,
        notBefore: 0,
      });
    }
    return this.tracked.get(id)!;
  }
}
