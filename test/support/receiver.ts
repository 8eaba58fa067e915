import http from 'node:http';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import {
  decodeProtobuf,
  flatten,
  type Received,
  type ReceivedLog,
  type ReceivedPoint,
  type ReceivedSpan,
} from './otlp.js';
import { listen } from './wait.js';

export interface ReceivedRequest extends Received {
  path: string;
  signal: string;
  headers: http.IncomingHttpHeaders;
  /** After decompression. */
  body: Buffer;
  at: number;
}

export interface Answer {
  /** `cut` closes the connection without an answer. */
  status: number | 'cut';
  body?: string | Buffer;
  headers?: Record<string, string>;
  /** What is stored. By default all on a 2xx, and nothing otherwise. */
  store?: Partial<Received>;
}

/** An OTLP/HTTP receiver on loopback that keeps what it accepts. */
export class Receiver implements Received {
  spans: ReceivedSpan[] = [];
  logs: ReceivedLog[] = [];
  points: ReceivedPoint[] = [];
  requests: ReceivedRequest[] = [];
  url = '';
  /** Returning nothing accepts the request. */
  answer: (request: ReceivedRequest) => Answer | undefined | Promise<Answer | undefined> = () => undefined;
  keepsRequests = true;
  private server!: http.Server;

  static async start(options: { tls?: https.ServerOptions; port?: number } = {}): Promise<Receiver> {
    const receiver = new Receiver();
    const handle: http.RequestListener = (request, response) =>
      void receiver.handle(request, response).catch(() => response.destroy());
    receiver.server = options.tls ? https.createServer(options.tls, handle) : http.createServer(handle);
    receiver.url = `${options.tls ? 'https' : 'http'}://127.0.0.1:${await listen(receiver.server, options.port)}`;
    return receiver;
  }

  /** The query ids that start with `prefix`, sorted, once for each query span or log that arrived. */
  ids(kind: 'spans' | 'logs', prefix: string): string[] {
    const records = kind === 'spans' ? this.spans : this.logs.filter(({ event }) => event === 'clickhouse.query');
    const queries = records.filter(({ attributes }) => 'clickhouse.query_type' in attributes);
    return queries
      .map(({ attributes }) => attributes['clickhouse.query_id'])
      .filter((id) => id.startsWith(prefix))
      .sort();
  }

  querySpan(id: string): ReceivedSpan {
    return this.spans.find(
      ({ attributes }) => attributes['clickhouse.query_id'] === id && 'clickhouse.query_type' in attributes,
    )!;
  }

  async stop(): Promise<void> {
    this.server.closeAllConnections();
    await new Promise((resolve) => this.server.close(resolve));
  }

  private async handle(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    const raw = await buffer(request);
    const body = request.headers['content-encoding'] === 'gzip' ? gunzipSync(raw) : raw;
    const signal = /\/v1\/(traces|logs|metrics)$/.exec(request.url!)?.[1];
    if (!signal) return void response.writeHead(404).end();
    const json = request.headers['content-type'] === 'application/json';
    const records = flatten(json ? JSON.parse(body.toString()) : decodeProtobuf(signal, body));
    const received = { ...records, path: request.url!, signal, headers: request.headers, body, at: Date.now() };
    if (this.keepsRequests) this.requests.push(received);

    const answer = (await this.answer(received)) ?? { status: 200 };
    const stored = answer.store ?? (answer.status !== 'cut' && answer.status < 250 ? records : {});
    for (const kind of ['spans', 'logs', 'points'] as const)
      for (const record of stored[kind] ?? []) this[kind].push(record as never);
    if (answer.status === 'cut') response.destroy();
    else
      response
        .writeHead(answer.status, { 'content-type': request.headers['content-type']!, ...answer.headers })
        .end(answer.body ?? (json ? '{}' : ''));
  }
}
