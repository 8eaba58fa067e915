import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { FULL_VERSIONS, READER, type ClickHouse } from '../support/clickhouse.js';
import { loggedIds, startLoad } from '../support/load.js';
import { newAgent, newReceiver, ownServers, scene, sharedServers } from '../support/scene.js';
import { runQueries, runSqlFiles, WITHOUT_READER } from '../support/sql-reader.js';
import { eventually, freePort } from '../support/wait.js';

const PASSWORD = "it's a \\\\secret";
const asReader = { user: READER.username, password: READER.password };

/** What a default profile might say, all at once. Each would shorten, spread, reshape or refuse a read. */
const HOSTILE = {
  max_rows_to_read: 50,
  read_overflow_mode: 'break',
  max_bytes_to_read_leaf: 100,
  read_overflow_mode_leaf: 'break',
  max_result_rows: 1,
  result_overflow_mode: 'break',
  max_rows_to_group_by: 1,
  group_by_overflow_mode: 'any',
  max_rows_to_sort: 1,
  sort_overflow_mode: 'break',
  max_execution_time: 0.001,
  timeout_overflow_mode: 'break',
  limit: 2,
  offset: 1,
  additional_result_filter: '0',
  use_query_cache: 1,
  query_cache_nondeterministic_function_handling: 'save',
  empty_result_for_aggregation_by_empty_set: 1,
  aggregate_functions_null_for_empty: 1,
  allow_experimental_analyzer: 0,
  allow_experimental_parallel_reading_from_replicas: 2,
  parallel_replicas_for_non_replicated_merge_tree: 1,
  max_parallel_replicas: 3,
  max_columns_to_read: 2,
  max_query_size: 300,
  max_ast_elements: 40,
  force_primary_key: 1,
  max_concurrent_queries_for_all_users: 1,
  session_timezone: 'Pacific/Kiritimati',
  dialect: 'kusto',
  log_queries_probability: 0.1,
};

async function runScript(server: ClickHouse, sql: string, password: string): Promise<void> {
  const file = join(server.directory, 'script.sql');
  writeFileSync(file, sql);
  await server.client(`--param_password=${password}`, '--queries-file', file);
}

describe.each(FULL_VERSIONS)('ClickHouse %s', (version) => {
  const options = { version, users: WITHOUT_READER, flushMs: 300, interserverPort: 0 };
  beforeAll(async () => void (options.interserverPort = await freePort()));
  const servers = sharedServers(options);
  beforeAll(() => runSqlFiles(servers[0], READER.password, 'reader'));

  test("the README's steps ship a query, its failure, a merge and a real fetch, and verify accounts for all", async () => {
    const [server] = servers;
    for (const replica of ['one', 'two'])
      await server.sql(
        `CREATE TABLE ${replica} (id UInt64) ENGINE = ReplicatedMergeTree('/orders', '${replica}') ORDER BY id`,
      );
    for (const query_id of ['insert-0', 'insert-1'])
      await server.sql(`INSERT INTO one SELECT rand64() FROM numbers(1000)`, { user: 'alice', params: { query_id } });
    for (const statement of ['OPTIMIZE TABLE one FINAL', 'SYSTEM SYNC REPLICA two']) await server.sql(statement);
    await server
      .sql("SELECT nothing FROM one WHERE id = 'private'", { user: 'bob', params: { query_id: 'failed' } })
      .catch(() => {});
    await server.flush();

    const receiver = await newReceiver();
    const agent = newAgent(undefined, {
      CLICKHOUSE_URL: server.url.replace('//', `//${READER.username}:${READER.password}@`),
      OTEL_EXPORTER_OTLP_ENDPOINT: receiver.url,
    });
    const checked = await agent.exec('check');
    expect(checked.stdout).toContain('0 failed, 0 warnings');
    expect((await agent.once()).stderr).not.toMatch(/"(warn|error)"/);

    const insert = receiver.querySpan('insert-0');
    expect(insert).toMatchObject({ name: 'INSERT default.one', attributes: { 'clickhouse.user': 'alice' } });
    expect(receiver.spans.filter(({ parentSpanId }) => parentSpanId === insert.spanId).map(({ name }) => name)).toEqual(
      ['new part default.one'],
    );
    expect(receiver.querySpan('failed')).toMatchObject({
      status: 2,
      attributes: { 'error.type': 'UNKNOWN_IDENTIFIER' },
    });
    expect(receiver.spans.map(({ name }) => name)).toEqual(
      expect.arrayContaining(['merge default.one', 'fetch default.two', 'server start']),
    );
    expect(receiver.points.map(({ name }) => name)).toEqual(
      expect.arrayContaining(['clickhouse.cpu.time', 'clickhouse.replica.delay']),
    );
    expect(receiver.ids('spans', 'chtail-')).toEqual([]);
    expect(Buffer.concat(receiver.requests.map(({ body }) => body)).includes('private')).toBe(false);
    expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0, errors: [], warnings: [] });
  });

  test('under load every query arrives once', async () => {
    const { agent, receiver } = await scene(servers[0].url, { batch_size: 100, metrics: { interval: '1s' } });
    const running = agent.start('run');
    await startLoad(servers, 'load-', { limit: 500 }).finished;
    const expected = await loggedIds(servers, 'load-');
    await eventually(() => receiver.ids('logs', 'load-').length >= 500);
    expect((await running.stop()).stderr).not.toContain('"error"');
    await agent.once();
    expect([receiver.ids('spans', 'load-'), receiver.ids('logs', 'load-')]).toEqual([expected, expected]);
  });

  test('every file in deploy/sql runs, also twice, and its users can do their job and no more', async () => {
    const [server] = servers;
    const names = readdirSync('deploy/sql').map((file) => file.replace('.sql', ''));
    await runSqlFiles(server, PASSWORD, ...names.toSorted(), 'reader');
    const password = PASSWORD.replace('\\\\', '\\');
    await server.sql('SELECT nothing', { params: { query_id: 'stored-failure' } }).catch(() => {});
    const [id] = await runQueries(server, 'stored-', 1);
    const { agent } = await scene(server.url, { cluster: '{cluster}', metrics: {} });
    agent.config.destinations = [
      { name: 'otel', type: 'clickhouse', url: server.url, username: 'chtail_writer', password },
    ];
    expect((await agent.exec('check')).stdout).toContain('0 failed, 0 warnings');
    await agent.once();
    await server.flush();
    await agent.once();
    expect((await agent.exec('replay', '--since', '1h')).code).toBe(0);

    const asGrafana = { user: 'grafana', password };
    const count = (where: string) => server.sql(`SELECT count() FROM otel.otel_traces WHERE ${where}`, asGrafana);
    expect(await count(`SpanAttributes['clickhouse.query_id'] = '${id}'`)).toBe('1');
    const hasEvent = "Events.Name = ['exception'] AND Events.Timestamp[1] = addNanoseconds(Timestamp, Duration)";
    expect(await count(`SpanAttributes['clickhouse.query_id'] = 'stored-failure' AND ${hasEvent}`)).toBe('1');
    expect(await count("SpanAttributes['clickhouse.user'] LIKE 'chtail%'")).toBe('0');
    await server.sql('CREATE TABLE secrets ENGINE = Memory AS SELECT 1 AS n');
    for (const login of [asReader, asGrafana, { user: 'chtail_writer', password }])
      for (const statement of [
        'SELECT * FROM default.secrets',
        'TRUNCATE TABLE system.query_log',
        'DROP TABLE otel.otel_logs',
      ])
        await expect
          .soft(server.sql(statement, login), `${login.user}: ${statement}`)
          .rejects.toThrow(/ACCESS_DENIED|READONLY/);
  });

  test('`grants` makes a working user on the whole cluster, and harms no user who exists', async () => {
    const [server] = servers;
    const grantsOf = async (source: object, ...flags: string[]) => {
      const { agent } = await scene(server.url, {
        cluster: '{cluster}',
        metrics: {},
        query_log: { exclude_databases: ['otel'] },
        ...source,
      });
      const { code, stdout } = await agent.exec('grants', ...flags);
      expect(code).toBe(0);
      await runScript(server, stdout, 'new-secret');
      return { agent, stdout };
    };
    const fresh = await grantsOf({ username: 'new-reader', password: 'new-secret' });
    expect(fresh.stdout).toContain("CREATE USER IF NOT EXISTS `new-reader` ON CLUSTER '{cluster}'");
    expect(fresh.stdout).not.toContain('new-secret');
    expect((await fresh.agent.exec('check')).stdout).toContain('0 failed, 0 warnings');
    expect(await server.sql("SELECT getSetting('readonly')", { user: 'new-reader', password: 'new-secret' })).toBe('1');

    await server.sql("CREATE USER narrow IDENTIFIED BY 'x' SETTINGS max_threads = 7");
    const narrow = await grantsOf({ username: 'narrow', password: 'x' });
    expect(narrow.stdout).toContain(`for ClickHouse ${version}.`);
    expect((await narrow.agent.exec('check')).stdout).toContain('0 failed, 0 warnings');
    expect(
      await server.sql("SELECT getSetting('max_threads'), getSetting('readonly')", { user: 'narrow', password: 'x' }),
    ).toBe('7\t1');

    await server.sql("CREATE USER ops IDENTIFIED BY 'x'");
    await server.sql('GRANT ALL ON default.* TO ops');
    await grantsOf({ username: 'ops', password: 'x' });
    await grantsOf({ username: 'ops', password: 'x' }, '--server-version', version);
    await grantsOf({ username: 'default', password: '' });
    for (const login of [{ user: 'ops', password: 'x' }, {}])
      expect(await server.sql("SELECT getSetting('readonly')", login)).toBe('0');
  });

  test('the reader is untouched by whatever the default profile says', async () => {
    const [server] = await ownServers({
      version,
      flushMs: 300,
      users: { ...WITHOUT_READER, hostile: { settings: HOSTILE } },
    });
    await runSqlFiles(server, READER.password, 'reader', 'reader-cluster');
    const ids = await runQueries(server, 'q-', 200);
    // The server parses its stored users and profiles only when it starts, and refuses to start if it cannot.
    await server.restart();
    // A profile that applies to a user comes on top of the default one, as the reader's own comes on top of this.
    await server.sql("CREATE SETTINGS PROFILE combined SETTINGS PROFILE 'hostile', PROFILE 'chtail_reader'");
    await server.sql("ALTER USER chtail SETTINGS PROFILE 'combined'");
    server.sql('SELECT sleepEachRow(0.5) FROM numbers(240) SETTINGS max_block_size = 1').catch(() => {});
    for (const source of [{}, { cluster: 'default' }]) {
      const { agent, receiver } = await scene(server.url, { ...source, metrics: {} });
      expect((await agent.exec('check')).stdout).toContain('0 failed, 0 warnings');
      await agent.once();
      expect(receiver.ids('spans', 'q-')).toEqual(ids);
    }
  });
});
