import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { IS_SIGNED, isOwnQueryId } from '../../src/clickhouse/own.js';
import { identifier } from '../../src/clickhouse/sql.js';
import type { ClickHouseConfig } from '../../src/destinations/clickhouse/config.js';
import { createClickHouseDestination } from '../../src/destinations/clickhouse/index.js';
import type { Destination } from '../../src/destinations/destination.js';
import type { Batch } from '../../src/signals/records.js';
import { Chtail, sourceOf } from '../support/agent.js';
import { ClickHouse, READER } from '../support/clickhouse.js';
import { AWKWARD_TEXT, everySignal, logs, range, spans, START_US, traceIdOf } from '../support/sample-batches.js';
import { httpServer } from '../support/proxy.js';
import { eventually, freePort } from '../support/wait.js';

const TABLES = ['otel_traces', 'otel_logs', 'otel_metrics_gauge', 'otel_metrics_sum', 'otel_metrics_histogram'];
const HOUR_MS = 3_600_000;
const ACCEPTED = { kind: 'accepted' };

let server: ClickHouse;

beforeAll(async () => {
  server = await ClickHouse.start({
    timeZone: 'Asia/Kathmandu',
    users: {
      // A profile under which a plain INSERT is acknowledged long before it is stored.
      writer: {
        password: 'writer-secret',
        settings: {
          async_insert: 1,
          wait_for_async_insert: 0,
          async_insert_use_adaptive_busy_timeout: 0,
          async_insert_busy_timeout_ms: 60_000,
        },
      },
      inserter: { grants: ['GRANT INSERT ON granted.*'] },
      minimal: {
        grants: [
          'GRANT SELECT, INSERT, CREATE DATABASE, CREATE TABLE, CREATE VIEW ON minimal.*',
          'GRANT TABLE ENGINE ON MergeTree',
        ],
      },
    },
  });
});
afterAll(() => server.stop());

function open(database: string, changes: Partial<ClickHouseConfig> = {}): Destination {
  const destination = createClickHouseDestination({
    type: 'clickhouse',
    name: 'warehouse',
    url: server.url,
    username: 'writer',
    password: 'writer-secret',
    database,
    ttl: 72 * HOUR_MS,
    signals: ['traces', 'logs', 'metrics'],
    temporality: 'cumulative',
    tls: {},
    timeout: 30_000,
    ...changes,
  });
  onTestFinished(() => destination.close());
  return destination;
}

async function deliver(destination: Destination, ...batches: Batch[]): Promise<void> {
  for (const batch of batches) expect(await destination.send(batch)).toEqual(ACCEPTED);
}

const count = async (table: string) => Number(await server.quietly(`SELECT count() FROM ${table}`));
const counts = (database: string) => Promise.all(TABLES.map((table) => count(`${identifier(database)}.${table}`)));

async function createTables(database: string, tables: Record<string, string>): Promise<void> {
  await server.quietly(`CREATE DATABASE ${database}`);
  for (const [name, rest] of Object.entries(tables)) await server.quietly(`CREATE TABLE ${database}.${name} ${rest}`);
}

/** A relay to the server that passes the first INSERT on, waits for `hangUpAfter`, and then drops the connection. */
async function losingFirstAnswer(hangUpAfter = (answer: Promise<unknown>) => answer): Promise<string> {
  let lost = false;
  return httpServer(async (request, response) => {
    const body = await buffer(request);
    const headers = { authorization: request.headers.authorization! };
    const pending = fetch(server.url + request.url, { method: 'POST', body, headers });
    if (!lost && request.url!.includes('INSERT')) {
      lost = true;
      await hangUpAfter(pending);
      response.destroy();
      return;
    }
    const answer = await pending;
    const own = [...answer.headers].filter(([name]) => name.startsWith('x-clickhouse'));
    response.writeHead(answer.status, Object.fromEntries(own)).end(await answer.text());
  });
}

describe('an empty server', () => {
  const database = "it's `odd`";
  const db = identifier(database);

  test('gets every table, and rows that are there when acknowledged', async () => {
    const destination = open(database);
    await Promise.all(everySignal(range(0, 4)).map((batch) => deliver(destination, batch)));
    expect(await counts(database)).toEqual([4, 4, 4, 4, 4]);
    expect(destination.maxAgeMs).toEqual({ traces: 72 * HOUR_MS, logs: 72 * HOUR_MS, metrics: 72 * HOUR_MS });

    const micros = 'toUnixTimestamp64Micro(Timestamp) AS us';
    const [, failed] = await server.rows(`SELECT *, ${micros} FROM ${db}.otel_traces ORDER BY SpanId`);
    expect(failed).toMatchObject({
      us: START_US,
      ParentSpanId: '0000000000000001',
      SpanKind: 'Internal',
      ServiceName: "shop's db",
      Duration: 1_500_000,
      StatusCode: 'Error',
      StatusMessage: AWKWARD_TEXT,
      'Links.SpanId': ['c'.repeat(16)],
    });
    expect(Object.entries(failed.SpanAttributes)).toEqual([
      ['cached', 'false'],
      ['clickhouse.tables', '["shop.orders","a\\"<b"]'],
      ['codes', '[1,2]'],
      ['db.query.text', AWKWARD_TEXT],
      ['ratio', '0.25'],
      ['rows', '1099511627777'],
    ]);
    const [log] = await server.rows(`SELECT Body, toUnixTimestamp(TimestampTime) AS second FROM ${db}.otel_logs`);
    expect(log).toEqual({ Body: AWKWARD_TEXT, second: Math.floor(START_US / 1e6) });
  });

  test('finds a trace by its query id', async () => {
    const queryId = traceIdOf(0).replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
    const found = await server.rows(`SELECT * FROM ${db}.trace_view(trace_id = '${queryId}') ORDER BY spanID`);
    expect(found).toMatchObject([
      { traceID: traceIdOf(0), operationName: 'SELECT shop.orders', startTime: START_US / 1000, duration: 1.5 },
      { parentSpanID: found[0].spanID, statusCode: 2, kind: 'internal' },
    ]);
    expect(found[0].serviceTags).toContainEqual({ key: 'host.name', value: 'node-1' });
    expect(await count(`${db}.otel_traces_trace_id_ts`)).toBe(2);
  });

  test('a restarted agent adds only the records that are new', async () => {
    await deliver(open(database), ...everySignal(range(1, 7)), ...everySignal(range(0, 7)));
    expect(await counts(database)).toEqual([7, 7, 7, 7, 7]);
  });

  test('what is dropped while it runs is made again', async () => {
    const destination = open(database);
    await deliver(destination, spans([7]));
    await server.quietly(`DROP TABLE ${db}.otel_traces_trace_id_ts`);
    await deliver(destination, spans([8]));
    expect(await count(`${db}.otel_traces`)).toBe(9);
    expect(await count(`(SELECT DISTINCT TraceId FROM ${db}.otel_traces_trace_id_ts)`)).toBe(5);

    await server.quietly(`DROP TABLE ${db}.otel_traces`);
    await deliver(destination, spans([10]));
    expect(await count(`${db}.otel_traces_trace_id_ts WHERE TraceId = '${traceIdOf(10)}'`)).toBe(1);

    await server.quietly(`DROP DATABASE ${db}`);
    await deliver(destination, spans([10]));
    expect(await count(`${db}.otel_traces`)).toBe(1);
  });
});

test('stores broken text, a value that is no number, and rows under a TTL of a century', async () => {
  const { resource, records } = logs([0]);
  const point = { attributes: {}, startUs: 0, timeUs: START_US, value: NaN };
  const gauge = { name: 'g', unit: '', description: '', kind: 'gauge' as const, points: [point] };
  const batches: Batch[] = [
    { signal: 'logs', resource, records: [{ ...records[0]!, body: 'half \ud83d' }] },
    { signal: 'metrics', resource, temporality: 'delta', records: [gauge] },
  ];
  await deliver(open('edges', { ttl: 100 * 365 * 24 * HOUR_MS }), ...batches, ...batches);
  expect(await server.rows('SELECT Body FROM edges.otel_logs')).toEqual([{ Body: 'half \uFFFD' }]);
  expect(await server.quietly('SELECT Value, toUInt32(StartTimeUnix) FROM edges.otel_metrics_gauge')).toBe('nan\t0');
});

test('a batch of many distinct times is looked up in full', async () => {
  await deliver(open('large'), logs(range(0, 4100)), logs(range(0, 4200)));
  expect(await count('large.otel_logs')).toBe(4200);
});

test('a distant server is reached through HTTP_PROXY, with compressed requests', async () => {
  const seen = new Set<string>();
  const proxy = await httpServer((request, response) => {
    const { host, search } = new URL(request.url!);
    seen.add(`${host} ${request.headers['content-encoding']}`);
    const onward = http.request(`${server.url}/${search}`, { method: 'POST', headers: request.headers });
    request
      .pipe(onward)
      .on('response', (answer) => answer.pipe(response.writeHead(answer.statusCode!, answer.headers)));
  });
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('no_proxy', '127.0.0.1');
  vi.stubEnv('http_proxy', proxy);
  await deliver(open('proxied', { url: 'http://warehouse.invalid:8123' }), logs([]), logs([0, 1]));
  expect(await count('proxied.otel_logs')).toBe(2);
  expect([...seen]).toEqual(['warehouse.invalid:8123 gzip']);
});

describe("the exporter's tables", () => {
  const MAP = 'Map(LowCardinality(String), String)';
  const traces = (attributes: string, extra: string, key: string) => `(
    Timestamp DateTime64(9), TraceId String, SpanId String, ParentSpanId String, SpanName LowCardinality(String),
    SpanKind LowCardinality(String), ServiceName LowCardinality(String), ResourceAttributes ${attributes},
    SpanAttributes ${attributes}, Duration Int64, StatusCode LowCardinality(String), StatusMessage String,
    Events Nested(Timestamp DateTime64(9), Name String, Attributes ${attributes}),
    Links Nested(TraceId String, SpanId String, TraceState String, Attributes ${attributes}) ${extra}
  ) ENGINE = MergeTree ORDER BY (ServiceName, SpanName, ${key})`;
  const logTable = (attributes: string, extra: string, key: string) => `(
    Timestamp DateTime64(9), TraceId String, SpanId String, TraceFlags UInt32, SeverityText LowCardinality(String),
    SeverityNumber Int32, ServiceName LowCardinality(String), Body String, ResourceAttributes ${attributes},
    LogAttributes ${attributes} ${extra}
  ) ENGINE = MergeTree ORDER BY (${key})`;
  const gauge = (time: string, extra: string) => `(
    ResourceAttributes ${MAP}, MetricName String, Attributes ${MAP}, StartTimeUnix ${time}, TimeUnix ${time},
    Value Float64 ${extra}
  ) ENGINE = MergeTree ORDER BY (MetricName, Attributes, TimeUnix) TTL toDateTime(TimeUnix) + INTERVAL 3 DAY`;

  const GENERATIONS = {
    of_2023: {
      otel_traces: traces(MAP, '', 'toUnixTimestamp(Timestamp), TraceId'),
      otel_logs: logTable(MAP, '', 'ServiceName, SeverityText, toUnixTimestamp(Timestamp), TraceId'),
      otel_metrics_gauge: gauge('DateTime64(9)', ''),
    },
    with_derived_columns: {
      otel_traces: traces(MAP, ', ScopeName String ALIAS SpanName', 'toDateTime(Timestamp)'),
      otel_logs: logTable(
        MAP,
        ', TimestampTime DateTime DEFAULT toDateTime(Timestamp), EventName String MATERIALIZED Body',
        'ServiceName, TimestampTime, Timestamp',
      ),
      otel_metrics_gauge: gauge('DateTime', ', ServiceName LowCardinality(String)'),
    },
    with_json: {
      otel_traces: traces('JSON', ', SpanAttributesKeys Array(LowCardinality(String))', 'toDateTime(Timestamp)'),
      otel_logs: logTable('JSON', ', EventName String', 'ServiceName, toDateTime(Timestamp), Timestamp'),
      otel_metrics_gauge: gauge('DateTime', ''),
    },
  };

  test.each(Object.entries(GENERATIONS))('%s are filled, each record once', async (database, tables) => {
    await createTables(database, tables);
    await deliver(open(database), ...everySignal(range(0, 3)), ...everySignal(range(1, 6)));
    expect(await counts(database)).toEqual([6, 6, 6, 6, 6]);
    expect(await server.rows(`SELECT * FROM ${database}.trace_view(trace_id = '${traceIdOf(0)}')`)).toHaveLength(2);
  });

  test('JSON attributes keep their types', async () => {
    const [row] = await server.rows('SELECT * FROM with_json.otel_traces ORDER BY SpanId');
    expect(row.SpanAttributes).toMatchObject({ cached: true, ratio: 0.25, db: { query: { text: AWKWARD_TEXT } } });
    expect(row.SpanAttributesKeys).toEqual(['cached', 'clickhouse.tables', 'codes', 'db.query.text', 'ratio', 'rows']);
  });

  test('an insert whose answer was lost is not repeated', async () => {
    await createTables('lost', { otel_logs: GENERATIONS.of_2023.otel_logs });
    const destination = open('lost', { url: await losingFirstAnswer() });
    expect(await destination.send(logs(range(0, 4)))).toMatchObject({ kind: 'retry' });
    expect(await count('lost.otel_logs')).toBe(4);
    await deliver(destination, logs(range(0, 4)), logs(range(2, 6)));
    expect(await count('lost.otel_logs')).toBe(6);
  });

  test('an insert that is still running is waited for', async () => {
    await createTables('slow', { otel_logs: logTable(MAP, ', Pause UInt8 DEFAULT sleep(2.5)', 'Timestamp') });
    const running = () => count("system.processes WHERE query_kind = 'Insert'");
    const destination = open('slow', { url: await losingFirstAnswer(() => eventually(running)) });
    expect(await destination.send(logs([0, 1]))).toMatchObject({ kind: 'retry' });
    await eventually(async () => (await destination.send(logs([0, 1]))).kind === 'accepted');
    expect(await running()).toBe(0);
    expect(await count('slow.otel_logs')).toBe(2);
  });

  test("a view that throws on one record casts suspicion on the content, and the server's own trouble does not", async () => {
    const destination = open('viewed');
    await deliver(destination, logs([0]));
    await server.quietly(
      `CREATE MATERIALIZED VIEW viewed.picky ENGINE = Null AS SELECT throwIf(SeverityNumber = 17) AS n FROM viewed.otel_logs`,
    );
    expect(await destination.send(logs([1]))).toMatchObject({ kind: 'retry', suspect: 'content' });
    await server.quietly('ALTER TABLE viewed.otel_logs MODIFY SETTING max_parts_in_total = 1');
    expect(await destination.send(logs([2]))).toEqual({
      kind: 'retry',
      message: expect.stringContaining('TOO_MANY_PARTS'),
    });
  });

  test('a table of another kind holds delivery, and a constraint refuses the batch', async () => {
    await createTables('other', {
      otel_traces: '(id UInt8) ENGINE = Memory',
      otel_logs: logTable(MAP, ", CONSTRAINT calm CHECK SeverityText = 'INFO'", 'Timestamp'),
    });
    const destination = open('other');
    expect(await destination.send(spans([0]))).toEqual({ kind: 'hold', message: expect.stringContaining('lacks') });
    expect(await destination.send(logs([0, 1]))).toMatchObject({ kind: 'refused' });
    await server.quietly('ALTER TABLE other.otel_logs MODIFY COLUMN Body UInt8');
    expect(await destination.send(logs([0]))).toEqual({ kind: 'hold', message: expect.stringContaining('columns') });
  });
});

describe('grants', () => {
  test('those that the error messages name are enough', async () => {
    await deliver(open('minimal', { username: 'minimal', password: '' }), ...everySignal([]), spans([0]));
    expect(await counts('minimal')).toEqual([1, 0, 0, 0, 0]);
    expect(await count('minimal.otel_traces_trace_id_ts')).toBe(1);
  });

  test('INSERT alone fills existing tables, with a warning, and an identical retry is dropped', async () => {
    const inserter = { username: 'inserter', password: '' };
    expect(await open('granted', inserter).send(spans([]))).toEqual({
      kind: 'hold',
      message: expect.stringContaining('ON `granted`.* TO `inserter`'),
    });
    await deliver(open('granted'), spans([]));

    const destination = open('granted', { ...inserter, url: await losingFirstAnswer() });
    expect(await destination.send(spans([0, 1]))).toMatchObject({ kind: 'retry' });
    expect(await destination.send(spans([0, 1]))).toEqual({ ...ACCEPTED, message: expect.stringContaining('SELECT') });
    await deliver(destination, spans([2]));
    expect(await count('granted.otel_traces')).toBe(3);
  });

  test('a probe fails for a read-only user and for a wrong password', async () => {
    expect(await open('granted', READER).send(spans([]))).toMatchObject({ kind: 'hold' });
    const outcome = await open('granted', { password: 'wrong-secret' }).send(spans([]));
    expect(outcome).toEqual({ kind: 'hold', message: expect.stringContaining('username and password') });
    expect(outcome.message).not.toContain('wrong-secret');
  });
});

describe('an address that is not ClickHouse', () => {
  async function sendTo(listener: http.RequestListener, timeout = 0) {
    return open('otel', { url: `${await httpServer(listener)}/prefix`, timeout }).send(logs([0]));
  }

  test.each([
    [200, 'hold'],
    [404, 'hold'],
    [413, 'too_large'],
    [502, 'retry'],
  ])('status %i means %s', async (status, kind) => {
    let path;
    const outcome = await sendTo((request, response) => {
      path = request.url;
      response.writeHead(status).end(request.headers.authorization);
    });
    expect(outcome.kind).toBe(kind);
    expect(outcome.message).not.toContain('Basic');
    expect(path).toMatch(/^\/prefix\?/);
  });

  test('silence and a closed port are retried', async () => {
    expect(await sendTo(() => {}, 50)).toEqual({
      kind: 'retry',
      message: expect.stringContaining('in time'),
      notStored: false,
    });
    const closed = open('otel', { url: `http://127.0.0.1:${await freePort()}` });
    expect(await closed.send(logs([]))).toEqual({
      kind: 'retry',
      message: expect.stringContaining('ECONNREFUSED'),
      notStored: true,
    });
  });
});

test("every statement that the tests above caused is known as chtail's own", async () => {
  await server.flush();
  const logged = await server.rows(
    `SELECT query, query_id, query_kind, ${IS_SIGNED} AS signed FROM system.query_log WHERE http_user_agent != ''`,
  );
  expect(logged.map((row) => row.query_kind)).toEqual(expect.arrayContaining(['Create', 'Insert', 'Select']));
  expect(logged.filter((row) => !row.signed || !isOwnQueryId(row.query_id))).toEqual([]);
});

test('the agent, writing to the server that it tails, does not feed back', async () => {
  const tailed = await ClickHouse.start({ users: { writer: {} } });
  onTestFinished(() => tailed.stop());
  const chtail = new Chtail({
    sources: [sourceOf(tailed.url, { text_log: { level: 'information' } })],
    destinations: [{ name: 'self', type: 'clickhouse', url: tailed.url, username: 'writer' }],
  });
  onTestFinished(() => chtail.dispose());
  const shipAndRead = async () => {
    await tailed.flush();
    await chtail.once();
    return tailed.rows(`SELECT SpanName AS text, SpanAttributes['clickhouse.user'] AS user FROM otel.otel_traces
      UNION ALL SELECT Body, LogAttributes['clickhouse.user'] FROM otel.otel_logs`);
  };

  await tailed.sql('SELECT 1', { user: 'writer' });
  await shipAndRead();
  await tailed.quietly('OPTIMIZE TABLE otel.otel_traces FINAL');
  const shipped = await shipAndRead();

  // Only the statement that a person ran as that user: its span and its log.
  expect(shipped.filter((row) => ['writer', READER.username].includes(row.user))).toHaveLength(2);
  expect(shipped.filter((row) => /otel_|\* chtail /.test(row.text))).toEqual([]);
});
