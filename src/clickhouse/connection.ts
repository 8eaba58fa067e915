import type { Readable } from 'node:stream';
import type { SourceConfig } from '../config/schema.js';
import { messageOf } from '../errors.js';
import { Asleep, CODES, hasCode, SourceError } from './errors.js';
import { parseRows, type RawRow } from './parse-rows.js';
import { literal } from './sql.js';
import type { Transport } from './transport.js';

export interface Chunk {
  rows: RawRow[];
  bytes: number;
}

/** Runs a statement on whichever node the URL leads to or, with `cluster`, on every replica. */
export class Connection {
  private skipDeadReplicas: 'untried' | 'on' | 'forbidden' = 'untried';
  private readonly inFlight = new Set<AbortController>();
  closed = false;

  constructor(
    readonly transport: Transport,
    private readonly config: Pick<SourceConfig, 'cluster' | 'timeout' | 'username' | 'url'>,
  ) {}

  async *onNodes(sql: string, width: number): AsyncGenerator<Chunk> {
    const { cluster } = this.config;
    if (cluster === undefined) return yield* this.local(sql, width);
    const settings = this.skipDeadReplicas === 'on' ? ' SETTINGS skip_unavailable_shards = 1' : '';
    yield* this.local(`SELECT * FROM clusterAllReplicas(${literal(cluster)}, view(${sql}))${settings}`, width);
  }

  /** For small answers. Where a dead replica fails the read, asks the server to skip it if the user may. */
  async allFromNodes(sql: string, width: number): Promise<RawRow[]> {
    try {
      return await allRows(this.onNodes(sql, width));
    } catch (error) {
      if (this.skipDeadReplicas === 'on' && hasCode(error, CODES.settingForbidden)) this.skipDeadReplicas = 'forbidden';
      else if (this.config.cluster === undefined || !hasCode(error, CODES.deadReplica)) throw error;
      else if (this.skipDeadReplicas === 'untried') this.skipDeadReplicas = 'on';
      else if (this.skipDeadReplicas === 'on') throw error;
      else {
        throw new SourceError(
          `a replica is down, which stops the whole cluster read. To let the others go on, ${this.config.url === undefined ? 'set `url` and use the login that `chtail grants` prints' : `add skip_unavailable_shards = 1 to the profile of user ${this.config.username}`}. ${error.message}`,
          error.code,
        );
      }
      return this.allFromNodes(sql, width);
    }
  }

  async *local(sql: string, width: number): AsyncGenerator<Chunk> {
    if (this.closed) throw new SourceError('stopped');
    const request = new AbortController();
    this.inFlight.add(request);
    let body: Readable | undefined;
    request.signal.addEventListener('abort', () => body?.destroy(new Error('aborted')));

    // Only the server's silence is timed, not the time that the caller takes over the rows.
    let timedOut = false;
    const timed = async <T>(waiting: Promise<T>): Promise<T> => {
      const timer = setTimeout(() => ((timedOut = true), request.abort()), this.config.timeout);
      return waiting.finally(() => clearTimeout(timer));
    };
    try {
      body = await timed(this.transport.request(sql, request.signal));
      const source = body[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
      yield* parseRows({ [Symbol.asyncIterator]: () => ({ next: () => timed(source.next()) }) }, width);
    } catch (error) {
      const { address } = this.transport;
      if (timedOut) {
        const message = `${address} was silent for ${this.config.timeout / 1000} s. Check its load, or raise \`timeout\`.`;
        throw Object.assign(new SourceError(message), { silent: true });
      }
      if (error instanceof SourceError || error instanceof Asleep) throw error;
      throw new SourceError(`the answer from ${address} was cut off: ${messageOf(error)}.`);
    } finally {
      this.inFlight.delete(request);
      body?.destroy();
    }
  }

  close(): void {
    this.closed = true;
    for (const request of this.inFlight) request.abort();
    this.transport.close();
  }
}

export async function allRows(chunks: AsyncIterable<Chunk>): Promise<RawRow[]> {
  const rows: RawRow[][] = [];
  for await (const chunk of chunks) rows.push(chunk.rows);
  return rows.flat();
}
