import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { tablesToDescribe } from '../../src/tables/index.js';
import { Chtail, otlpTo, sourceOf } from '../support/agent.js';
import { ClickHouse, READER } from '../support/clickhouse.js';
import { Receiver } from '../support/receiver.js';
import { eventually, sleep } from '../support/wait.js';
import { inRepo, readRepo } from './support/shell.js';
import { Site } from './support/site.js';
import { statementsOf, userOf } from './support/sql-users.js';

/** QUERY_WAS_CANCELLED and NETWORK_ERROR, with which a read ends when the agent is stopped. */
const CANCELLED = '394, 210';

const asReader = { user: READER.username, password: READER.password };
const reader = userOf(READER.password, 'reader');

function agent(source: object, destination: object): Chtail {
  const chtail = new Chtail({ sources: [source], destinations: [destination] });
  onTestFinished(() => chtail.dispose());
  return chtail;
}

async function expectCleanCheck(chtail: Chtail): Promise<string> {
  const { code, stdout } = await chtail.exec('check');
  expect(stdout).not.toMatch(/GRANT|ALTER USER/);
  expect(code, stdout).toBe(0);
  return stdout;
}

async function fillLogs(server: ClickHouse): Promise<void> {
  await server.sql('CREATE TABLE orders (id UInt64) ENGINE = MergeTree ORDER BY id');
  await server.sql('INSERT INTO orders SELECT * FROM numbers(10)');
  await server.flush();
}

test('the server parses every statement, and takes the password as a parameter', async () => {
  const { server } = await Site.start();
  const statements = readdirSync(inRepo('deploy/sql')).flatMap((file) => statementsOf(file.replace('.sql', '')));
  for (const statement of statements) {
    const tree = await server.quietly(`EXPLAIN AST ${statement}`, { param_password: 'secret' });
    expect(tree).toMatch(/^(CreateUser|CreateSettingsProfile|Grant)Query/);
    expect(tree).not.toContain('QueryParameter');
  }
});

describe('the reader', () => {
  test('is granted every table that chtail looks for, and no other', () => {
    const { logs, others } = tablesToDescribe();
    const copies = logs.flatMap((log) => Array.from({ length: 10 }, (_, i) => `${log}_${i}`));
    const granted = reader.grants
      .filter((grant) => !grant.startsWith('GRANT SHOW'))
      .flatMap((grant) => grant.slice(6).split(', '));
    expect(granted.sort()).toEqual([...logs, ...copies, ...others].map((table) => `SELECT ON system.${table}`).sort());
  });

  test('passes check, and ships a renamed query_log and the size of a table that it cannot read', async () => {
    const site = await Site.start({ chtail: reader });
    await fillLogs(site.server);
    const before = await site.query();
    await site.server.restart({ tableXml: { query_log: '<ttl>event_date + INTERVAL 30 DAY</ttl>' } });
    const after = await site.query();

    const chtail = agent(sourceOf(site.server.url), otlpTo(site.backend.url));
    expect(await expectCleanCheck(chtail)).toContain('query_log_0');
    await chtail.once();
    expect(site.backend.ids('spans', '')).toEqual(expect.arrayContaining([before, after]));
    const sizes = site.backend.points.filter(({ name }) => name === 'clickhouse.table.rows');
    expect(sizes.find(({ attributes }) => attributes['clickhouse.table'] === 'orders')?.value).toBe(10);
    const failures = `SELECT exception FROM system.query_log WHERE user = 'chtail' AND exception != ''
      AND query NOT LIKE '%settings_profile_elements%' AND query NOT LIKE '%LIMIT 0%'`;
    await site.server.flush();
    expect(await site.server.rows(failures)).toEqual([]);
  });

  test('cannot read data, write, lift its limits or name another server', async () => {
    const { server } = await Site.start();
    await fillLogs(server);
    for (const statement of [
      'SELECT * FROM default.orders',
      "SELECT * FROM clusterAllReplicas('default', default.orders)",
      "SELECT * FROM clusterAllReplicas('default', view(SELECT * FROM default.orders))",
      'SELECT * FROM system.users',
      'INSERT INTO default.orders VALUES (1)',
      'TRUNCATE TABLE system.query_log',
      'SELECT 1 SETTINGS max_memory_usage = 0',
      `SELECT * FROM remote('127.0.0.1:${server.options.tcpPort}', system.one)`,
    ]) {
      await expect.soft(server.sql(statement, asReader), statement).rejects.toThrow(/ACCESS_DENIED|READONLY/);
    }
  });

  test('reads a cluster, and goes on when a replica is down', async () => {
    const users = { chtail: userOf(READER.password, 'reader', 'reader-cluster') };
    const nodes = await ClickHouse.cluster([{ users }, { users }]);
    const backend = await Receiver.start();
    onTestFinished(async () => void (await Promise.all([...nodes, backend].map((each) => each.stop()))));
    for (const [i, node] of nodes.entries()) {
      await node.sql('SELECT 1', { params: { query_id: `node-${i}`, wait_end_of_query: 1 } });
      await fillLogs(node);
    }
    const chtail = agent(sourceOf(nodes[0]!.url, { cluster: 'default' }), otlpTo(backend.url));
    await expectCleanCheck(chtail);
    await chtail.once();
    expect(backend.ids('spans', 'node-')).toEqual(['node-0', 'node-1']);

    await nodes[1]!.stop();
    await nodes[0]!.sql('SELECT 1', { params: { query_id: 'node-0-alone', wait_end_of_query: 1 } });
    await nodes[0]!.flush();
    await chtail.exec('run', '--once');
    expect(backend.ids('spans', 'node-0-')).toEqual(['node-0-alone']);
  });

  test(
    'has limits that let a backlog of the widest rows through to a slow backend',
    { timeout: 360_000 },
    async ({ annotate }) => {
      const ROWS = 40_000;
      const { server, backend } = await Site.start();
      await fillLogs(server);
      await server.quietly(
        `INSERT INTO system.query_log (type, event_date, event_time, event_time_microseconds, query_start_time_microseconds,
         query_id, initial_query_id, is_initial_query, user, initial_user, query)
       SELECT 'QueryFinish', toDate(at), at, at, at, concat('wide-', toString(number)) AS id, id, 1, 'alice', 'alice',
         concat('SELECT ', repeat(concat('column_', hex(MD5(id)), ', '), 400), '1')
       FROM (SELECT number, now64(6) - toIntervalMillisecond(600000 + number) AS at FROM numbers(${ROWS}))`,
        { max_block_size: 2000, min_insert_block_size_rows: 2000 },
      );
      let received = 0;
      backend.keepsRequests = false;
      backend.answer = async ({ logs }) => {
        received += logs.filter(({ attributes }) => attributes['clickhouse.query_id']?.startsWith('wide-')).length;
        await sleep(100);
        return { status: 200, store: {} };
      };
      const destination = otlpTo(backend.url, { signals: ['logs'], compression: 'none' });
      const chtail = agent(sourceOf(server.url, { query_text: 'raw' }), destination);
      const running = chtail.start('run');
      await eventually(() => received >= ROWS, 240_000);
      const agentMiB =
        Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${running.child.pid}/status`, 'utf8'))![1]) / 1024;
      expect((await running.stop()).code).toBe(0);
      expect(received).toBe(ROWS);
      expect(await chtail.json('verify')).toMatchObject({ code: 0, missing: 0 });

      await server.flush();
      const [used] = await server.rows(
        `SELECT countIf(exception != '') AS failures, max(result_rows) AS rows, max(memory_usage) AS memory
       FROM system.query_log WHERE user = 'chtail' AND exception_code NOT IN (${CANCELLED})`,
      );
      await annotate(
        `peak memory: the read ${Math.round(used.memory / 2 ** 20)} MiB, the agent ${Math.round(agentMiB)} MiB`,
      );
      expect(used.failures).toBe(0);
      expect(used.rows).toBeGreaterThan(ROWS * 0.9);
      const podLimit = /limits: \{ cpu: '1', memory: (\d+)Mi/.exec(
        readRepo('deploy/kubernetes/daemonset/daemonset.yaml'),
      );
      expect(agentMiB).toBeLessThan(Number(podLimit![1]));
    },
  );
});

test('no limit of the default profile cuts an answer short', async () => {
  const cutting = {
    max_rows_to_read: 100,
    read_overflow_mode: 'break',
    max_result_rows: 1,
    result_overflow_mode: 'break',
  };
  const { server } = await Site.start({ chtail: { ...reader, settings: { ...cutting, ...reader.settings } } });
  expect((await server.sql('SELECT arrayJoin(range(5000))', asReader)).split('\n')).toHaveLength(5000);
  expect(await server.sql('SELECT sum(number) FROM numbers(5000)', asReader)).toBe('12497500');
});

test('the writer makes its tables, stores each record once, and can touch nothing else', async () => {
  const writer = { username: 'chtail_writer', password: 'writer-secret' };
  const site = await Site.start({ chtail_writer: userOf(writer.password, 'writer') });
  const { server } = site;
  await fillLogs(server);
  const id = await site.query();
  const chtail = agent(sourceOf(server.url), { name: 'warehouse', type: 'clickhouse', url: server.url, ...writer });
  await expectCleanCheck(chtail);
  await chtail.once();
  expect((await chtail.exec('replay', '--since', '1h')).code).toBe(0);
  expect(await server.quietly(`SELECT count() FROM otel.trace_view(trace_id = '${id}')`)).toBe('1');

  for (const statement of [
    'SELECT * FROM default.orders',
    'SELECT * FROM system.query_log',
    'DROP TABLE otel.otel_logs',
  ]) {
    await expect(server.sql(statement, { user: writer.username, password: writer.password })).rejects.toThrow(
      'ACCESS_DENIED',
    );
  }
});
