import { expect, test } from 'vitest';
import { READER } from '../support/clickhouse.js';
import { plantLines, plantParts, plantQueries, secondsAgo } from '../support/plant.js';
import { relay } from '../support/proxy.js';
import { emptyLogs, logged, ownServers, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually, sleep } from '../support/wait.js';

const narrow = (...tables: string[]) => ({
  settings: { readonly: 1 },
  grants: tables.map((table) => `GRANT SELECT ON system.${table}`),
});

const servers = sharedServers({
  textLogLevel: 'trace',
  users: {
    narrow: narrow('query_log', 'part_log'),
    bare: narrow('one'),
    sampled: {
      ...narrow('query_log', 'text_log', 'part_log'),
      settings: { readonly: 1, log_queries_min_query_duration_ms: 100 },
    },
    old_analyzer: {
      settings: {
        readonly: 1,
        enable_analyzer: 0,
        enable_http_compression: 0,
        output_format_json_quote_64bit_integers: 1,
      },
    },
  },
});

test('a table that is not granted or not there gives one warning, and is picked up when it appears', async () => {
  const [server] = await ownServers({ without: ['part_log'], users: { narrow: narrow('query_log', 'part_log') } });
  const { agent, receiver } = await scene(server.url, {
    username: 'narrow',
    password: '',
    metrics: { interval: '300ms' },
  });
  await plantLines(server, 'line', { at: secondsAgo(60) });
  await plantQueries(server, 'query', { at: secondsAgo(60) });
  const running = agent.start('run');
  await eventually(() => receiver.spans.length > 0 && receiver.points.length > 0);
  await sleep(700);
  expect(logged(running.stderr, /missing, disabled or not granted/)).toEqual([
    expect.stringContaining('GRANT SELECT ON system.text_log TO narrow'),
    expect.stringContaining('<part_log>'),
  ]);
  expect(running.stderr).not.toContain('"error"');

  await server.restart({ without: [], users: { narrow: narrow('query_log', 'text_log', 'part_log') } });
  await server.flush();
  await plantParts(server, 'part', { at: secondsAgo(30) });
  await eventually(
    () =>
      receiver.logs.some(({ body }) => body === 'line0') && receiver.logs.some(({ body }) => body.endsWith('part0')),
  );
});

test('a user who can read no log table fails run, status and verify', async () => {
  const { agent } = await scene(servers[0].url, { username: 'bare', password: '' });
  const running = agent.start('run');
  const message = expect.stringContaining('none of the log tables can be read');
  await eventually(() => running.stderr.includes('none of the log tables'));
  await running.stop();
  expect(await agent.json('status')).toMatchObject({ problems: [{ message }] });
  const verified = await agent.json('verify');
  expect(verified).toMatchObject({ code: 1, errors: [message] });
  expect(verified.skipped).toEqual(
    ['query_log', 'text_log', 'part_log', 'broken parts'].map((what) => expect.stringContaining(what)),
  );

  agent.config.sources[0].cluster = 'default';
  expect((await agent.exec('check')).stdout).toMatch(/GRANT .*REMOTE.* TO bare/);
});

// What each table had in 23.8.
const OLD_COLUMNS = {
  query_log: `type event_date event_time event_time_microseconds query_start_time query_start_time_microseconds query_duration_ms read_rows
    read_bytes written_rows written_bytes result_rows result_bytes memory_usage current_database query normalized_query_hash query_kind databases
    tables exception_code exception is_initial_query user query_id address initial_user initial_query_id initial_query_start_time
    initial_query_start_time_microseconds client_name http_user_agent log_comment ProfileEvents`,
  text_log:
    'event_date event_time event_time_microseconds thread_name thread_id level query_id logger_name message source_file source_line',
  part_log: `query_id event_type event_date event_time event_time_microseconds duration_ms database table part_name rows size_in_bytes error exception`,
};

test('tables cut down to older columns are read, also through the old analyzer', async () => {
  const [modern] = servers;
  const [server] = await ownServers({
    without: [...Object.keys(OLD_COLUMNS), 'predicate_statistics_log', 'opentelemetry_span_log'],
    users: modern.options.users,
  });
  await emptyLogs(modern);
  for (const plant of [plantQueries, plantLines, plantParts]) await plant(modern, 'old', { at: secondsAgo(130) });
  for (const [table, columns] of Object.entries(OLD_COLUMNS)) {
    await server.quietly(`CREATE TABLE system.${table} ENGINE = MergeTree ORDER BY (event_date, event_time)
      AS SELECT ${columns.split(/\s+/).join(', ')} FROM remote('127.0.0.1:${modern.options.tcpPort}', system.${table}) WHERE event_time < now() - 100`);
  }
  await server.quietly(
    'CREATE TABLE system.part_log_0 ENGINE = MergeTree ORDER BY (event_date, event_time) AS SELECT * EXCEPT error FROM system.part_log LIMIT 0',
  );
  for (const login of [
    { ...READER, compression: 'gzip' },
    { username: 'old_analyzer', password: '', compression: 'gzip' },
  ]) {
    const { agent, receiver } = await scene(server.url, { ...login, metrics: { enabled: true } });
    await agent.once();
    expect(receiver.logs.map(({ event }) => event).sort()).toEqual([
      'clickhouse.part',
      'clickhouse.query',
      'clickhouse.server_log',
      'db.server.top_query',
    ]);
    expect(
      Object.keys(receiver.spans.find(({ name }) => name === 'merge shop.orders')!.attributes).filter((key) =>
        /cpu|memory|reason/.test(key),
      ),
    ).toEqual([]);
    expect(await agent.json('verify')).toMatchObject({ expected: 3, delivered: 3 });
  }
});

test("chtail's own queries and lines are left out, and a query that copies their marks is not", async () => {
  const [server] = servers;
  await emptyLogs(server);
  const { agent, receiver } = await scene(server.url, {
    text_log: { level: 'trace' },
    query_text: 'raw',
    metrics: { enabled: true },
  });
  await agent.once();
  await server.flush();
  const [own] = await server.rows(
    `SELECT query, query_id, http_user_agent FROM system.query_log WHERE user = '${READER.username}' LIMIT 1`,
  );
  const copied = { params: { query_id: own.query_id }, headers: { 'user-agent': own.http_user_agent } };
  const marker = /^\/\*.*?\*\//.exec(own.query)![0];
  await sleep(100);
  const copiedAt = Date.now() * 1000;
  await server.sql(`${marker} SELECT 'as chtail' FROM system.query_log LIMIT 1`, {
    ...copied,
    user: READER.username,
    password: READER.password,
  });
  await server.sql(own.query, { ...copied, user: 'alice' });
  await server.flush();
  await agent.once();

  expect(receiver.spans.map(({ attributes }) => attributes['clickhouse.user'])).toEqual([READER.username, 'alice']);
  const lines = receiver.logs.filter(({ attributes }) => attributes['clickhouse.query_id']?.startsWith('chtail-'));
  expect(new Set(lines.map(({ spanId }) => spanId))).toEqual(new Set(receiver.spans.map(({ spanId }) => spanId)));
  expect(
    receiver.logs
      .filter(
        ({ body, timeUs }) => timeUs < copiedAt && /id=chtail-|Agent: chtail|user:? '?chtail|chtail_node/.test(body),
      )
      .map(({ body }) => body),
  ).toEqual([]);
});

test('a poll reads none of 300,000 older rows, in a renamed table or not', async () => {
  const [server] = await ownServers(WITHOUT_OWN_LINES);
  await emptyLogs(server);
  // A merge would put old and new rows in one granule, which the server reads whole.
  for (const table of ['query_log', 'text_log', 'part_log']) await server.quietly(`SYSTEM STOP MERGES system.${table}`);
  for (const plant of [plantQueries, plantLines, plantParts]) {
    await plant(server, 'old', { at: `${secondsAgo(7200)} - number * 1000`, rows: 100_000 });
    await plant(server, 'new', { at: secondsAgo(130) });
  }
  await server.quietly('RENAME TABLE system.query_log TO system.query_log_0');
  await server.flush();
  const proxy = await relay(server.url);
  const { agent, receiver } = await scene(proxy.url, { metrics: { enabled: true } });
  await agent.once();
  const { most } = await eventually(async () => {
    await server.flush();
    const [read] = await server.rows(
      `SELECT max(ProfileEvents['RowsReadByMainReader'] + ProfileEvents['RowsReadByPrewhereReaders']) AS most, count() AS queries
       FROM system.query_log WHERE user = '${READER.username}' AND type = 'QueryFinish'`,
    );
    expect(read.queries).toBe(proxy.statements.length);
    return read;
  });
  expect(receiver.ids('spans', '')).toEqual(['new0']);
  // The least that can be read of the old rows is their last granule, which has 100,000 % 8,192 = 1,696 of them.
  expect(most).toBeGreaterThan(0);
  expect(most).toBeLessThan(1000);
});

test('check lists what works, and gives the fix for what does not', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { metrics: { enabled: true } });
  const healthy = await agent.exec('check');
  expect(healthy.code).toBe(0);
  for (const line of [
    /ok +node \S+: ClickHouse \d+\./,
    /ok +system\.query_log/,
    /ok +its clock/,
    /ok +takes traces/,
    /100 for profile sampled/,
    /0 failed, 1 warning/,
  ])
    expect(healthy.stdout).toMatch(line);

  const [source] = agent.config.sources;
  agent.config.sources = [
    { ...source, username: 'narrow', password: '' },
    { ...source, name: 'thin', username: 'sampled', password: '' },
    { ...source, name: 'native', url: `http://127.0.0.1:${server.options.tcpPort}` },
    { ...source, name: 'typo', cluster: 'nope' },
  ];
  receiver.answer = () => ({ status: 401 });
  const broken = await agent.exec('check');
  expect(broken.code).toBe(1);
  for (const fix of [
    'GRANT SELECT ON system.text_log TO narrow;',
    'GRANT SELECT ON system.events TO narrow;',
    'log_queries_min_query_duration_ms = 100 for this user',
    'GRANT SHOW TABLES',
    'native port',
    'system.clusters',
    'Check the credentials in `headers`',
  ]) {
    expect(broken.stdout).toContain(fix);
  }
  expect((await agent.exec('check', '--offline')).code).toBe(0);
});
