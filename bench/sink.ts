import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import protobuf from 'protobufjs';
import { listen } from '../test/support/wait.js';

/** The contents of each occurrence of a length-delimited field. */
function fieldsOf(message: Uint8Array, field: number): Uint8Array[] {
  const found: Uint8Array[] = [];
  for (const reader = protobuf.Reader.create(message); reader.pos < reader.len;) {
    const tag = reader.uint32();
    if (tag === field * 8 + 2) found.push(reader.bytes());
    else reader.skipType(tag & 7);
  }
  return found;
}

const QUERY_MARK = 'clickhouse.query_type';
/** Field numbers. A log that belongs to a query has its span's id, and a span has it as its parent. */
const TRACE_ID = { traces: 1, logs: 9 };
const QUERY_SPAN_ID = { traces: 4, logs: 10 };

/** The encoded spans or logs of a request in which `mark` occurs. */
function recordsOf(gzipped: Buffer, mark: string): Buffer[] {
  const records = fieldsOf(gunzipSync(gzipped), 1)
    .flatMap((resource) => fieldsOf(resource, 2))
    .flatMap((scope) => fieldsOf(scope, 2)) as Buffer[];
  return records.filter((record) => record.includes(mark));
}

/** 52 bits of a trace id. Each query has one of its own. */
const traceOf = (signal: string, record: Buffer) =>
  Number.parseInt((fieldsOf(record, TRACE_ID[signal])[0] as Buffer).toString('hex', 0, 7).slice(1), 16);

/** An OTLP receiver that only stores requests, and reads them after the clock has stopped. */
export class Sink {
  url = '';
  down = false;
  /** How long an answer takes. */
  delayMs = 0;
  private requests: { signal: string; body: Buffer; at: number }[] = [];
  private readonly server = http.createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (this.down || !body) return void response.writeHead(503).end();
    this.requests.push({ signal: request.url!.slice('/v1/'.length), body, at: Date.now() });
    if (this.delayMs > 0) setTimeout(() => response.end(), this.delayMs);
    else response.end();
  });

  static async start(): Promise<Sink> {
    const sink = new Sink();
    sink.url = `http://127.0.0.1:${await listen(sink.server)}`;
    sink.server.unref();
    return sink;
  }

  get lastRowsAt(): number {
    return this.requests.findLast(({ signal }) => signal === 'traces')?.at ?? 0;
  }

  /** Throws unless `rows` records with `mark` arrived, each in the span of a different query. */
  expectInQueries(signal: string, mark: string, rows: number): void {
    const traces = this.requests
      .filter((request) => request.signal === signal)
      .flatMap(({ body }) =>
        recordsOf(body, mark)
          .filter((record) => fieldsOf(record, QUERY_SPAN_ID[signal]).length > 0)
          .map((record) => traceOf(signal, record)),
      );
    const distinct = new Set(traces).size;
    if (traces.length !== rows || distinct !== rows)
      throw new Error(`${mark}: expected ${rows} in their queries, got ${distinct} distinct of ${traces.length}`);
  }

  /** Throws unless `rows` distinct rows arrived `times` times as spans and as logs. Returns when each span request came, with its size. */
  expect(rows: number, times = 1): { at: number; rows: number }[] {
    const arrivals: { at: number; rows: number }[] = [];
    for (const signal of ['traces', 'logs']) {
      const distinct = new Set<number>();
      let total = 0;
      for (const { body, at } of this.requests.filter((request) => request.signal === signal)) {
        const ids = recordsOf(body, QUERY_MARK).map((record) => traceOf(signal, record));
        for (const id of ids) distinct.add(id);
        total += ids.length;
        if (signal === 'traces') arrivals.push({ at, rows: ids.length });
      }
      if (distinct.size !== rows || total !== rows * times)
        throw new Error(`${signal}: expected ${rows} rows ${times} times, got ${distinct.size} distinct of ${total}`);
    }
    this.requests = [];
    return arrivals;
  }
}
