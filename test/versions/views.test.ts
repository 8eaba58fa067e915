import { beforeAll, describe, expect, test } from 'vitest';
import { sourceOf } from '../support/agent.js';
import { FULL_VERSIONS, type ClickHouse, type QueryOptions } from '../support/clickhouse.js';
import { plantEntry, plantQueries, type PlantedEntry } from '../support/plant.js';
import { latest, matching } from '../support/points.js';
import type { Receiver } from '../support/receiver.js';
import { newAgent, scene, sharedServers } from '../support/scene.js';
import { eventually } from '../support/wait.js';

// query_views_log and asynchronous_insert_log: the work and the failures that query_log hides.

const CALLER = { traceId: 'ab'.repeat(16), spanId: 'cd'.repeat(8) };
const TRACED = { traceparent: `00-${CALLER.traceId}-${CALLER.spanId}-01` };
const QUEUED = {
  async_insert: 1,
  wait_for_async_insert: 0,
  async_insert_use_adaptive_busy_timeout: 0,
  async_insert_busy_timeout_ms: 600_000,
};
const GOOD_INSERTS = 34;
const FAILURES = 'clickhouse.async_insert.failures';

const SCHEMA = [
  'CREATE DATABASE `pay-eu`',
  'CREATE TABLE orders (n UInt64, s String) ENGINE = Null',
  'CREATE TABLE `pay-eu`.hashes (h UInt64) ENGINE = Memory',
  'CREATE MATERIALIZED VIEW `pay-eu`.hashing TO `pay-eu`.hashes AS SELECT arraySum(x -> sipHash64(x, n), range(100)) AS h FROM orders',
  'CREATE TABLE codes (code UInt8) ENGINE = Memory',
  "CREATE MATERIALIZED VIEW coding TO codes AS SELECT toUInt8(if(s = '', 'viewsecret', s)) AS code FROM orders",
  'CREATE TABLE events (n UInt64) ENGINE = Memory',
  'CREATE TABLE floors (n UInt8, CONSTRAINT lucky CHECK n != 13) ENGINE = Memory',
  'CREATE TABLE raw (n UInt64) ENGINE = Null',
  'CREATE TABLE buffered AS raw ENGINE = Buffer(default, raw, 1, 0, 0, 0, 1000000, 0, 100000000)',
  'CREATE TABLE totals (h UInt64) ENGINE = Memory',
  'CREATE MATERIALIZED VIEW totalling TO totals AS SELECT sum(arraySum(x -> sipHash64(x, n), range(100))) AS h FROM raw',
];

const insert = (server: ClickHouse, id: string, sql: string, { params, ...more }: QueryOptions = {}) =>
  server.sql(sql, { user: 'alice', params: { query_id: id, async_insert: 0, ...params }, ...more });

async function runViews(server: ClickHouse): Promise<void> {
  const ignoring = { params: { materialized_views_ignore_errors: 1 } };
  await insert(server, 'heavy', "INSERT INTO orders SELECT number, '1' FROM numbers(20000)", { headers: TRACED });
  await insert(server, 'hidden', "INSERT INTO orders VALUES (1, 'rowsecret')", ignoring);
  await insert(server, 'by-bob', "INSERT INTO orders VALUES (1, '')", { ...ignoring, user: 'bob' });
  await server.quietly('INSERT INTO buffered SELECT number FROM numbers(20000)');
  await eventually(() => server.quietly('SELECT 1 FROM totals'));
}

/** The embedded server has no queue, so there the rows are written as the full servers write them. */
async function queueInserts(server: ClickHouse): Promise<void> {
  const { version } = server.options;
  const planted: [table: string, entry: PlantedEntry][] = [];
  const queue = async (
    table: string,
    row: string,
    entry: Omit<PlantedEntry, 'flushId'>,
    options: QueryOptions = {},
  ) => {
    const sql = `INSERT INTO ${table} FORMAT JSONEachRow ${version ? row : ''}`;
    await insert(server, entry.queryId, sql, { ...options, params: version ? QUEUED : {} });
    planted.push([`default.${table}`, { ...entry, flushId: `flush-${table}` }]);
  };
  const unparsed = {
    status: 'ParsingError',
    exception: `DB::Exception: Cannot parse input: expected '"' before: 'rowsecret"}': (while reading the value of key n): (at row 1)\n`,
  } as const;
  await queue('events', '{"n":"rowsecret"}', { queryId: 'dropped', ...unparsed }, { headers: TRACED });
  for (let i = 0; i < GOOD_INSERTS; i++) await queue('events', `{"n":${i}}`, { queryId: `good${i}`, status: 'Ok' });
  await queue('events', '{"n":"rowsecret"}', { queryId: 'dropped-bob', ...unparsed }, { user: 'bob' });
  await queue('floors', '{"n":13}', {
    queryId: 'unflushed',
    status: 'FlushError',
    exception:
      'Code: 469. DB::Exception: Constraint `lucky` for table default.floors is violated at row 1. (VIOLATED_CONSTRAINT)',
  });
  if (version) return void (await server.quietly('SYSTEM FLUSH ASYNC INSERT QUEUE'));
  await server.flush();
  for (const [table, entry] of planted) await plantEntry(server, table, entry);
  const flush = { query_id: "'flush-events'", query_kind: "'AsyncInsertFlush'", user: "''", initial_user: "''" };
  await plantQueries(server, '', { at: Date.now() * 1000, set: { ...flush, tables: "['default.events']" } });
}

const viewSpans = ({ spans }: Receiver, id: string) =>
  spans
    .filter(({ name, attributes }) => name.startsWith('view ') && attributes['clickhouse.query_id'] === id)
    .sort((a, b) => a.name.localeCompare(b.name));
const logsOf = ({ logs }: Receiver, event: string) => logs.filter((log) => log.event === event);
const idsOf = (records: { attributes: Record<string, any> }[]) =>
  records.map(({ attributes }) => attributes['clickhouse.query_id']).sort();

describe.each([...FULL_VERSIONS, '26.7'] as const)('on %s', (label) => {
  const servers = sharedServers({
    version: label === '26.7' ? undefined : label,
    with: ['query_views_log', 'asynchronous_insert_log'],
    users: { writer: {} },
  });

  beforeAll(async () => {
    const [server] = servers;
    for (const sql of SCHEMA) await server.quietly(sql);
    await runViews(server);
    await queueInserts(server);
    await eventually(async () => {
      await server.flush();
      const logged = 'SELECT (SELECT count() FROM system.query_views_log), count() FROM system.asynchronous_insert_log';
      return (await server.quietly(logged)) === `7\t${GOOD_INSERTS + 3}`;
    });
  });

  test('views and failed entries are in the traces of their inserts, masked, counted once and verified', async () => {
    const [server] = servers;
    const { agent, receiver } = await scene(server.url, { metrics: {} });
    await agent.once();

    const heavy = receiver.querySpan('heavy');
    const under = { traceId: CALLER.traceId, parentSpanId: heavy.spanId, status: 0 };
    const [coding, hashing] = viewSpans(receiver, 'heavy');
    expect(coding).toMatchObject({ ...under, name: 'view default.coding' });
    expect(hashing).toMatchObject({
      ...under,
      name: 'view pay-eu.hashing',
      attributes: {
        'clickhouse.database': 'pay-eu',
        'clickhouse.table': 'hashes',
        'clickhouse.read_rows': 20_000,
        'clickhouse.written_rows': 20_000,
        'clickhouse.user': 'alice',
      },
    });

    const hidden = receiver.querySpan('hidden');
    const [failed] = viewSpans(receiver, 'hidden');
    expect([hidden.status, failed.status, failed.parentSpanId]).toEqual([0, 2, hidden.spanId]);
    expect(idsOf(logsOf(receiver, 'clickhouse.view'))).toEqual(['by-bob', 'hidden']);
    expect(logsOf(receiver, 'clickhouse.view')).toContainEqual(
      expect.objectContaining({
        severity: 'ERROR 17',
        traceId: hidden.traceId,
        spanId: failed.spanId,
        body: expect.stringMatching(/^view default.coding failed: .*Cannot parse string .* as UInt8/),
        attributes: expect.objectContaining({ 'error.type': 'CANNOT_PARSE_TEXT' }),
      }),
    );

    const entries = logsOf(receiver, 'clickhouse.async_insert').sort((a, b) => a.timeUs - b.timeUs);
    const dropped = receiver.querySpan('dropped');
    expect(dropped.status).toBe(0);
    expect(entries).toMatchObject([
      {
        severity: 'ERROR 17',
        traceId: CALLER.traceId,
        spanId: dropped.spanId,
        body: expect.stringMatching(/^asynchronous insert into default.events failed: .*Cannot parse input/),
        attributes: { 'clickhouse.table': 'events', 'clickhouse.user': 'alice', 'error.type': 'ParsingError' },
      },
      { attributes: { 'clickhouse.query_id': 'dropped-bob' } },
      {
        spanId: receiver.querySpan('unflushed').spanId,
        attributes: { 'clickhouse.async_insert.status': 'FlushError', 'error.type': 'VIOLATED_CONSTRAINT' },
      },
    ]);
    const flush = receiver.querySpan(entries[0].attributes['clickhouse.async_insert.flush_query_id']);
    const queued = ['dropped', ...Array.from({ length: GOOD_INSERTS }, (_, i) => `good${i}`)];
    // A flush takes the inserts of one user, on the servers that have a queue.
    expect(flush.attributes['clickhouse.async_insert.entries']).toBe(queued.length + Number(label === '26.7'));
    expect(flush.links).toEqual(
      queued
        .slice(0, 32)
        .map((id) => ({ traceId: receiver.querySpan(id).traceId, spanId: receiver.querySpan(id).spanId })),
    );
    expect(JSON.stringify([receiver.spans, receiver.logs])).not.toMatch(/secret/);

    const cpuUs = (spans: { attributes: Record<string, any> }[]) =>
      spans.reduce((sum, { attributes }) => sum + (attributes['clickhouse.cpu_us'] ?? 0), 0);
    const booked = (table: string, activity = 'query') =>
      1e6 *
      latest(receiver, 'clickhouse.table.cpu.time', { 'clickhouse.table': table, 'clickhouse.activity': activity });
    const inserts = ['heavy', 'hidden', 'by-bob'];
    expect(booked('orders') + booked('hashes') + booked('codes')).toBeCloseTo(
      cpuUs(inserts.map((id) => receiver.querySpan(id))),
      0,
    );
    expect(booked('hashes')).toBeGreaterThan(0.8 * cpuUs([hashing]));
    expect(booked('hashes')).toBeGreaterThan(booked('orders'));
    const background = receiver.spans.filter(({ name }) => name === 'view default.totalling');
    expect(background).toMatchObject([{ parentSpanId: '', attributes: { 'clickhouse.activity': 'other' } }]);
    expect(booked('totals', 'other')).toBeCloseTo(cpuUs(background), 0);

    const sent = () => [
      receiver.spans.filter(({ name }) => name.startsWith('view ')).length,
      logsOf(receiver, 'clickhouse.async_insert').length,
    ];
    await agent.once();
    expect(sent()).toEqual([7, 3]);
    expect(['events', 'floors'].map((table) => latest(receiver, FAILURES, { 'clickhouse.table': table }))).toEqual([
      2, 1,
    ]);
    const { code, streams } = await agent.json('verify');
    const rowsOf = (table: string) => streams.find((stream) => stream.table === table);
    expect(code).toBe(0);
    expect(rowsOf('query_views_log')).toMatchObject({ delivered: 7, missing: 0 });
    expect(rowsOf('asynchronous_insert_log')).toMatchObject({ delivered: 3, missing: 0 });
  });

  test("an insert's filters apply to its views and its entry, and sampling keeps their failures", async () => {
    const query_log = { exclude_users: ['bob'], sample_rate: 0 };
    const { agent, receiver } = await scene(servers[0].url, { query_log });
    await agent.once();
    expect(viewSpans(receiver, 'heavy')).toEqual([]);
    expect(viewSpans(receiver, 'hidden')).toMatchObject([{ name: 'view default.coding', status: 2 }]);
    expect(idsOf(logsOf(receiver, 'clickhouse.async_insert'))).toEqual(['dropped', 'unflushed']);
    expect(idsOf([...receiver.spans, ...receiver.logs]).filter((id) => /bob/.test(id))).toEqual([]);

    const withoutInserts = await scene(servers[0].url, { query_log: { exclude_query_kinds: ['insert'] } });
    await withoutInserts.agent.once();
    const { spans, logs } = withoutInserts.receiver;
    expect(spans.filter(({ name }) => name.startsWith('view ')).map(({ name }) => name)).toEqual([
      'view default.totalling',
    ]);
    expect(logs.filter(({ event }) => /view|async_insert/.test(event))).toEqual([]);
    expect(spans.flatMap(({ links }) => links)).toEqual([]);
  });

  test.skipIf(label === '26.7')(
    'a running agent waits for the other tables, and starts a new counter at zero',
    async () => {
      const [server] = servers;
      await server.emptyLogs();
      const { agent, receiver } = await scene(server.url, { flush_wait: '5s', metrics: { interval: '1s' } });
      const running = agent.start('run');
      await eventually(() => matching(receiver, 'clickhouse.cpu.time').length > 0);
      await insert(server, 'live-good', 'INSERT INTO orders FORMAT CSV 1,1', { params: QUEUED });
      await insert(server, 'live-bad', 'INSERT INTO orders FORMAT CSV rowsecret,a', { params: QUEUED });
      await server.quietly('SYSTEM FLUSH ASYNC INSERT QUEUE');
      await insert(server, 'live-heavy', "INSERT INTO orders SELECT number, '1' FROM numbers(10000)");
      await server.flush();
      const flushOf = () => receiver.spans.find(({ attributes }) => 'clickhouse.async_insert.entries' in attributes);
      const booked = () => latest(receiver, 'clickhouse.table.cpu.time', { 'clickhouse.table': 'hashes' });
      await eventually(
        () => flushOf() && booked() > 0 && latest(receiver, FAILURES) > 0 && viewSpans(receiver, 'live-heavy')[0],
      );
      await running.stop();

      expect(flushOf()!.links.map(({ spanId }) => spanId)).toEqual(
        ['live-good', 'live-bad'].map((id) => receiver.querySpan(id).spanId),
      );
      expect(viewSpans(receiver, 'live-heavy')[0].parentSpanId).toBe(receiver.querySpan('live-heavy').spanId);
      expect([...new Set(matching(receiver, FAILURES).map(({ value }) => value))]).toEqual([0, 1]);
    },
  );

  test("the views of chtail's own tables do not feed back", async () => {
    const [server] = servers;
    await server.emptyLogs();
    await insert(server, 'one', "INSERT INTO orders VALUES (1, '1')");
    const agent = newAgent({
      sources: [sourceOf(server.url, { asynchronous_loader: { enabled: false } })],
      destinations: [{ name: 'self', type: 'clickhouse', url: server.url, username: 'writer', signals: ['traces'] }],
    });
    const ownRuns = "SELECT count() FROM system.query_views_log WHERE view_name LIKE 'otel.%'";
    await server.flush();
    await agent.once();
    await eventually(async () => (await server.flush(), (await server.quietly(ownRuns)) !== '0'));
    await agent.once();
    expect(await server.rows("SELECT SpanName FROM otel.otel_traces WHERE SpanName LIKE 'view %' ORDER BY 1")).toEqual([
      { SpanName: 'view default.coding' },
      { SpanName: 'view pay-eu.hashing' },
    ]);
  });
});
