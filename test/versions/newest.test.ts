import { expect, test } from 'vitest';
import { Source } from '../../src/source/source.js';
import { parseConfig } from '../../src/load-config.js';
import { firstMark, totalReads, type TotalReading } from '../../src/metrics/node-total.js';
import { userOf } from '../deploy/support/sql-users.js';
import { sourceOf } from '../support/agent.js';
import { NEWEST, READER, type ClickHouse } from '../support/clickhouse.js';
import { cpuOf } from '../support/points.js';
import { ownServers, scene, sharedServers } from '../support/scene.js';
import { runQueries } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

const reader = userOf(READER.password, 'reader', 'reader-cluster');
const options = {
  version: NEWEST,
  flushMs: 300,
  with: ['query_views_log', 'processors_profile_log'],
  users: { [READER.username]: reader },
  xml: '<access_control_improvements><select_from_system_db_requires_grant>true</select_from_system_db_requires_grant></access_control_improvements>',
} as const;
const servers = sharedServers(options, options);

test("the server knows each of the reader's settings", async () => {
  const names = Object.keys(reader.settings);
  const known = await servers[0].rows('SELECT name FROM system.settings');
  expect(known.map(({ name }) => name)).toEqual(expect.arrayContaining(names));
  expect(names).toContain('max_estimated_execution_time');
});

test('the reader of reader.sql ships spans, logs and metrics, and check and verify pass', async () => {
  const [server] = servers;
  const run = (query_id: string, sql: string, more = {}) =>
    server.sql(sql, { user: 'alice', params: { query_id }, ...more });
  await server.sql('CREATE TABLE orders (id UInt64, mail String) ENGINE = MergeTree ORDER BY id');
  await server.sql('CREATE MATERIALIZED VIEW daily ENGINE = Memory AS SELECT count() FROM orders');
  for (const id of ['insert-0', 'insert-1'])
    await run(id, "INSERT INTO orders SELECT number, 'private' FROM numbers(9999)");
  await server.sql('OPTIMIZE TABLE orders FINAL');
  const [traceId, callerId] = ['1'.repeat(32), '2'.repeat(16)];
  await run('slow', "SELECT sleep(0.3), count() FROM orders WHERE mail = 'private'", {
    headers: { traceparent: `00-${traceId}-${callerId}-01` },
  });
  await run('failed', "SELECT nothing FROM orders WHERE mail = 'private'").catch(() => {});
  await server.flush();

  const { agent, receiver } = await scene(server.url, {
    metrics: {},
    asynchronous_loader: {},
    query_log: { slow_threshold: '300ms' },
  });
  const { stdout } = await agent.exec('check');
  expect(stdout).toContain(`ClickHouse ${NEWEST}.`);
  expect(stdout).toContain('0 failed, 0 warnings');
  expect((await agent.once()).stderr).not.toMatch(/"(warn|error)"/);

  const insert = receiver.querySpan('insert-0');
  expect(insert).toMatchObject({ name: 'INSERT default.orders', attributes: { 'clickhouse.user': 'alice' } });
  const children = receiver.spans.filter(({ parentSpanId }) => parentSpanId === insert.spanId);
  expect(children.map(({ name }) => name).sort()).toEqual(['new part default.orders', 'view default.daily']);
  expect(receiver.querySpan('slow')).toMatchObject({ traceId, parentSpanId: callerId });
  expect(receiver.querySpan('failed')).toMatchObject({ status: 2, attributes: { 'error.type': 'UNKNOWN_IDENTIFIER' } });
  expect(receiver.spans.map(({ name }) => name)).toContain('merge default.orders');
  expect(receiver.ids('logs', 'insert-')).toEqual(['insert-0', 'insert-1']);
  expect(receiver.logs.map(({ event }) => event)).toEqual(
    expect.arrayContaining(['clickhouse.part', 'clickhouse.server_log', 'clickhouse.query_plan']),
  );
  expect(Math.min(cpuOf(receiver, 'query'), cpuOf(receiver, 'merge'))).toBeGreaterThan(0);
  expect(receiver.points.map(({ name }) => name)).toEqual(
    expect.arrayContaining(['clickhouse.table.rows', 'clickhouse.disk.free', 'ClickHouseMetrics_MemoryTracking']),
  );
  expect(receiver.ids('spans', 'chtail-')).toEqual([]);
  expect(Buffer.concat(receiver.requests.map(({ body }) => body)).includes('private')).toBe(false);
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0, errors: [] });
});

test("a running agent follows both nodes of a cluster, and joins a shard's span to its query", async () => {
  const { agent, receiver } = await scene(servers[0].url, { cluster: 'default', metrics: { interval: '500ms' } });
  const running = agent.start('run');
  await eventually(() => receiver.points.length > 0);
  await servers[0].sql("SELECT count() FROM clusterAllReplicas('default', numbers(10))", {
    params: { query_id: 'spread' },
  });
  const ids = [...(await runQueries(servers[0], 'node-a', 10)), ...(await runQueries(servers[1], 'node-b', 10))];
  const shard = await eventually(() =>
    receiver.spans.find(({ parentSpanId }) => parentSpanId === receiver.querySpan('spread').spanId),
  );
  await eventually(() => receiver.ids('spans', 'node-').length >= ids.length);
  expect((await running.stop()).stderr).not.toContain('"error"');
  expect(receiver.ids('spans', 'node-')).toEqual(ids);
  expect(shard.resource['service.instance.id']).toContain(`:${servers[1].options.tcpPort}`);
  await agent.once();
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0, errors: [] });
});

/** A metric, a key, and the name that the server's own tests give for the two. */
const KEYED = [
  ...['0', '1', '2', '11'].map((core) => ['OSUserTimeCPU', core, `OSUserTimeCPU${core}`]),
  ['OSGuestNiceTimeCPU', '11', 'OSGuestNiceTimeCPU11'],
  ['CPUFrequencyMHz', '7', 'CPUFrequencyMHz_7'],
  ['BlockReadBytes', 'dm-0', 'BlockReadBytes_dm-0'],
  ['DiskTotal', 'default', 'DiskTotal_default'],
  ['DiskTotal', 'unwanted', 'DiskTotal_unwanted'],
  ['EDACUncorrectable', '1', 'EDAC1_Uncorrectable'],
  ['AsyncLoggingQueueSize', 'TextLog', 'AsyncLoggingTextLogQueueSize'],
  ['DeadBlobsQueueEstimate', 's3_disk', 's3_diskDeadBlobsQueueEstimate'],
  ['Temperature', '3', 'Temperature3'],
  ['Temperature', '0x_sensor', 'Temperature_0x_sensor'],
].map(([metric, key, name], i) => ({ metric, key, name, value: i + 0.5 }));
const CORES = 4;
const PREFIX = 'ClickHouseAsyncMetrics_';
const include = `^${PREFIX}(OS.+CPU\\d+|CPU|Block|DiskTotal_default$|EDAC|AsyncLogging|s3_|Temperature)`;

/** The embedded server has no asynchronous metrics, so this makes the table as a full server's source declares it. */
async function plantMetrics(server: ClickHouse, mode: string): Promise<void> {
  const all = `values('family String, key String, name String, number Float64',
    ${KEYED.map(({ metric, key, name, value }) => `('${metric}', '${key}', '${name}', ${value})`)})`;
  const selects = [
    "SELECT 'Uptime', 60., map()",
    ...(mode === 'key_values' ? [] : [`SELECT name, number, map() FROM ${all}`]),
    ...(mode === 'legacy_names'
      ? []
      : [`SELECT family, nan, mapFromArrays(groupArray(key), groupArray(number)) FROM ${all} GROUP BY family`]),
  ];
  await server.quietly(`CREATE TABLE IF NOT EXISTS system.asynchronous_metrics
    (metric String, value Float64, key_values Map(LowCardinality(String), Float64)) ENGINE = Memory`);
  await server.quietly('TRUNCATE TABLE system.asynchronous_metrics');
  for (const select of selects) await server.quietly(`INSERT INTO system.asynchronous_metrics ${select}`);
}

/** The number of cores that caps each node's CPU total, by native port. */
async function coresOf(url: string, more: object = {}): Promise<Record<string, number | undefined>> {
  const source = new Source(parseConfig({ sources: [sourceOf(url, more)] }).sources[0], []);
  const cores = (await source.discover()).map(async (node) => {
    const reading: TotalReading = {};
    const read = totalReads(node, firstMark(node, false), true, reading).find(
      ({ table }) => table === 'asynchronous_metrics',
    );
    await read!.run(source.server.askingTogether(node));
    return [node.id.split(':')[1], reading.cores];
  });
  return Object.fromEntries(await Promise.all(cores).finally(() => source.close()));
}

async function expectKeyedMetrics({ url, options: { tcpPort } }: ClickHouse, more: object = {}) {
  const { agent, receiver } = await scene(url, { metrics: { include }, ...more });
  expect((await agent.once()).stderr).not.toContain('"error"');
  const points = receiver.points.filter(
    ({ name, resource }) => name.startsWith(PREFIX) && String(resource['service.instance.id']).endsWith(`:${tcpPort}`),
  );
  const wanted = [{ name: 'Uptime', value: 60 }, ...KEYED.filter(({ key }) => key !== 'unwanted')];
  expect(points.map(({ name, value }) => `${name} ${value}`).sort()).toEqual(
    wanted.map(({ name, value }) => `${PREFIX}${name.replace('-', '_')} ${value}`).sort(),
  );
  return receiver;
}

test.each(['key_values', 'legacy_names', 'both'])(
  'in the mode %s the cores are counted once, and metrics of cores and devices keep their names',
  async (mode) => {
    const [server] = servers;
    await plantMetrics(server, mode);
    expect(await coresOf(server.url)).toEqual({ [server.options.tcpPort]: CORES });
    await expectKeyedMetrics(server);
  },
);

test('so they do while a cluster is upgraded, where only one replica has the map', async () => {
  const [newer, older] = await ownServers({ version: NEWEST }, {});
  await plantMetrics(newer, 'key_values');
  await older.quietly("CREATE VIEW system.asynchronous_metrics AS SELECT 'OSUserTimeCPU0' AS metric, 0.25 AS value");
  const cluster = { cluster: 'default' };
  expect(await coresOf(older.url, cluster)).toEqual({ [newer.options.tcpPort]: CORES, [older.options.tcpPort]: 1 });
  const { points } = await expectKeyedMetrics(newer, cluster);
  expect(points).toContainEqual(expect.objectContaining({ name: `${PREFIX}OSUserTimeCPU0`, value: 0.25 }));
});
