import { beforeAll, expect, test } from 'vitest';
import { plantLines, plantQueries, secondsAgo } from '../support/plant.js';
import { scene, sharedServers } from '../support/scene.js';

const servers = sharedServers({ textLogLevel: 'trace' });

// Each literal holds `zq` or 7654321, which nothing else does.
const STATEMENTS = [
  "SELECT id FROM people WHERE mail = 'zq1@example.com' AND id = 7654321 /* zq2 */ SETTINGS predicate_statistics_sample_rate = 1, log_comment = 'zq3'",
  "SELECT nickname FROM people WHERE mail = 'zq4'",
  "SELECT toUInt8('zq5''s')",
  "SELECT throwIf(1, 'zq6 is the zq7')",
  "SELEC 'zq8', 7654321 FROM people",
  "SELECT * FROM people WHERE mail = 'O'Zq9 zq10'",
  "SELECT * FROM people WHERE mail = 'zq11",
  'SELECT $$zq12$$ + 1',
  "SELECT * FROM file('zq13/zq14.csv')",
  "SELECT toDate(concat('z', 'q15', 'long enough'))",
  "SELECT CAST('zq16' AS Enum8('a' = 1))",
  "SELECT match('a', '(zq17')",
  "SELECT toDateTime(0, 'zq18/zq19')",
  'INSERT INTO people FORMAT CSV\nzq20,zq21',
  'INSERT INTO people FORMAT JSONEachRow {"id": "zq22"}',
  "INSERT INTO people VALUES (7654321, 'zq23'), (zq24",
  'INSRT INTO people FORMAT CSV\n7654321,zq25',
  'SELECT {pin:UInt8}',
  "ALTER TABLE people UPDATE mail = toString(throwIf(id != 7654321, 'zq27')) WHERE 1 SETTINGS mutations_sync = 1",
];

beforeAll(async () => {
  const [server] = servers;
  await server.quietly(
    "CREATE TABLE people ENGINE = MergeTree ORDER BY id AS SELECT number AS id, 'x' AS mail FROM numbers(10) UNION ALL SELECT 7654320 + 1, 'y'",
  );
  for (const [i, sql] of STATEMENTS.entries())
    await server.sql(sql, { params: { query_id: `s${i}`, param_pin: 'zq26' } }).catch(() => {});
  await server.quietly('KILL MUTATION WHERE 1');
  await server.flush();
});

async function ship(query_text?: string) {
  const { agent, receiver } = await scene(servers[0].url, { query_text, text_log: { level: 'trace' } });
  agent.config.log_level = 'debug';
  const { stderr } = await agent.once();
  const texts = [...receiver.spans, ...receiver.logs].flatMap((record: any) => [
    record.body,
    record.statusMessage,
    ...Object.values({ ...record.attributes, 'log.record.uid': '' }),
  ]);
  // Temporary directories have random letters in their names.
  const withoutRandom = (text: string) => text.replace(/chtail-\w+-\w{6}/g, '');
  const leaks = [...texts, stderr].filter(
    (text) => typeof text === 'string' && /zq|\b7654321/i.test(withoutRandom(text)),
  );
  return { receiver, leaks };
}

test('by default no literal leaves, and names and errors stay readable', async () => {
  const { receiver, leaks } = await ship();
  expect(leaks).toEqual([]);
  expect(receiver.ids('spans', 's')).toHaveLength(STATEMENTS.length);
  expect(receiver.querySpan('s1').statusMessage).toContain(
    'Unknown expression identifier `nickname` in scope SELECT nickname FROM people WHERE mail = ?. (UNKNOWN_IDENTIFIER)',
  );
  expect(receiver.querySpan('s4').attributes).toMatchObject({
    'db.query.text': 'SELEC ?, ? FROM people',
    'error.type': 'SYNTAX_ERROR',
  });
  expect(
    receiver.logs
      .filter(({ event }) => event === 'clickhouse.predicate')
      .map(({ body }) => body)
      .join(),
  ).toMatch(/mail, \?/);
});

test('`none` also drops the statements', async () => {
  const { receiver, leaks } = await ship('none');
  expect(leaks).toEqual([]);
  expect(receiver.spans.filter(({ attributes }) => 'db.query.text' in attributes)).toEqual([]);
  expect(receiver.logs.filter(({ body }) => /FROM people/.test(body))).toEqual([]);
  expect(
    receiver.logs.find(
      ({ event, attributes }) => event === 'clickhouse.query' && attributes['clickhouse.query_id'] === 's0',
    )!.body,
  ).toBe('SELECT default.people');
});

test('`raw` sends the text as it is', async () => {
  const { receiver } = await ship('raw');
  expect(receiver.querySpan('s1').attributes['db.query.text']).toBe(STATEMENTS[1]);
  expect(receiver.querySpan('s3').statusMessage).toContain('zq6 is the zq7');
});

test('filters hold for odd names, early failures, log lines and top queries', async () => {
  const [server] = servers;
  await server.quietly('CREATE DATABASE `pay-eu`');
  await server.quietly('CREATE TABLE `pay-eu`.cards (pan UInt64) ENGINE = MergeTree ORDER BY pan');
  await server.emptyLogs();
  const hidden = [
    ['SELECT pan FROM `pay-eu`.cards'],
    ['INSERT INTO `pay-eu`.cards SELECT 1'],
    ['SELECT pam FROM `pay-eu`.cards'],
    ['SELECT pam FROM cards', { params: { database: 'pay-eu' } }],
    ['SELECT pan FROM "pay-eu".cards WHERE'],
    ['DESCRIBE `pay-eu`.cards'],
    ['SELECT salary FROM people', { user: 'bob' }],
    ["SHOW TABLES LIKE 'salary'"],
  ] as const;
  for (const [sql, options] of hidden) await server.sql(sql, options).catch(() => {});
  await server
    .sql('SELECT nickname FROM default.people', { params: { database: 'pay-eu', query_id: 'kept' } })
    .catch(() => {});
  for (const user of ['default', 'bob', 'alice']) await server.sql('SELECT count() FROM people', { user });
  await server.flush();
  // A copy in a minute that is over makes the top queries.
  await server.quietly(`INSERT INTO system.query_log SELECT * REPLACE (event_time - 120 AS event_time,
    event_time_microseconds - toIntervalSecond(120) AS event_time_microseconds) FROM system.query_log`);
  const query_log = { exclude_databases: ['pay-eu'], exclude_users: ['bob'], exclude_query_kinds: ['show'] };
  const { agent, receiver } = await scene(server.url, { query_log, metrics: { top_queries: 20 } });
  await agent.once();

  const queries = receiver.spans.filter(({ attributes }) => 'clickhouse.query_type' in attributes);
  expect(queries.map(({ name }) => name)).toEqual(Array(6).fill('SELECT default.people'));
  const top = receiver.logs.filter(({ event }) => event === 'db.server.top_query');
  expect(top.length).toBeGreaterThan(5);
  expect(top.find(({ body }) => body === 'SELECT count() FROM people')!.attributes).toMatchObject({
    'clickhouse.calls': 3,
    'clickhouse.users': 'alice, default',
  });
  expect(JSON.stringify([receiver.spans, receiver.logs])).not.toMatch(/cards|salary|bob|system\.tables/);
});

test.each([
  { kind: 'few', rows: 300, repeats: 1, mostLookups: 2 },
  { kind: 'too many', rows: 30, repeats: 100, mostLookups: Infinity },
])('in a backlog with $kind error lines, each failure finds its format', async ({ rows, repeats, mostLookups }) => {
  const [server] = servers;
  await server.emptyLogs();
  const from = secondsAgo(600);
  const message = "'Frobnicator quuxified the blorp: zq1'";
  const query_id = `concat('failed', toString(number % ${rows}))`;
  await plantQueries(server, 'failed', {
    at: `${from} + number * 1e5`,
    rows,
    set: {
      type: "'ExceptionWhileProcessing'",
      exception_code: 36,
      exception: `concat('Code: 36. DB::Exception: ', ${message}, '. (BAD_ARGUMENTS)')`,
    },
  });
  await plantLines(server, 'line', {
    at: `${from} + number % ${rows} * 1e5`,
    rows: rows * repeats,
    set: {
      // The further lines are of other queries, and only fill the answer.
      query_id: `if(number < ${rows}, ${query_id}, toString(number))`,
      level: "'Error'",
      message,
      message_format_string: "'Frobnicator quuxified the blorp: {}'",
      value1: "'zq1'",
    },
  });
  const { agent, receiver } = await scene(server.url, { batch_size: 20 }, { signals: ['traces'] });
  await agent.once();
  expect(receiver.spans.map(({ attributes }) => attributes['clickhouse.exception'])).toEqual(
    Array(rows).fill(expect.stringContaining('Frobnicator quuxified the blorp: ?')),
  );
  await server.flush();
  const lookups = await server.quietly(
    "SELECT count() FROM system.query_log WHERE type = 2 AND query LIKE '%r_template%'",
  );
  expect(Number(lookups)).toBeLessThanOrEqual(mostLookups);
});
