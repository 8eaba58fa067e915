import { randomUUID } from 'node:crypto';
import { beforeEach, expect, test } from 'vitest';
import { READER } from '../support/clickhouse.js';
import { flatten } from '../support/otlp.js';
import { plantLines, plantParts, plantPredicates, plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, newAgent, newReceiver, scene, sharedServers } from '../support/scene.js';

const servers = sharedServers({});
beforeEach(() => emptyLogs(servers[0]));

test('a query becomes a span and a log that match its row', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, {
    attributes: { team: 'data' },
    query_log: { slow_threshold: '300ms' },
  });
  await server.quietly('CREATE DATABASE shop');
  await server.quietly(
    'CREATE TABLE shop.orders ENGINE = MergeTree ORDER BY id AS SELECT number AS id FROM numbers(100000)',
  );
  const id = randomUUID();
  await server.sql('SELECT sum(id) FROM orders WHERE id > 5', {
    user: 'alice',
    params: { query_id: id, database: 'shop' },
    headers: { 'user-agent': 'cart/1' },
  });
  await server.sql('SELECT sleep(0.35)', { params: { query_id: 'reused' } });
  await server
    .sql('SELECT groupArray(number) FROM numbers(1e8)', { params: { query_id: 'reused', max_memory_usage: 1e6 } })
    .catch(() => {});
  await server.flush();
  await agent.once();

  const [row] =
    await server.rows(`SELECT *, toString(normalized_query_hash) AS hash, toUnixTimestamp64Micro(event_time_microseconds) AS endUs,
    toUnixTimestamp64Micro(query_start_time_microseconds) AS startUs FROM system.query_log WHERE query_id = '${id}' AND type = 'QueryFinish'`);
  const span = receiver.querySpan(id);
  const shared = {
    'clickhouse.initial_query_id': id,
    'clickhouse.query_hash': row.hash,
    'clickhouse.user': 'alice',
    'clickhouse.database': 'shop',
    'clickhouse.tables': 'shop.orders',
    'clickhouse.query_kind': 'Select',
    'clickhouse.query_type': 'finish',
    'clickhouse.activity': 'query',
    'clickhouse.duration_ms': row.query_duration_ms,
    'clickhouse.memory_bytes': row.memory_usage,
    'clickhouse.read_rows': 100_000,
    'clickhouse.read_bytes': row.read_bytes,
    'clickhouse.written_rows': 0,
    'clickhouse.result_rows': 1,
    'clickhouse.cpu_us': row.ProfileEvents.OSCPUVirtualTimeMicroseconds,
    'clickhouse.profile_event.SelectedMarks': row.ProfileEvents.SelectedMarks,
  };
  expect(span).toMatchObject({
    name: 'SELECT shop.orders',
    kind: 2,
    status: 0,
    traceId: id.replaceAll('-', ''),
    parentSpanId: '',
    startUs: row.startUs,
    endUs: row.endUs,
  });
  expect(span.attributes).toMatchObject({
    ...shared,
    'db.system.name': 'clickhouse',
    'db.namespace': 'shop',
    'db.operation.name': 'SELECT',
    'db.collection.name': 'shop.orders',
    'db.query.text': 'SELECT sum(id) FROM orders WHERE id > ?',
    'db.query.summary': 'SELECT shop.orders',
    'server.address': span.resource['host.name'],
    'client.address': '127.0.0.1',
    'user_agent.original': 'cart/1',
  });
  expect(Object.keys(span.attributes)).not.toContain('clickhouse.disk_write_bytes');
  expect(span.resource).toEqual({
    'service.name': 'clickhouse',
    'service.version': await server.quietly('SELECT version()'),
    'host.name': await server.quietly('SELECT hostName()'),
    'service.instance.id': `${span.resource['host.name']}:${server.options.tcpPort}`,
    'clickhouse.source': 'test',
    team: 'data',
  });

  // Rows of one second come in any order.
  const logs = receiver.logs.filter(({ event }) => event === 'clickhouse.query').sort((a, b) => a.timeUs - b.timeUs);
  expect(logs[0]).toMatchObject({
    body: span.attributes['db.query.text'],
    timeUs: row.endUs,
    observedUs: row.endUs,
    traceId: span.traceId,
    spanId: span.spanId,
    attributes: { ...shared, 'event.name': 'clickhouse.query' },
  });
  expect(logs.slice(1).map(({ severity }) => severity)).toEqual(['WARN 13', 'ERROR 17']);

  const [slow, failed] = receiver.spans
    .filter(({ attributes }) => attributes['clickhouse.query_id'] === 'reused')
    .sort((a, b) => a.endUs - b.endUs);
  expect(failed).toMatchObject({
    status: 2,
    events: [
      {
        name: 'exception',
        timeUs: failed.endUs,
        attributes: { 'exception.type': 'MEMORY_LIMIT_EXCEEDED', 'exception.message': failed.statusMessage },
      },
    ],
    traceId: slow.traceId,
    attributes: {
      'error.type': 'MEMORY_LIMIT_EXCEEDED',
      'db.response.status_code': '241',
      'clickhouse.exception_code': 241,
    },
  });
  expect(failed.spanId).not.toBe(slow.spanId);
  const lines = receiver.logs.filter(
    ({ event, attributes }) => event === 'clickhouse.server_log' && attributes['clickhouse.query_id'] === 'reused',
  );
  expect(lines[0]).toMatchObject({
    traceId: failed.traceId,
    spanId: failed.spanId,
    attributes: { 'clickhouse.logger': 'executeQuery', 'code.file.path': 'src/Interpreters/executeQuery.cpp' },
  });
  expect(receiver.requests[0].headers).toMatchObject({
    'content-type': 'application/x-protobuf',
    'content-encoding': 'gzip',
  });
});

test('parts: new ones hang under their INSERT, and merges, mutations and fetches stand alone', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  // The padding gives the merge some work, because the server may record no CPU for one of a few milliseconds.
  await server.quietly(`CREATE TABLE t (id UInt64, n UInt64, padding Array(UInt64) MATERIALIZED range(1000000) CODEC(ZSTD))
    ENGINE = MergeTree ORDER BY id SETTINGS non_replicated_deduplication_window = 10`);
  for (const [id, value] of [
    ['first', 1],
    ['second', 2],
    ['again', 2],
  ])
    await server.sql(`INSERT INTO t VALUES (${value}, 0)`, { params: { query_id: id, async_insert: 0 } });
  await server.sql('OPTIMIZE TABLE t FINAL');
  await server.sql('ALTER TABLE t UPDATE n = 1 WHERE 1 SETTINGS mutations_sync = 1');
  await plantParts(server, 'fetched', {
    at: secondsAgo(1),
    set: { event_type: "'DownloadPart'", ProfileEvents: "map('UserTimeMicroseconds', 5, 'SystemTimeMicroseconds', 2)" },
  });
  await plantParts(server, 'removed', { at: secondsAgo(1), set: { event_type: "'RemovePart'" } });
  await server.flush();
  await agent.once();

  const parts = receiver.spans.filter(({ kind }) => kind === 1);
  const named = (name: string) => parts.find((span) => span.name === name)!;
  const [row] = await server.rows("SELECT * FROM system.part_log WHERE event_type = 'MergeParts' AND table = 't'");
  expect(named('merge default.t').attributes).toMatchObject({
    'clickhouse.activity': 'merge',
    'clickhouse.event_type': 'MergeParts',
    'clickhouse.merge_reason': 'RegularMerge',
    'clickhouse.part_name': row.part_name,
    'clickhouse.rows': 2,
    'clickhouse.size_bytes': row.size_in_bytes,
    'clickhouse.cpu_us': row.ProfileEvents.OSCPUVirtualTimeMicroseconds,
    'clickhouse.memory_bytes': row.peak_memory_usage,
  });
  expect(named('mutation default.t').attributes['clickhouse.activity']).toBe('mutation');
  expect(named('fetch shop.orders').attributes).toMatchObject({
    'clickhouse.activity': 'replication',
    'clickhouse.cpu_us': 7,
  });
  const insert = receiver.querySpan('first');
  expect(named('new part default.t')).toMatchObject({ traceId: insert.traceId, parentSpanId: insert.spanId });
  expect(parts.find(({ attributes }) => attributes['clickhouse.query_id'] === 'again')).toMatchObject({
    status: 0,
    attributes: { 'clickhouse.deduplicated': true },
  });
  expect(parts.filter(({ name }) => /remove|system\./.test(name))).toEqual([]);
  expect(
    receiver.logs
      .filter(({ event }) => event === 'clickhouse.part')
      .map(({ body }) => body.split(' ')[0])
      .sort(),
  ).toEqual(['fetch', 'merge', 'mutation']);
});

test('`query_log.logs` cuts the logs and keeps the spans, and verify counts a row without records as filtered', async () => {
  const [server] = servers;
  const at = secondsAgo(200);
  await plantQueries(server, 'fast', { at, rows: 5 });
  await plantQueries(server, 'slow', { at, set: { query_duration_ms: 6000 } });
  await plantQueries(server, 'failed', { at, set: { type: "'ExceptionWhileProcessing'", exception_code: 241 } });
  const some = await scene(server.url, { query_log: { logs: 'slow_and_failed' } }, { signals: ['logs'] });
  const none = await scene(server.url, { query_log: { logs: 'none' } });
  await Promise.all([some.agent.once(), none.agent.once()]);
  expect(some.receiver.ids('logs', '')).toEqual(['failed0', 'slow0']);
  expect([none.receiver.ids('spans', '').length, none.receiver.ids('logs', '')]).toEqual([7, []]);
  expect(await some.agent.json('verify')).toMatchObject({ code: 0, delivered: 2, filtered: 5, missing: 0 });
});

test("text_log's levels map to severities", async () => {
  const { agent, receiver } = await scene(servers[0].url, { text_log: { level: 'test' } });
  await plantLines(servers[0], 'level ', {
    at: `${secondsAgo(9)} + number`,
    rows: 9,
    set: { level: 'toInt8(number + 1)' },
  });
  await agent.once();
  expect(receiver.logs.filter(({ body }) => body.startsWith('level ')).map(({ severity }) => severity)).toEqual([
    'FATAL 21',
    'CRITICAL 18',
    'ERROR 17',
    'WARN 13',
    'INFO 10',
    'INFO 9',
    'DEBUG 5',
    'TRACE 2',
    'TRACE 1',
  ]);
});

test('odd values: invalid UTF-8, huge text and the largest integers', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { query_text: 'raw', max_text_bytes: 1000 });
  const huge = "concat('a', arrayStringConcat(arrayMap(i -> repeat('é', 500000), range(100))))";
  await plantQueries(server, 'odd', {
    at: secondsAgo(3),
    set: {
      type: "'ExceptionWhileProcessing'",
      exception_code: 1,
      query: "unhex('53FF54')",
      exception: huge,
      read_bytes: '18446744073709551615',
      read_rows: '9007199254740991',
      normalized_query_hash: '18446744073709551614',
      current_database: "unhex('C3')",
    },
  });
  await agent.once();
  expect(receiver.querySpan('odd0').attributes).toMatchObject({
    'db.query.text': 'S\uFFFDT',
    'db.namespace': '\uFFFD',
    'clickhouse.exception': `a${'é'.repeat(499)}…[cut]`,
    'clickhouse.read_bytes': '18446744073709551615',
    'clickhouse.read_rows': 9007199254740991,
    'clickhouse.query_hash': '18446744073709551614',
  });
});

test('two agents send the same bytes, one of them configured by the environment alone', async () => {
  const [server] = servers;
  await plantQueries(server, 'same-', { at: `${secondsAgo(3)} + number`, rows: 20 });
  const { agent, receiver } = await scene(server.url, { name: 'default', service_name: 'warehouse' });
  const other = await newReceiver();
  await agent.once();
  await newAgent(undefined, {
    CLICKHOUSE_URL: server.url,
    CLICKHOUSE_USER: READER.username,
    CLICKHOUSE_PASSWORD: READER.password,
    OTEL_EXPORTER_OTLP_ENDPOINT: `${other.url}/base/`,
    OTEL_EXPORTER_OTLP_HEADERS: 'x-key=a%20b',
    OTEL_SERVICE_NAME: 'warehouse',
  }).once();
  const [mine, theirs] = [receiver, other].map(({ requests }) => requests.find(({ spans }) => spans.length === 20)!);
  expect(theirs.body.equals(mine.body)).toBe(true);
  expect(theirs).toMatchObject({ path: '/base/v1/traces', headers: { 'x-key': 'a b' } });
});

test('tap shows what is still to be sent and moves nothing; the stdout destination moves on', async () => {
  const [server] = servers;
  const { agent } = await scene(server.url);
  agent.config.destinations = [{ name: 'console', type: 'stdout' }];
  const idsIn = ({ stdout }) =>
    stdout
      .split('\n')
      .filter(Boolean)
      .flatMap((line) => flatten(JSON.parse(line)).spans)
      .map(({ attributes }) => attributes['clickhouse.query_id']);
  await plantQueries(server, 'a', { at: secondsAgo(3) });
  expect(idsIn(await agent.exec('tap'))).toEqual(['a0']);
  expect(idsIn(await agent.once())).toEqual(['a0']);
  await plantQueries(server, 'b', { at: secondsAgo(2) });
  expect(idsIn(await agent.exec('tap'))).toEqual(['b0']);
  expect(
    (await agent.exec('tap', '--since', '1m', '--format', 'text')).stdout.match(
      / span SELECT shop\.orders {2}5\.0 ms/g,
    ),
  ).toHaveLength(2);
  expect(idsIn(await agent.once())).toEqual(['b0']);
});

test('ids and ledger keys are fixed for all time, because stored state and users’ data depend on them', async () => {
  const at = Date.UTC(2026, 0, 2, 3, 4, 5) * 1000 + 678_901;
  for (const plant of [plantQueries, plantLines, plantParts, plantPredicates]) await plant(servers[0], 'fixed', { at });
  const { agent, receiver } = await scene(servers[0].url);
  await agent.exec('replay', '--since', '2026-01-02T03:04:00Z', '--until', '2026-01-02T03:05:00Z');
  expect(
    receiver.logs
      .map(({ event, attributes, traceId, spanId }) => [event, attributes['log.record.uid'], traceId, spanId].join(' '))
      .sort(),
  ).toMatchInlineSnapshot(`
    [
      "clickhouse.part 1767323045.678901-64997083-5602664-0 1dbbb40c5e616c6efab68bfaf1ac1b0b 1dbbb40c5e616c6e",
      "clickhouse.predicate 1767323045.0-19391955-5228906-0 5c80f6afa7a4cf3df75fc880eaebb59c ab737d740b50fbe5",
      "clickhouse.query 1767323045.678901-27374068-64708807-0 5c80f6afa7a4cf3df75fc880eaebb59c ab737d740b50fbe5",
      "clickhouse.server_log 1767323045.678901-53437469-30378154-0  ",
    ]
  `);
});
