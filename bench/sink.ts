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

/** The trace ids of the query records in a request. Each row has one of its own. */
function traceIdsOf(signal: string, json: boolean, body: Buffer): string[] {
  if (json) {
    const [group] = Object.values<any>(JSON.parse(body.toString()));
    return group
      .flatMap((each) => (each.scopeSpans ?? each.scopeLogs).flatMap((scope) => scope.spans ?? scope.logRecords))
      .map(({ traceId }) => traceId);
  }
  const records = fieldsOf(body, 1)
    .flatMap((resource) => fieldsOf(resource, 2))
    .flatMap((scope) => fieldsOf(scope, 2)) as Buffer[];
  return records
    .filter((record) => record.includes(QUERY_MARK))
    .map((record) => (fieldsOf(record, signal === 'traces' ? 1 : 9)[0] as Buffer).toString('hex'));
}

/** An OTLP receiver that only stores requests, and reads them after the clock has stopped. */
export class Sink {
  url = '';
  down = false;
  private requests: { signal: string; json: boolean; body: Buffer; at: number }[] = [];
  private readonly server = http.createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (this.down || !body) return void response.writeHead(503).end();
    const json = request.headers['content-type'] === 'application/json';
    this.requests.push({ signal: request.url!.slice('/v1/'.length), json, body, at: Date.now() });
    response.end(json ? '{}' : '');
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

  /** Throws unless `rows` distinct rows arrived `times` times as spans and as logs. Returns when each span request came, with its size. */
  expect(rows: number, times = 1): { at: number; rows: number }[] {
    const arrivals: { at: number; rows: number }[] = [];
    for (const signal of ['traces', 'logs']) {
      const distinct = new Set<number>();
      let total = 0;
      for (const { json, body, at } of this.requests.filter((request) => request.signal === signal)) {
        const ids = traceIdsOf(signal, json, gunzipSync(body));
        for (const id of ids) distinct.add(Number.parseInt(id.slice(0, 13), 16));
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
