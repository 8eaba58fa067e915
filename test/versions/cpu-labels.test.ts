import { expect, test } from 'vitest';
import { FULL_VERSIONS } from '../support/clickhouse.js';
import { latest, matching } from '../support/points.js';
import { ownServers, scene } from '../support/scene.js';
import { eventually, freePort } from '../support/wait.js';

const TABLES = [
  'DATABASE `pay-eu`',
  ...['read', 'written', 'fed', 'fed_again', 'source', 'shard', 'copied', 'merged'].map(
    (name) => `TABLE \`pay-eu\`.${name} (n UInt64) ENGINE = MergeTree ORDER BY n`,
  ),
  ...['written', 'shard'].map((name) => `TABLE to_${name} (n UInt64) ENGINE = Distributed(default, 'pay-eu', ${name})`),
  "TABLE to_read (n UInt64) ENGINE = Distributed(default, 'pay-eu', read)",
  "TABLE over_merged (n UInt64) ENGINE = Merge('pay-eu', '^merged$')",
  'VIEW plain AS SELECT * FROM to_read',
  'MATERIALIZED VIEW `first view` TO `pay-eu`.fed AS SELECT n FROM `pay-eu`.source',
  'MATERIALIZED VIEW second TO `pay-eu`.fed_again AS SELECT n FROM `pay-eu`.fed',
  'MATERIALIZED VIEW own_too ENGINE = MergeTree ORDER BY n AS SELECT n FROM `pay-eu`.source',
  'MATERIALIZED VIEW own ENGINE = MergeTree ORDER BY n AS SELECT n FROM `pay-eu`.source',
];

/** Each statement, and the table to which its rows' CPU belongs. */
const WORK = [
  ['SELECT sum(n) FROM to_read', 'pay-eu.read'],
  ['SELECT sum(n) FROM plain', 'pay-eu.read'],
  ['INSERT INTO to_written VALUES (1)', 'pay-eu.written'],
  ['INSERT INTO `pay-eu`.source VALUES (1)', 'pay-eu.source'],
  ['SELECT sum(n) FROM second', 'pay-eu.fed_again'],
  ['SELECT sum(n) FROM own', 'default.(inner)'],
  ['SELECT sum(n) FROM over_merged', 'pay-eu.merged'],
  ['SELECT sum(n) FROM to_shard SETTINGS prefer_localhost_replica = 0', 'pay-eu.shard'],
  ['INSERT INTO `pay-eu`.copied SELECT n FROM plain', '(multiple)'],
];

test.each([...FULL_VERSIONS, undefined])(
  'CPU goes to the table that was really read or written (%s)',
  async (version) => {
    const [server] = await ownServers({ version });
    for (const table of TABLES) await server.quietly(`CREATE ${table}`);
    for (const name of ['read', 'shard', 'merged']) await server.quietly(`INSERT INTO \`pay-eu\`.${name} VALUES (1)`);
    for (const [statement] of WORK) {
      // The server records no CPU for about one in fifty of the quickest statements. The one that runs the views is slower.
      const runs = statement.includes('source') ? 1 : 5;
      for (let i = 0; i < runs; i++) await server.sql(statement, { user: 'alice', params: { async_insert: 0 } });
    }
    await server.flush();
    const { agent, receiver } = await scene(server.url, { metrics: {} }, { signals: ['metrics'] });
    expect((await agent.once()).stderr).not.toContain('system.tables');

    const inner = { 'clickhouse.table': '(inner)' };
    expect(matching(receiver, 'clickhouse.table.rows', inner)).toMatchObject([{ value: 2 }]);
    expect(matching(receiver, 'clickhouse.table.fullest_partition', inner)).toMatchObject([{ value: 1 }]);

    const ofQueries = { 'clickhouse.activity': 'query' };
    const booked = matching(receiver, 'clickhouse.table.cpu.time', ofQueries).map(({ attributes }) =>
      [attributes['clickhouse.database'] ?? [], attributes['clickhouse.table']].flat().join('.'),
    );
    expect(booked.sort()).toEqual([...new Set(WORK.map(([, table]) => table))].sort());
    expect(latest(receiver, 'clickhouse.table.cpu.time', ofQueries)).toBeCloseTo(
      latest(receiver, 'clickhouse.query.cpu.time', { 'clickhouse.user': 'alice' }),
      6,
    );
  },
);

test.each(FULL_VERSIONS)("an ON CLUSTER statement's CPU goes to its user, under its own verb (%s)", async (version) => {
  const [server] = await ownServers({ version, interserverPort: await freePort() });
  await server.quietly('CREATE TABLE t (n UInt64) ENGINE = MergeTree ORDER BY n');
  const { agent, receiver } = await scene(server.url, { metrics: { interval: '300ms' } }, { signals: ['metrics'] });
  agent.start('run');
  await server.sql('/* nightly */ TRUNCATE TABLE t ON CLUSTER default', { user: 'bob' });
  await server.flush();
  const rows = await server.rows(`SELECT ProfileEvents['OSCPUVirtualTimeMicroseconds'] / 1e6 AS cpu
    FROM system.query_log WHERE query_kind = 'Drop' AND type = 'QueryFinish'`);
  expect(rows).toHaveLength(2);
  const labels = { 'clickhouse.user': 'bob', 'db.operation.name': 'TRUNCATE' };
  const booked = () => latest(receiver, 'clickhouse.query.cpu.time', labels);
  await eventually(() => Math.abs(booked() - rows[0].cpu - rows[1].cpu) < 1e-6, 20_000);
  expect(latest(receiver, 'clickhouse.query.duration', labels)).toBe(1);
});
