import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, test } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import { Source } from '../../src/source/source.js';
import { sourceOf } from '../support/agent.js';
import { loggedIds, startLoad } from '../support/load.js';
import { plantLines, plantParts, plantQueries, secondsAgo } from '../support/plant.js';
import { balancer } from '../support/proxy.js';
import { emptyLogs, logged, ownServers, scene, sharedServers } from '../support/scene.js';
import { eventually } from '../support/wait.js';

// The second node flushes later, is in another zone and has no part_log.
const servers = sharedServers(
  { flushMs: 200 },
  { flushMs: 1700, timeZone: 'America/Anchorage', without: ['part_log'] },
);

test.each([
  ['cluster', { cluster: 'default' }, false],
  ['a balancer', {}, true],
  ['cluster behind a balancer', { cluster: 'default' }, true],
])('every replica is read in full through %s', async (_, source, balanced) => {
  await emptyLogs(...servers);
  const url = balanced ? await balancer(servers.map(({ options }) => options.httpPort)) : servers[0].url;
  const { agent, receiver } = await scene(url, { ...source, poll_interval: '500ms', metrics: { interval: '2s' } });
  await plantParts(servers[0], 'part', { at: secondsAgo(5), rows: 3 });
  await plantLines(servers[1], 'line', { at: secondsAgo(5), rows: 3 });
  const running = agent.start('run');
  await startLoad(servers, 'load-', { limit: 400, pauseMs: 30 }).finished;
  const expected = await loggedIds(servers, 'load-');
  await eventually(() => receiver.ids('logs', 'load-').length >= 400);
  expect((await running.stop()).stderr).not.toContain('"error"');
  await agent.once();

  expect(receiver.ids('spans', '')).toEqual(expected);
  expect(receiver.logs.filter(({ body }) => /^line\d|part\d$/.test(body))).toHaveLength(6);
  for (const records of [receiver.spans, receiver.points])
    expect(new Set(records.map(({ resource }) => resource['service.instance.id'])).size).toBe(2);
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0, errors: [] });
});

test('a shutdown in the middle of a search for nodes does not pass for the loss of one', async () => {
  const url = await balancer(servers.map(({ options }) => options.httpPort));
  const source = new Source(parseConfig({ sources: [sourceOf(url)] }).sources[0], []);
  expect(await source.discover()).toHaveLength(2);
  const { connection } = source.server;
  const ask = connection.allFromNodes.bind(connection);
  connection.allFromNodes = (...args) => ask(...args).finally(() => source.close());
  await expect(source.discover()).rejects.toThrow('stopped');
});

test('replicas with other columns and other renamed tables are read from either side', async () => {
  const nodes = await ownServers({}, { without: ['part_log'] });
  await nodes[1].quietly(`CREATE TABLE system.part_log ENGINE = MergeTree ORDER BY (event_date, event_time)
    AS SELECT * EXCEPT (ProfileEvents, peak_memory_usage, merge_reason) FROM remote('127.0.0.1:${nodes[0].options.tcpPort}', system.part_log) LIMIT 0`);
  await plantParts(nodes[0], 'new', { at: secondsAgo(5) });
  await nodes[1].quietly(
    "INSERT INTO system.part_log (event_date, event_time, event_time_microseconds, event_type, database, part_name) VALUES (today(), now(), now64(), 'MergeParts', 'shop', 'old0')",
  );
  await nodes[0].quietly('RENAME TABLE system.query_log TO system.query_log_0');
  await nodes[0].flush();
  for (const { url } of nodes) {
    const { agent, receiver } = await scene(url, { cluster: 'default' });
    await agent.once();
    const parts = receiver.spans
      .filter(({ kind }) => kind === 1)
      .map(({ attributes }) => [attributes['clickhouse.part_name'], attributes['clickhouse.cpu_us']]);
    expect(parts.sort()).toEqual([
      ['new0', 15_000],
      ['old0', undefined],
    ]);
  }
});

test('a dead replica is reported and held, the live one goes on where it may, and a lost one expires', async () => {
  const users = { strict: { settings: { readonly: 1 } } };
  const [live, dying] = await ownServers({ users }, { users });
  const { agent, receiver } = await scene(live.url, { cluster: 'default', late_window: '1s' });
  await agent.once();
  await plantQueries(dying, 'q-held', { at: secondsAgo(0) });
  await dying.halt();
  await plantQueries(live, 'q-live', { at: secondsAgo(0) });
  const running = agent.start('run');
  await eventually(
    () => receiver.ids('spans', 'q-').length === 1 && /does not answer\. Its position is held/.test(running.stderr),
  );
  expect(await agent.json('verify')).toMatchObject({ code: 1, missing: 0 });

  const strict = (await scene(live.url, { cluster: 'default', username: 'strict', password: '' })).agent;
  expect((await strict.exec('check')).stdout).toContain(
    'add skip_unavailable_shards = 1 to the profile of user strict',
  );
  const free = await scene(live.url, { cluster: 'default', username: 'bob', password: '' });
  const freeRun = free.agent.start('run');
  await eventually(
    () => free.receiver.ids('spans', 'q-').length === 1 && /only 1 of the cluster's 2 replicas/.test(freeRun.stderr),
  );
  await freeRun.stop();

  await dying.boot();
  await eventually(() => receiver.ids('spans', 'q-').length === 2);
  expect(receiver.ids('spans', 'q-')).toEqual(['q-held0', 'q-live0']);
  await running.stop();

  await dying.halt();
  await live.restart({ clusterPorts: [live.options.tcpPort] });
  await agent.once();
  const nodes = async () => new Set((await agent.json('status')).streams.map(({ node }) => node)).size;
  expect(await nodes()).toBe(2);
  const state = new Sqlite(join(agent.stateDir, 'chtail.db'));
  state.exec(
    `UPDATE notes SET value = json_set(value, '$.missingSince', value ->> 'missingSince' - 7 * 86400000) WHERE name = 'presence' AND value ->> 'left'`,
  );
  state.close();
  expect(logged((await agent.once()).stderr, /gone for 7 days/)).toHaveLength(1);
  expect(await nodes()).toBe(1);
});

test("history copied to a new replica is not sent again, and the replica's own rows are", async () => {
  const [old, joining] = await ownServers({}, {});
  const both = old.options.clusterPorts;
  await old.restart({ clusterPorts: [old.options.tcpPort] });
  const { agent, receiver } = await scene(old.url, { cluster: 'default', late_window: '5m' });
  const history = await plantQueries(old, 'q-old', { at: `${secondsAgo(3000)} + number * 10e6`, rows: 300 });
  await agent.once();

  const unread = await plantQueries(old, 'q-unread', { at: secondsAgo(1) });
  await joining.quietly(
    `INSERT INTO system.query_log SELECT * REPLACE ('new-host' AS hostname) FROM remote('127.0.0.1:${old.options.tcpPort}', system.query_log)`,
  );
  const own = await plantQueries(joining, 'q-own', { at: `${secondsAgo(100)} + number * 10e6`, rows: 5 });
  await old.restart({ clusterPorts: both });
  await agent.once();
  expect(receiver.ids('spans', 'q-')).toEqual([...history, ...unread, ...own].sort());
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0 });
});
