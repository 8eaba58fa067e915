import { expect, test } from 'vitest';
import { otlpTo } from '../support/agent.js';
import { plantParts, plantQueries, secondsAgo } from '../support/plant.js';
import { cpuOf, latest, matching, requestsOutOfOrder, seriesThatFell, total } from '../support/points.js';
import { newReceiver, ownServers, scene } from '../support/scene.js';
import { eventually } from '../support/wait.js';

test("on a mixed load the five add up to the process's CPU time, and nothing is counted twice", async () => {
  const [server] = await ownServers({});
  const { agent, receiver } = await scene(
    server.url,
    { poll_interval: '2s', metrics: { interval: '1s' } },
    { signals: ['metrics'] },
  );
  // Start-up is partly outside the server's counters, so the comparison is from here on.
  await agent.once();
  const [cpuBefore, totalBefore] = [server.cpuSeconds(), latest(receiver, 'clickhouse.cpu.total')];
  const running = agent.start('run');
  await server.sql('CREATE TABLE t (n UInt64, s String) ENGINE = MergeTree ORDER BY (s, n)');
  for (let i = 0; i < 7; i++)
    await server.sql('INSERT INTO t SELECT number, toString(rand()) FROM numbers(400000)', { user: 'bob' });
  await server.sql('INSERT INTO t VALUES (1, 2)', { user: 'bob', params: { async_insert: 1 } });
  await server.sql('OPTIMIZE TABLE t FINAL');
  await server.sql('ALTER TABLE t DELETE WHERE n % 3 = 0 SETTINGS mutations_sync = 1');
  const long = server
    .sql('SELECT sum(cityHash64(number)) FROM system.numbers', { user: 'alice', params: { query_id: 'long' } })
    .catch(() => {});
  const whileRunning = await eventually(() => {
    const seconds = latest(receiver, 'clickhouse.query.cpu.time', { 'clickhouse.user': 'alice' });
    return seconds > 3 && seconds;
  });
  await server.quietly("KILL QUERY WHERE query_id = 'long' SYNC");
  await long;
  await running.stop();
  await server.quietly('SYSTEM STOP MERGES');
  await server.flush();
  await agent.once();
  const used = server.cpuSeconds() - cpuBefore;

  const logged = async (table: string, where: string) =>
    Number(
      await server.quietly(
        `SELECT sum(ProfileEvents['OSCPUVirtualTimeMicroseconds']) / 1e6 FROM system.${table} WHERE ${where}`,
      ),
    );
  const five = latest(receiver, 'clickhouse.cpu.time');
  // The server's counters miss about 7% of its CPU time.
  expect(Math.abs((five - totalBefore) / used - 1)).toBeLessThan(0.1);
  expect(five - totalBefore).toBeLessThan(used);
  expect(Math.abs(five / latest(receiver, 'clickhouse.cpu.total') - 1)).toBeLessThan(0.01);
  // A job that outlasts a flush is apportioned while it runs. It may keep more than it used, but only from that part.
  const expectSettled = (activity: string, booked: number, measured: number) => {
    const apportioned = latest(receiver, 'clickhouse.cpu.apportioned', { 'clickhouse.activity': activity });
    expect(booked, activity).toBeGreaterThan(measured - 0.05);
    expect(booked, activity).toBeLessThan(measured + apportioned + 1e-4);
  };
  expectSettled('merge', cpuOf(receiver, 'merge'), await logged('part_log', "event_type = 'MergeParts'"));
  expectSettled('mutation', cpuOf(receiver, 'mutation'), await logged('part_log', "event_type = 'MutatePart'"));
  expect(cpuOf(receiver, 'query')).toBeCloseTo(
    await logged('query_log', "user != 'chtail' AND query_kind != 'Optimize'"),
    1,
  );
  const alice = latest(receiver, 'clickhouse.query.cpu.time', { 'clickhouse.user': 'alice' });
  expect(alice).toBeGreaterThanOrEqual(whileRunning as number);
  expect(alice).toBeCloseTo(await logged('query_log', "user = 'alice'"), 4);
  expect(latest(receiver, 'clickhouse.query.duration', { 'clickhouse.user': 'bob' })).toBe(8);
  expectSettled(
    'merge',
    latest(receiver, 'clickhouse.table.cpu.time', { 'clickhouse.table': 't', 'clickhouse.activity': 'merge' }),
    await logged('part_log', "event_type = 'MergeParts' AND table = 't'"),
  );
  expect(latest(receiver, 'clickhouse.memory.usage')).toBeGreaterThan(1e6);
  expect(matching(receiver, 'clickhouse.disk.io').length % 10).toBe(0);
  expect(seriesThatFell(receiver)).toEqual([]);
  expect(requestsOutOfOrder(receiver)).toBe(0);
});

test('cumulative and delta sums stay right across restarts of the agent and the server, and an outage', async () => {
  const [server] = await ownServers({});
  const { agent, receiver } = await scene(
    server.url,
    { metrics: { include: '^ClickHouseMetrics_Version' } },
    { signals: ['metrics'] },
  );
  const delta = await newReceiver();
  agent.config.destinations.push(otlpTo(delta.url, { name: 'delta', signals: ['metrics'], temporality: 'delta' }));
  await server.quietly('CREATE TABLE t (n UInt64) ENGINE = MergeTree PARTITION BY n ORDER BY n');
  await server.quietly('CREATE DICTIONARY d (n UInt64) PRIMARY KEY n SOURCE(NULL()) LAYOUT(HASHED()) LIFETIME(0)');
  const insert = async (...values: number[]) => {
    await server.quietly('SYSTEM STOP MERGES t');
    for (const value of values)
      await server.sql(`INSERT INTO t VALUES (${value})`, { user: 'bob', params: { async_insert: 0 } });
    await server.flush();
  };
  await insert(1, 1, 2);
  await agent.once();
  expect(
    ['parts', 'fullest_partition', 'rows'].map((name) =>
      latest(receiver, `clickhouse.table.${name}`, { 'clickhouse.table': 't' }),
    ),
  ).toEqual([3, 2, 3]);
  const names = [
    'clickhouse.disk.free',
    'clickhouse.dictionary.memory',
    'clickhouse.mutations.pending',
    'clickhouse.running.count',
    'ClickHouseMetrics_VersionInteger',
    'ClickHouseMetrics_MemoryTracking',
  ];
  expect(receiver.points.map(({ name }) => name)).toEqual(expect.arrayContaining(names));

  // History is a baseline: all of it is in the first cumulative points, and none in a delta.
  const history = latest(receiver, 'clickhouse.cpu.time');
  expect(history).toBeCloseTo(latest(receiver, 'clickhouse.cpu.total'), 5);
  expect(delta.points.filter(({ kind }) => kind !== 'gauge')).toEqual([]);

  await insert(3, 4);
  delta.answer = () => ({ status: 401 });
  expect((await agent.exec('run', '--once')).code).toBe(1);
  delta.answer = () => undefined;
  await server.restart();
  await insert(5);
  await agent.once();

  const bob = { 'clickhouse.user': 'bob' };
  expect(matching(receiver, 'clickhouse.query.duration', bob).at(-1)).toMatchObject({
    value: 6,
    temporality: 'cumulative',
  });
  expect(
    matching(delta, 'clickhouse.query.duration', bob).map(({ value, temporality }) => [value, temporality]),
  ).toEqual([[3, 'delta']]);
  expect(total(matching(delta, 'clickhouse.cpu.time'))).toBeCloseTo(
    latest(receiver, 'clickhouse.cpu.time') - history,
    5,
  );
  const inserts = matching(receiver, 'ClickHouseProfileEvents_InsertQuery');
  expect(inserts.at(-1)!.startUs).toBeGreaterThan(inserts[0].startUs);
  expect(matching(delta, 'ClickHouseProfileEvents_InsertQuery').map(({ value }) => value)).toEqual([2, 1]);
});

test('a cgroup that the counters contradict is not the total; fetches are replication; each minute has its top queries', async () => {
  const [server] = await ownServers({});
  // This build of ClickHouse has no asynchronous metrics, so both tables are made by hand.
  await server.quietly(`CREATE TABLE system.asynchronous_metric_log ENGINE = MergeTree ORDER BY (metric, event_date, event_time) AS
    SELECT arrayJoin(['CGroupUserTime', 'CGroupSystemTime', 'OSUserTime']) AS metric, toDate(event_time) AS event_date, now() - 30 + number AS event_time, 25.0 AS value FROM numbers(90)`);
  await server.quietly("CREATE VIEW system.asynchronous_metrics AS SELECT 'MemoryResident' AS metric, 5e9 AS value");
  await plantParts(server, 'fetched', { at: Date.now() * 1000, set: { event_type: "'DownloadPart'" } });
  const minute = Math.floor(secondsAgo(300) / 60e6) * 60e6;
  await plantQueries(server, 'shape', {
    at: `${minute} + number * 1e6`,
    rows: 30,
    set: {
      normalized_query_hash: 'number % 3',
      ProfileEvents: "map('OSCPUVirtualTimeMicroseconds', 1 + number % 3)",
      memory_usage: 'number',
      read_bytes: 7,
      type: "if(number = 2, 'ExceptionWhileProcessing', 'QueryFinish')",
    },
  });
  const { agent, receiver } = await scene(server.url, { metrics: { top_queries: 2 } });
  await agent.once();
  expect(matching(receiver, 'clickhouse.cpu.total')).toMatchObject([
    { attributes: { 'clickhouse.total.source': expect.stringContaining('system.events') } },
  ]);
  expect(latest(receiver, 'clickhouse.cpu.time')).toBeLessThanOrEqual(server.cpuSeconds());
  expect(cpuOf(receiver, 'replication')).toBeCloseTo(0.015, 6);
  expect(latest(receiver, 'clickhouse.memory.usage')).toBe(5e9);

  await agent.once();
  expect(
    receiver.logs.filter(({ event, timeUs }) => event === 'db.server.top_query' && timeUs === minute + 60e6),
  ).toMatchObject([
    {
      body: 'SELECT count() FROM shop.orders WHERE id = ?',
      attributes: {
        'clickhouse.query_hash': '2',
        'clickhouse.calls': 10,
        'clickhouse.errors': 1,
        'clickhouse.cpu_us': 30,
        'clickhouse.read_bytes': 70,
        'clickhouse.memory_bytes': 29,
      },
    },
    { attributes: { 'clickhouse.query_hash': '1', 'clickhouse.rank': 2 } },
  ]);
});
