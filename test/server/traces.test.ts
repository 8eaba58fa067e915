import { createClient } from '@clickhouse/client';
import { context, propagation, trace } from '@opentelemetry/api';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { NodeSDK } from '@opentelemetry/sdk-node';
import { beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { plantParts, plantPredicates, plantQueries, secondsAgo } from '../support/plant.js';
import type { Receiver } from '../support/receiver.js';
import { range } from '../support/sample-batches.js';
import { emptyLogs, ownServers, scene, sharedServers } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers({}, {});
const flush = () => Promise.all(servers.map((server) => server.flush()));

beforeAll(async () => {
  for (const server of servers) {
    await server.quietly(
      'CREATE TABLE local ENGINE = MergeTree ORDER BY n AS SELECT number AS n, toString(number) AS s FROM numbers(50000)',
    );
    await server.quietly("CREATE TABLE everywhere AS local ENGINE = Distributed('default', default, local)");
  }
});
beforeEach(() => emptyLogs(...servers));

const shardOf = (receiver: Receiver, id: string) =>
  receiver.spans.find(
    ({ attributes }) => attributes['clickhouse.initial_query_id'] === id && attributes['clickhouse.query_id'] !== id,
  )!;

test('a distributed query is one trace, also when separate agents read the nodes', async () => {
  await servers[0].sql('SELECT count() FROM everywhere WHERE n > 1', { user: 'alice', params: { query_id: 'spread' } });
  await servers[0]
    .sql('SELECT throwIf(_shard_num = 2) FROM everywhere', { params: { query_id: 'broken' } })
    .catch(() => {});
  await plantQueries(servers[1], 'cancelled', {
    at: secondsAgo(1),
    set: {
      type: "'ExceptionWhileProcessing'",
      exception_code: 735,
      is_initial_query: 0,
      initial_query_id: "'limited'",
    },
  });
  await flush();
  const { agent, receiver } = await scene(servers[0].url);
  const second = (await scene(servers[1].url, {}, { endpoint: receiver.url })).agent;
  await Promise.all([agent.once(), second.once()]);

  const initiator = receiver.querySpan('spread');
  expect(shardOf(receiver, 'spread')).toMatchObject({
    traceId: initiator.traceId,
    parentSpanId: initiator.spanId,
    attributes: { 'clickhouse.user': 'alice' },
  });
  expect(receiver.ids('logs', '')).toEqual(['broken', 'spread']);
  expect(receiver.querySpan('cancelled0').status).toBe(0);
  const failed = shardOf(receiver, 'broken');
  expect(receiver.logs.filter(({ spanId }) => spanId === failed.spanId)[0]).toMatchObject({
    event: 'clickhouse.server_log',
    traceId: receiver.querySpan('broken').traceId,
  });
});

test("a real application's span becomes the parent, by header, log_comment or SQL comment", async () => {
  const { agent, receiver } = await scene(servers[0].url, {
    cluster: 'default',
    flush_wait: '5s',
    query_log: { comment_keys: ['route'] },
  });
  const sdk = new NodeSDK({
    serviceName: 'cart',
    traceExporter: new OTLPTraceExporter({ url: `${receiver.url}/v1/traces` }),
    autoDetectResources: false,
    metricReaders: [],
    logRecordProcessors: [],
  });
  sdk.start();
  const client = createClient({ url: servers[0].url, username: 'alice' });
  onTestFinished(() => client.close());
  const styles = {
    header: (query: string, headers: any) => ({ query, http_headers: headers }),
    log_comment: (query: string, { traceparent }: any) => ({
      query,
      clickhouse_settings: { log_comment: JSON.stringify({ traceparent, route: '/cart', token: 'x' }) },
    }),
    comment: (query: string, { traceparent }: any) => ({
      query: `${query} /*route='%2Fcart',token='x',traceparent='${traceparent}'*/`,
    }),
  };
  for (const [style, dress] of Object.entries(styles)) {
    await trace.getTracer('cart').startActiveSpan(style, async (span) => {
      const headers = {};
      propagation.inject(context.active(), headers);
      await (
        await client.query({
          ...dress('SELECT count() FROM everywhere WHERE n > 1', headers),
          query_id: `${style}-select`,
        })
      ).json();
      await client.command({ ...dress('INSERT INTO local SELECT 1, 2', headers), query_id: `${style}-insert` });
      await client
        .command({ ...dress('SELECT throwIf(n = 7) FROM local', headers), query_id: `${style}-fail` })
        .catch(() => {});
      span.end();
    });
  }
  await servers[0].sql("SELECT 1 /*traceparent='00-zz-1-01'*/", {
    params: { query_id: 'malformed', log_comment: '{"traceparent": 5' },
  });
  await sdk.shutdown();
  await flush();
  await agent.once();

  for (const style of Object.keys(styles)) {
    const { traceId, spanId } = receiver.spans.find(({ name }) => name === style)!;
    const [select, insert, fail] = ['select', 'insert', 'fail'].map((what) => receiver.querySpan(`${style}-${what}`));
    for (const span of [select, insert, fail]) expect(span, style).toMatchObject({ traceId, parentSpanId: spanId });
    expect(shardOf(receiver, `${style}-select`), style).toMatchObject({ traceId, parentSpanId: select.spanId });
    expect(
      receiver.spans.find(({ parentSpanId }) => parentSpanId === insert.spanId),
      style,
    ).toMatchObject({ traceId, name: 'new part default.local' });
    expect(
      receiver.logs.find((log) => log.event === 'clickhouse.server_log' && log.spanId === fail.spanId),
      style,
    ).toMatchObject({ traceId });
    const comments = Object.entries(select.attributes).filter(([key]) => key.startsWith('clickhouse.comment.'));
    expect(comments).toEqual(style === 'header' ? [] : [['clickhouse.comment.route', '/cart']]);
  }
  expect(receiver.querySpan('malformed').parentSpanId).toBe('');
});

test('a row waits for a span log that flushes later', async () => {
  const [server] = await ownServers({ flushMs: 3_600_000 });
  const traced = (id: string) =>
    server.sql('SELECT 1', {
      params: { query_id: id },
      headers: { traceparent: `00-${'ab'.repeat(16)}-${'0c'.repeat(8)}-01` },
    });
  await traced('earlier');
  await server.flush();
  const { agent, receiver } = await scene(server.url, { flush_wait: '10m' });
  agent.start('run');
  // A wait ends when the span log has been flushed well past the row, so later queries must follow.
  const arrival = (...ids: string[]) =>
    eventually(async () => {
      await traced('later');
      await server.flush();
      return ids.every((id) => receiver.querySpan(id));
    });
  await arrival('earlier');
  await traced('waits');
  await server.sql('SELECT 1', { params: { query_id: 'untraced' } });
  await server.quietly('SYSTEM FLUSH LOGS query_log');
  await eventually(async () => {
    await server.quietly('SYSTEM FLUSH LOGS query_log');
    return (
      Number(
        await server.quietly(
          "SELECT count() FROM system.query_log WHERE type = 2 AND query LIKE '%r_flushedUs%' AND user = 'chtail' AND event_time_microseconds > (SELECT max(event_time_microseconds) FROM system.query_log WHERE query_id = 'waits')",
        ),
      ) > 0
    );
  });
  await arrival('waits', 'untraced');
  expect(receiver.querySpan('waits')).toMatchObject({ traceId: 'ab'.repeat(16), parentSpanId: '0c'.repeat(8) });
  expect(receiver.querySpan('untraced').parentSpanId).toBe('');
});

test('a row whose span log is never flushed is sent once flush_wait is over', async () => {
  const [server] = await ownServers({ flushMs: 3_600_000 });
  const headers = { traceparent: `00-${'ab'.repeat(16)}-${'0c'.repeat(8)}-01` };
  await server.sql('SELECT 1', { headers });
  await server.flush();
  const { agent, receiver } = await scene(server.url, { flush_wait: '2s' });
  agent.start('run');
  await server.sql('SELECT 1', { headers, params: { query_id: 'gives-up' } });
  await eventually(async () => {
    await server.quietly('SYSTEM FLUSH LOGS query_log');
    return receiver.querySpan('gives-up');
  });
  const span = receiver.querySpan('gives-up');
  expect(span.parentSpanId).toBe('');
  expect(receiver.requests.find(({ spans }) => spans.includes(span))!.at - span.endUs / 1000).toBeGreaterThan(1990);
});

test('callers, causes and users: a large log_comment, an unsampled caller, an internal query and a mutation', async () => {
  const [server] = servers;
  const caller = { traceId: 'ab'.repeat(16), spanId: 'cd'.repeat(8) };
  const comment = (flags: string, padding: number) =>
    `{"pad": "${'x'.repeat(padding)}", "order": 18446744073709551615, "route": "/é\\"", "traceparent": "00-${caller.traceId}-${caller.spanId}-${flags}"}`;
  await server.sql('SHOW TABLES', { params: { query_id: 'large', log_comment: comment('01', 9000) } });
  await server.sql('SELECT count() FROM everywhere WHERE n > 1', {
    params: { query_id: 'unsampled', log_comment: comment('00', 1) },
  });
  await server.quietly('CREATE TABLE mutated ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n, 2 AS m');
  for (const user of ['alice', 'bob'])
    await server.sql('ALTER TABLE mutated UPDATE m = m + 1 WHERE 1', {
      user,
      params: { query_id: user, mutations_sync: 1 },
    });
  await flush();
  const { agent, receiver } = await scene(server.url, {
    cluster: 'default',
    query_log: { comment_keys: ['order', 'route', 'absent'] },
  });
  await agent.once();

  const [large, unsampled] = [receiver.querySpan('large'), receiver.querySpan('unsampled')];
  const attributes = { 'clickhouse.comment.order': '18446744073709551615', 'clickhouse.comment.route': '/é"' };
  expect(large).toMatchObject({ traceId: caller.traceId, parentSpanId: caller.spanId, attributes });
  expect(unsampled).toMatchObject({ parentSpanId: '', links: [caller], attributes });
  expect(unsampled.traceId).not.toBe(caller.traceId);
  expect(shardOf(receiver, 'unsampled')).toMatchObject({ traceId: unsampled.traceId, parentSpanId: unsampled.spanId });
  expect(receiver.spans.filter((span) => span.attributes['clickhouse.internal'])).toMatchObject([
    { name: 'SELECT system.tables', traceId: caller.traceId, parentSpanId: large.spanId },
  ]);
  expect(
    receiver.spans.filter(({ name }) => name === 'mutation default.mutated').sort((a, b) => a.endUs - b.endUs),
  ).toMatchObject(
    ['alice', 'bob'].map((user) => ({
      links: [{ spanId: receiver.querySpan(user).spanId }],
      attributes: { 'clickhouse.user': user },
    })),
  );
});

test('a backlog finds every caller without a lookup for each request', async () => {
  const [server] = await ownServers({});
  await server.sql('SELECT 1', { headers: { traceparent: `00-${'ab'.repeat(16)}-${'0c'.repeat(8)}-01` } });
  await server.flush();
  const [ROWS, TRACED] = [15_000, 11_000];
  const at = `${secondsAgo(900)} + number * 1000`;
  await plantQueries(server, 'q', { at, rows: ROWS });
  // More spans than one answer holds. Each ends after its query's row, and the first by most of a minute.
  await server.quietly(`INSERT INTO system.opentelemetry_span_log
      (trace_id, span_id, parent_span_id, operation_name, start_time_us, finish_time_us, finish_date, attribute)
    SELECT toUUID('${'cd'.repeat(16)}'), 2 * number + 1 + handler, if(handler, number + 1, 2 * number + 2),
      if(handler, 'HTTPHandler', 'query'), ${at} - 5000 - handler, ${at} + if(number = 0, 50000000, 100) AS finish,
      toDate(intDiv(finish, 1000000)), map('clickhouse.query_id', concat('q', toString(number)))
    FROM numbers(${TRACED}) ARRAY JOIN [0, 1] AS handler`);
  // Shards over several minutes, of which only the last has an initial query with a comment.
  const [SHARDS, shardsUs] = [6000, secondsAgo(600)];
  const shardAt = `${shardsUs} + number * 40000`;
  await plantQueries(server, 'shard', {
    at: shardAt,
    rows: SHARDS,
    set: {
      is_initial_query: 0,
      initial_query_id: "concat('initial', toString(number))",
      initial_query_start_time: 'toDateTime(t - toIntervalMillisecond(5))',
      initial_query_start_time_microseconds: 't - toIntervalMillisecond(5)',
    },
  });
  await plantQueries(server, '', {
    at: shardsUs + (SHARDS - 1) * 40_000,
    set: {
      query_id: `'initial${SHARDS - 1}'`,
      query: `'SELECT 1 /*traceparent=''00-${'ef'.repeat(16)}-${'0c'.repeat(8)}-01''*/'`,
    },
  });
  const { agent, receiver } = await scene(server.url, { batch_size: 125 }, { signals: ['traces'] });
  await agent.once();

  const spans = new Map(receiver.spans.map((span) => [span.attributes['clickhouse.query_id'], span]));
  expect(range(0, ROWS).map((i) => spans.get(`q${i}`)!.parentSpanId)).toEqual(
    range(0, ROWS).map((i) => (i < TRACED ? (i + 1).toString(16).padStart(16, '0') : '')),
  );
  expect(range(0, SHARDS).filter((i) => spans.get(`shard${i}`)!.traceId === 'ef'.repeat(16))).toEqual([SHARDS - 1]);
  await server.flush();
  const lookups = (mark: string) =>
    server
      .quietly(`SELECT count() FROM system.query_log WHERE type = 2 AND user = 'chtail' AND position(query, '${mark}')`)
      .then(Number);
  expect(await lookups('FROM system.opentelemetry_span_log')).toBeLessThan(ROWS / 125 / 4);
  expect(await lookups('traceparent=')).toBeLessThan(SHARDS / 125 / 2);
});

test('each part of a backlog goes by the finish row of its query, however far that is', async () => {
  const [server] = servers;
  const ROWS = 300;
  const at = `${secondsAgo(600)} + number * 10000`;
  // By turns: short; ending past the first search, and still under min_duration; over it.
  const durationUs = '[2000, 10000000, 20000000][1 + number % 3]';
  const start = { query_start_time_microseconds: `fromUnixTimestamp64Micro(toInt64(${at}))` };
  await plantQueries(server, 'insert', {
    at,
    rows: ROWS,
    set: { ...start, type: "'QueryStart'", query_duration_ms: 0 },
  });
  await plantQueries(server, 'insert', {
    at: `${at} + ${durationUs}`,
    rows: ROWS,
    set: { ...start, query_duration_ms: `intDiv(${durationUs}, 1000)` },
  });
  await plantParts(server, 'part', {
    at: `${at} + 1000`,
    rows: ROWS,
    set: { event_type: "'NewPart'", query_id: "concat('insert', toString(number))" },
  });
  const { agent, receiver } = await scene(server.url, { query_log: { min_duration: '15s', slow_threshold: '0' } });
  await agent.once();

  const parts = receiver.spans.filter(({ name }) => name === 'new part shop.orders');
  const kept = range(0, ROWS / 3).map((i) => `insert${3 * i + 2}`);
  expect(parts.map(({ parentSpanId }) => parentSpanId).sort()).toEqual(
    kept.map((id) => receiver.querySpan(id).spanId).sort(),
  );
});

test('predicate statistics arrive in their query’s trace, and identical ones in one second all do', async () => {
  const [server] = servers;
  await server.sql("SELECT count() FROM local WHERE n < 9000 AND s = '17'", {
    params: { query_id: 'picky', predicate_statistics_sample_rate: 1 },
  });
  await server.flush();
  const { agent, receiver } = await scene(server.url, { batch_size: 4 });
  const same = { at: secondsAgo(30), set: { query_id: "'same'" } };
  await plantPredicates(server, '', { ...same, rows: 9 });
  await agent.once();
  await plantPredicates(server, '', { ...same, rows: 2 });
  await agent.once();

  const events = (id: string) =>
    receiver.logs.filter(
      ({ event, attributes }) => event === 'clickhouse.predicate' && attributes['clickhouse.query_id'] === id,
    );
  expect(events('same').map(({ body }) => body)).toEqual(Array(11).fill('equals(id, ?)'));
  const { traceId, spanId } = receiver.querySpan('picky');
  const figures = Object.assign({}, ...events('picky').map(({ attributes }) => attributes));
  expect(events('picky')[0]).toMatchObject({ traceId, spanId });
  expect(figures['clickhouse.predicate.filter_selectivity']).toBeLessThan(1);
  expect(figures['clickhouse.predicate.index_selectivity']).toBe(
    figures['clickhouse.predicate.granules_after'].at(-1) / figures['clickhouse.predicate.total_granules'][0],
  );
  expect(figures['clickhouse.predicate.index_names']).toContain('PrimaryKey');
});

test('each start of the server is one trace, sent once', async () => {
  const [server] = await ownServers({});
  const { agent, receiver } = await scene(server.url, {
    asynchronous_loader: {},
    query_log: { enabled: false },
    part_log: { enabled: false },
  });
  await agent.once();
  await agent.once();
  const firstStart = receiver.spans.length;
  expect(firstStart).toBe(1 + Number(await server.quietly('SELECT count() FROM system.asynchronous_loader')));
  await server.restart();
  await agent.once();

  const spans = receiver.spans.slice(firstStart);
  const jobs = await server.rows('SELECT job, job_id, dependencies, pool FROM system.asynchronous_loader');
  const spanOf = (id: number) => spans.find(({ attributes }) => attributes['clickhouse.job.id'] === id)!;
  const root = spans.find(({ name }) => name === 'server start')!;
  expect(root.traceId).not.toBe(receiver.spans[0].traceId);
  expect(spans).toHaveLength(jobs.length + 1);
  for (const { job, job_id, dependencies, pool } of jobs) {
    expect(spanOf(job_id)).toMatchObject({
      name: job,
      traceId: root.traceId,
      parentSpanId: root.spanId,
      attributes: { 'clickhouse.job.pool': pool, 'clickhouse.job.queue_wait_us': expect.any(Number) },
    });
    expect(
      spanOf(job_id)
        .links.map(({ spanId }) => spanId)
        .sort(),
    ).toEqual(dependencies.map((id) => spanOf(id).spanId).sort());
  }
});

test('sampling keeps whole traces and all failed and slow queries; filters drop what they name', async () => {
  const [server] = servers;
  const at = secondsAgo(200);
  await plantQueries(server, 'ok-', { at, rows: 400 });
  await plantQueries(servers[1], 'shard-', {
    at,
    rows: 400,
    set: { is_initial_query: 0, initial_query_id: "concat('ok-', toString(number))" },
  });
  await plantQueries(server, 'failed-', {
    at,
    rows: 20,
    set: { type: "'ExceptionWhileProcessing'", exception_code: 241, query_duration_ms: 1 },
  });
  await plantQueries(server, 'slow-', { at, rows: 20, set: { query_duration_ms: 5000 } });
  const slow = { query_duration_ms: 9000 };
  const unwanted = [
    { ...slow, initial_user: "'bob'" },
    { ...slow, databases: "['scratch']" },
    { ...slow, query_kind: "'Show'" },
    { query_duration_ms: 1 },
  ];
  for (const set of unwanted) await plantQueries(server, 'unwanted-', { at, rows: 20, set });
  const query_log = {
    sample_rate: 0.25,
    exclude_users: ['bob'],
    exclude_databases: ['scratch'],
    exclude_query_kinds: ['show'],
    min_duration: '2ms',
  };
  const { agent, receiver } = await scene(server.url, { query_log, metrics: {} });
  await Promise.all([
    agent.once(),
    (await scene(servers[1].url, { query_log }, { endpoint: receiver.url })).agent.once(),
  ]);

  const kept = receiver.ids('spans', 'ok-');
  expect(kept.length).toBeGreaterThan(70);
  expect(kept.length).toBeLessThan(130);
  expect(receiver.ids('spans', 'shard-')).toEqual(kept.map((id) => id.replace('ok', 'shard')));
  expect(['failed-', 'slow-', 'unwanted-'].map((prefix) => receiver.ids('spans', prefix).length)).toEqual([20, 20, 0]);
  expect(await agent.json('verify')).toMatchObject({
    code: 0,
    delivered: kept.length + 40,
    filtered: 480 - kept.length,
  });
  expect(
    receiver.points
      .filter(({ name }) => name === 'clickhouse.query.duration')
      .reduce((sum, { value }) => sum + value, 0),
  ).toBe(520);
});
