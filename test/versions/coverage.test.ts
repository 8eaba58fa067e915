import { describe, expect, test } from 'vitest';
import { FULL_VERSIONS, READER, type ClickHouse } from '../support/clickhouse.js';
import { startLoad } from '../support/load.js';
import { watch } from '../support/observe.js';
import { logged, ownServers, scene } from '../support/scene.js';
import { runQueries } from '../support/sql-reader.js';
import { eventually, sleep } from '../support/wait.js';

/** Statements that the server counts more than once, or not at all. */
const ODD_STATEMENTS = [
  'CREATE TABLE t (n UInt64) ENGINE = MergeTree ORDER BY n',
  'INSERT INTO t SETTINGS async_insert = 1 VALUES (1)',
  'INSERT INTO t SETTINGS async_insert = 1, wait_for_async_insert = 0 VALUES (2)',
  'SHOW TABLES',
  'SHOW PROCESSLIST',
  "KILL QUERY WHERE query_id = 'none'",
  'SELEC',
  'SELECT nothing',
  'SELECT {missing:UInt8}',
  'SELECT 1 SETTINGS use_query_cache = 1',
  'SELECT 1 SETTINGS use_query_cache = 1',
  'SELECT 1 SETTINGS log_profile_events = 0',
  "SELECT * FROM clusterAllReplicas('default', system.one) SETTINGS prefer_localhost_replica = 0",
  "CREATE DICTIONARY d (n UInt64) PRIMARY KEY n SOURCE(CLICKHOUSE(TABLE 't' USER 'bob')) LAYOUT(FLAT()) LIFETIME(1)",
  'SYSTEM RELOAD DICTIONARY d',
];

/** The test's own bookkeeping is unlogged, so it runs as `default`, whom these tests do not judge. */
const unloggedOf = async (server: ClickHouse, verified: any) => ({
  others: verified.coverage[0].users.filter((user: string) => user !== 'default'),
  total: verified.unlogged_queries,
  byDefault: Number(
    await server.sql("SELECT ProfileEvents['InitialQuery'] FROM system.user_processes WHERE user = 'default'", {
      user: 'bob',
    }),
  ),
});

describe.each([...FULL_VERSIONS, undefined])('ClickHouse %s', (version) => {
  test('odd statements, a load and a running query are all accounted for, and unlogged ones are counted exactly', async () => {
    const [server] = await ownServers({ version, flushMs: 300 });
    const { agent: chtail } = await scene(server.url);
    const agent = await watch(chtail);
    server
      .sql('SELECT sleepEachRow(0.5) FROM numbers(300) SETTINGS max_block_size = 1', { user: 'alice' })
      .catch(() => {});
    for (const statement of ODD_STATEMENTS) await server.sql(statement, { user: 'alice' }).catch(() => {});
    await startLoad([server], 'load-', { limit: 400, pauseMs: 30 }).finished;
    const clean = await unloggedOf(server, await chtail.json('verify'));
    expect(clean).toMatchObject({ others: [], total: clean.byDefault });

    // The count is exact only from a sample at which no query of the user's was starting or ending.
    const quietFrom = Date.now() + 1000;
    await eventually(async () => Date.parse((await agent.json('/api/status')).coverage[0]?.until) > quietFrom, 30_000);
    for (let i = 0; i < 20; i++) await server.sql('SELECT 1', { user: 'alice', params: { log_queries: 0 } });
    const verified = await chtail.json('verify');
    expect(verified).toMatchObject({ code: 0, unlogged_queries: clean.total + 20 });
    expect(verified.coverage[0].queries).toBeGreaterThan(420);
    await eventually(async () => (await agent.values('chtail_unlogged_queries_total'))[0] === clean.total + 20);
    expect(logged(agent.running.stderr, /no readable row/).filter((line) => !line.includes('default'))).toEqual([
      expect.stringContaining('queries of user alice'),
    ]);
    expect((await chtail.exec('status')).stdout).toContain(
      `${clean.total + 20} of them (by alice, default) have no readable row`,
    );
    expect((await agent.json('/api/status')).coverage).toMatchObject([{ unlogged: clean.total + 20 }]);
  });
});

describe.each(FULL_VERSIONS)('ClickHouse %s', (version) => {
  test("the count goes on across restarts, with an older server's past and an unlogged reader left out", async () => {
    const users = { chtail: { password: READER.password, settings: { readonly: 1, log_queries: 0 } } };
    const [server] = await ownServers({ version, flushMs: 300, users });
    await runQueries(server, 'past-', 5, { log_queries: 0 });
    await sleep(2000);
    const { agent } = await scene(server.url, { backfill: '1s' });
    await agent.once();
    for (let i = 0; i < 7; i++) await server.sql('SELECT 1', { user: 'alice' });
    expect(await agent.json('verify')).toMatchObject({ unlogged_queries: 0, coverage: [{ queries: 7 }] });
    expect((await agent.exec('verify')).stdout).toMatch(
      /the server ran 7 queries since .*, and query_log has a row for each/,
    );

    await agent.once();
    await server.restart();
    for (let i = 0; i < 3; i++) await server.sql('SELECT 1', { user: 'alice', params: { log_queries: 0 } });
    const verified = await agent.json('verify');
    const { byDefault, others } = await unloggedOf(server, verified);
    expect([others, verified.unlogged_queries, verified.coverage[0].queries]).toEqual([
      ['alice'],
      3 + byDefault,
      10 + byDefault,
    ]);
  });

  test("without a grant on the count for each user, the server's total serves", async () => {
    const grants = ['query_log', 'events', 'processes'].map((table) => `GRANT SELECT ON system.${table}`);
    const [server] = await ownServers({
      version,
      flushMs: 300,
      users: { narrow: { settings: { readonly: 1 }, grants } },
    });
    const { agent } = await scene(server.url, { username: 'narrow', password: '' });
    await agent.once();
    const before = await agent.json('verify');
    expect(before.warnings).toEqual([expect.stringContaining('GRANT SELECT ON system.user_processes TO narrow')]);
    for (const log_queries of [0, 1, 0, 1, 0])
      await server
        .sql('SHOW TABLES', { params: { log_queries: 1 } })
        .then(() => server.sql('SELECT 1', { params: { log_queries } }));
    expect(await agent.json('verify')).toMatchObject({ code: 0, unlogged_queries: before.unlogged_queries + 3 });
  });
});

describe.each(FULL_VERSIONS)('in a cluster of %s', (version) => {
  test('each node is held against its own count and its own settings', async () => {
    const nodes = await ownServers({ version, flushMs: 300 }, { version, flushMs: 300 });
    const { agent } = await scene(nodes[0].url, { cluster: 'default' });
    await agent.once();
    for (let i = 0; i < 40; i++) await nodes[0].sql('SELECT 1', { user: 'alice' });
    for (let i = 0; i < 10; i++) await nodes[1].sql('SELECT 1', { user: 'bob', params: { log_queries: 0 } });
    const { coverage } = await agent.json('verify');
    const others = ({ options }: ClickHouse) =>
      coverage
        .find(({ node }: any) => node.endsWith(`:${options.tcpPort}`))
        .users.filter((user: string) => user !== 'default');
    expect(nodes.map(others)).toEqual([[], ['bob']]);

    const filter = { additional_table_filters: "{'system.query_log': 'user != \\'bob\\''}" };
    await nodes[1].restart({ users: { chtail: { password: READER.password, settings: { readonly: 1, ...filter } } } });
    const { stdout } = await agent.exec('check');
    const [first, second] = nodes.map(({ options }) =>
      stdout.split(/ok +node /).find((part) => new RegExp(`^\\S+:${options.tcpPort}:`).test(part)),
    );
    expect(first).not.toContain('additional_table_filters');
    expect(second).toContain('has additional_table_filters');
  });
});

test("Cloud's own users are not reported for their unlogged queries", async () => {
  const [server] = await ownServers({ version: '25.8', flushMs: 300, users: { 'monitoring-internal': {} } });
  const { agent } = await scene(server.url, { exclude_internal_users: true });
  await agent.once();
  for (const user of ['monitoring-internal', 'alice'])
    await server.sql('SELECT 1', { user, params: { log_queries: 0 } });
  expect((await unloggedOf(server, await agent.json('verify'))).others).toEqual(['alice']);
});
