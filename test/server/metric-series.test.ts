import { expect, test } from 'vitest';
import { otlpTo } from '../support/agent.js';
import { cpuOf, latest, matching } from '../support/points.js';
import { relay } from '../support/proxy.js';
import { logged, newReceiver, scene, sharedServers } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers({});
const ONLY_METRICS = { signals: ['metrics'] };

test('a new kind of failure and a first increase are seen from zero; internal queries are counted once', async () => {
  const [server] = servers;
  const event = 'ClickHouseProfileEvents_QueryCacheMisses';
  const { agent, receiver } = await scene(server.url, { metrics: { include: `^${event}$` } }, ONLY_METRICS);
  const delta = await newReceiver();
  agent.config.destinations.push(otlpTo(delta.url, { name: 'delta', temporality: 'delta', ...ONLY_METRICS }));
  await server.quietly(`CREATE DICTIONARY costly (n UInt64) PRIMARY KEY n LAYOUT(HASHED()) LIFETIME(0)
    SOURCE(CLICKHOUSE(QUERY 'SELECT sum(cityHash64(number)) AS n FROM numbers(50000000)'))`);
  await server.flush();
  await agent.once();
  const before = cpuOf(receiver, 'query');

  for (let i = 0; i < 3; i++) await server.sql('SELECT throwIf(1)', { user: 'alice' }).catch(() => {});
  await server.sql('SHOW TABLES', { user: 'bob' });
  await server.sql('SYSTEM RELOAD DICTIONARY costly', { user: 'bob' });
  await server.quietly('SELECT 1 SETTINGS use_query_cache = 1');
  await server.flush();
  await agent.once();

  const valuesOf = (...args: Parameters<typeof matching>) => matching(...args).map(({ value }) => value);
  const failed = { 'error.type': 'FUNCTION_THROW_IF_VALUE_IS_NON_ZERO' };
  expect(valuesOf(receiver, 'clickhouse.query.duration', failed)).toEqual([0, 3]);
  expect(valuesOf(delta, 'clickhouse.query.duration', failed)).toEqual([3]);
  expect(valuesOf(receiver, event)).toEqual([0, 1]);
  expect(valuesOf(delta, event)).toEqual([1]);

  expect(latest(delta, 'clickhouse.query.duration')).toBe(3 + 2);
  const [{ internal, requested }] = await server.rows(`WITH ProfileEvents['OSCPUVirtualTimeMicroseconds'] / 1e6 AS cpu
    SELECT sumIf(cpu, is_internal) AS internal, sumIf(cpu, NOT is_internal AND user IN ('alice', 'bob')) AS requested FROM system.query_log`);
  expect(internal).toBeGreaterThan(requested / 2);
  expect(latest(delta, 'clickhouse.query.cpu.time')).toBeCloseTo(requested, 5);
  expect((cpuOf(receiver, 'query') - before) / requested).toBeCloseTo(1, 1);
});

test('a table that fails or hangs costs only its own series and says so; gauges are repeated between reads', async () => {
  const [server] = servers;
  await server.quietly('CREATE TABLE kept ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n');
  const proxy = await relay(server.url);
  const faults = { 'system.parts': 'fails', 'system.merges': 'fails', 'system.mutations': 'hangs' };
  const isAsked = (table: string, sql: string) => sql.includes(`FROM ${table} `);
  proxy.tamper = (sql, _answer, response) => {
    const met = Object.entries(faults).flatMap(([table, fault]) => (isAsked(table, sql) ? [fault] : []));
    if (met.length > 0 && !met.includes('hangs'))
      response.writeHead(500).end('Code: 241. DB::Exception: Memory limit exceeded');
    return met.length > 0;
  };
  const source = { timeout: '4s', metrics: { interval: '200ms', structure_interval: '1h' } };
  const { agent, receiver } = await scene(proxy.url, source, ONLY_METRICS);
  const running = agent.start('run');
  const has = (name: string, times = 1) => new Set(matching(receiver, name).map(({ timeUs }) => timeUs)).size >= times;
  const problems = () => logged(running.stderr, /^cannot read/).map((message) => /system\.\w+/.exec(message)![0]);

  const others = [
    'clickhouse.disk.free',
    'ClickHouseProfileEvents_Query',
    'clickhouse.memory.usage',
    'clickhouse.cpu.total',
  ];
  await eventually(() => others.every((name) => has(name, 3)) && problems().length === 3);
  expect(problems().sort()).toEqual(Object.keys(faults).sort());
  expect([has('clickhouse.table.rows'), has('clickhouse.mutations.pending')]).toEqual([false, false]);

  for (const table of Object.keys(faults)) delete faults[table];
  await eventually(() => has('clickhouse.table.rows', 2) && has('clickhouse.mutations.pending', 2));
  const from = proxy.statements.length;
  const rows = matching(receiver, 'clickhouse.table.rows', { 'clickhouse.table': 'kept' }).length;
  await eventually(() => matching(receiver, 'clickhouse.table.rows', { 'clickhouse.table': 'kept' }).length > rows + 2);
  expect(logged((await running.stop()).stderr, /^recovered/)).toHaveLength(3);
  const since = proxy.statements.slice(from);
  expect(since.filter((sql) => isAsked('system.parts', sql))).toEqual([]);
  expect(since.findLast((sql) => isAsked('system.merges', sql))).toContain('system.events');
});
