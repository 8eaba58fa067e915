import { addAbortSignal, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import {
  ClickHouseError,
  ClickHouseLogLevel,
  createClient,
  parseError,
  type ClickHouseClient,
  type ClickHouseSettings,
} from '@clickhouse/client';
import { OWN_HEADERS, ownQueryId, sign } from '../../clickhouse/own.js';
import { deadline } from '../../net/abort.js';
import { createAgent, isLoopback } from '../../net/agent.js';
import { throwIfProxyAnswered } from '../../net/explain.js';
import { VERSION } from '../../version.js';
import type { ClickHouseConfig } from './config.js';
import { ForeignAnswer } from './failure.js';

export interface StatementOptions {
  queryId?: string;
  settings?: ClickHouseSettings;
  /** The rows of an INSERT. */
  data?: string;
}

/**
 * Sends signed statements. All go through the client's `exec`, because its `query` and `insert` add to the text,
 * which would break the signature.
 */
export class WriterConnection {
  private readonly client: ClickHouseClient;
  private readonly url: string;
  private readonly timeoutMs: number;

  constructor({ url, username, password, tls, timeout }: ClickHouseConfig) {
    const { origin, pathname, hostname } = new URL(url);
    this.url = url;
    this.timeoutMs = Math.ceil(timeout);
    this.client = createClient({
      // The client would take a path in `url` for the name of a database.
      url: origin,
      pathname,
      username,
      password,
      application: `chtail/${VERSION}`,
      http_headers: OWN_HEADERS,
      http_agent: createAgent(url, tls, { keepAlive: true }),
      request_timeout: this.timeoutMs,
      compression: { request: !isLoopback(hostname) && { codec: 'gzip', level: 1 } },
      // Holds the answer back until the statement ends, so that no error can follow status 200.
      clickhouse_settings: { wait_end_of_query: 1 },
      log: { level: ClickHouseLogLevel.OFF },
    });
  }

  async run(statement: string, { queryId = ownQueryId(), settings, data }: StatementOptions = {}): Promise<string> {
    // The client's own timeout covers neither a proxy's handshake nor a server that trickles.
    const signal = deadline(this.timeoutMs);
    const rethrow = (error: unknown): never => {
      throw signal.aborted ? signal.reason : error;
    };
    const answer = await this.client
      .exec({
        query: sign(statement),
        query_id: queryId,
        clickhouse_settings: settings,
        abort_signal: signal,
        ignore_error_response: true,
        ...(data !== undefined && { values: Readable.from([Buffer.from(data)], { objectMode: false }) }),
      })
      .catch(rethrow);
    const body = await text(addAbortSignal(signal, answer.stream)).catch(rethrow);
    const { http_status_code: status = 0, response_headers: headers } = answer;
    if (status === 200 && headers['x-clickhouse-query-id'] && !headers['x-clickhouse-exception-code']) return body;
    const error = parseError(body);
    if (!(error instanceof ClickHouseError)) throwIfProxyAnswered(this.url, status, headers);
    throw error instanceof ClickHouseError ? error : new ForeignAnswer(status);
  }

  async select<Row extends unknown[]>(statement: string): Promise<Row[]> {
    const lines = (await this.run(`${statement} FORMAT JSONCompactEachRow`)).split('\n');
    return lines.filter(Boolean).map((line) => JSON.parse(line) as Row);
  }

  close(): Promise<void> {
    return this.client.close();
  }
}
