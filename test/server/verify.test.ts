import { beforeEach, expect, test } from 'vitest';
import { plantLines, plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers(WITHOUT_OWN_LINES);
beforeEach(() => emptyLogs(servers[0]));

test('rows later than the window are missing, by the minute, until repaired beside the running agent', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { late_window: '1m', query_log: { exclude_users: ['bob'] } });
  const minute = Math.floor(secondsAgo(1800) / 60e6) * 60e6;
  await plantQueries(server, 'before-first-run', { at: secondsAgo(7200) });
  await plantQueries(server, 'q-on-time', { at: minute + 5e6, rows: 2 });
  await plantQueries(server, 'q-recent', { at: secondsAgo(5) });
  const running = agent.start('run');
  await eventually(async () => receiver.logs.length === 3 && (await agent.json('verify')).delivered === 3);
  await plantQueries(server, 'q-late', { at: minute + 9e6, rows: 3 });
  await plantQueries(server, 'filtered', { at: minute + 90e6, set: { initial_user: "'bob'" } });

  const report = await agent.json('verify');
  expect(report).toMatchObject({ code: 1, expected: 6, delivered: 3, missing: 3, filtered: 1 });
  expect(report.streams.flatMap(({ minutes }) => minutes)).toMatchObject([
    { minute: new Date(minute / 1000).toISOString(), missing: 3 },
  ]);
  expect((await agent.exec('verify')).stdout).toContain(
    `${new Date(minute / 1000).toISOString().slice(0, 16)}Z  3 missing of 5`,
  );
  expect(await agent.json('verify', '--since', '10m')).toMatchObject({ code: 0, expected: 1 });

  expect(await agent.json('verify', '--repair')).toMatchObject({ code: 0, delivered: 6, missing: 0, repaired: 3 });
  expect(receiver.ids('spans', 'q-late')).toHaveLength(3);
  expect((await running.stop()).code).toBe(0);
  expect(await agent.json('verify')).toMatchObject({ code: 0, expected: 6, delivered: 6 });
});

test('with the agent stopped, recent rows are pending and old ones missing; a repair is not repeated by the agent', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  await plantQueries(server, 'q-sent', { at: secondsAgo(3000) });
  await agent.once();
  await plantQueries(server, 'q-overdue', { at: secondsAgo(2000) });
  await plantQueries(server, 'q-recent', { at: secondsAgo(5) });
  expect(await agent.json('verify')).toMatchObject({ code: 1, delivered: 1, missing: 1, pending: 1 });
  expect(await agent.json('verify', '--repair')).toMatchObject({ code: 0, delivered: 2, pending: 1 });
  await agent.once();
  expect(receiver.ids('spans', 'q-')).toEqual(['q-overdue0', 'q-recent0', 'q-sent0']);
});

test('editing a filter sends nothing old and makes nothing look undelivered', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, {
    query_log: { exclude_users: ['alice'] },
    text_log: { level: 'error' },
  });
  const plantBoth = async (prefix: string, at: string | number, rows: number) => {
    await plantQueries(server, prefix, { at, rows });
    await plantLines(server, prefix, { at, rows });
  };
  await plantBoth('old', `${secondsAgo(3000)} + number * 100e6`, 30);
  await agent.once();
  Object.assign(agent.config.sources[0], { query_log: {}, text_log: { level: 'warning' } });
  expect(await agent.json('verify')).toMatchObject({ code: 0, expected: 0, filtered: 30 });
  await plantBoth('new', secondsAgo(-1), 1);
  await agent.once();
  expect(receiver.logs.map(({ body, attributes }) => attributes['clickhouse.query_id'] ?? body)).toEqual([
    'new0',
    'new0',
  ]);
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0, pending: 0, filtered: 30 });
});

test('replay sends a range again, shows its zone and progress, and moves no cursor', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  const start = secondsAgo(30 * 3600);
  await plantQueries(server, 'q', { at: `${start} + number * 60e6`, rows: 10 });
  await plantQueries(server, 'recent', { at: secondsAgo(5) });
  agent.env = { TZ: 'Asia/Tokyo' };
  const inTokyo = (us: number) => new Date(us / 1000 + 9 * 3_600_000).toISOString().slice(0, 19).replace('T', ' ');
  const { code, stderr } = await agent.exec(
    'replay',
    '--since',
    inTokyo(start + 120e6),
    '--until',
    inTokyo(start + 300e6),
  );
  expect(code).toBe(0);
  expect(stderr).toMatch(/Asia\/Tokyo[^]*\[#+\] 100% 3\/3 rows\nSent 3 rows/);
  expect(receiver.ids('spans', '')).toEqual(['q2', 'q3', 'q4']);

  await agent.exec('replay', '--since', '2h');
  await agent.once();
  const [replayed, shipped] = receiver.spans.slice(3);
  expect(shipped).toEqual(replayed);
});

test('names that have never run are not verified, and those that have left the config are marked', async () => {
  const { agent } = await scene(servers[0].url);
  await agent.once();
  await plantQueries(servers[0], 'q', { at: secondsAgo(0) });
  expect((await agent.exec('verify')).stdout).toContain('1 more are not yet delivered');
  agent.config.sources[0].name = 'renamed';
  expect(await agent.exec('verify')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('has not run with these names'),
  });
  expect((await agent.exec('status')).stdout).toContain('not in the config');
});

test.each([
  [
    'delivered rows have been deleted',
    10,
    {},
    "query_id IN ('q-sent0', 'q-sent1', 'q-sent2', 'q-sent3', 'q-sent4', 'q-sent5')",
  ],
  ['delivered rows of a busy minute have been deleted', 900, {}, "query_id LIKE 'q-sent1_'"],
  ['the user of its delivered rows has been excluded', 10, { query_log: { exclude_users: ['bob'] } }, '0'],
])('late rows of a minute are missing, and repaired, also when %s', async (_, rows, edit, deleted) => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { late_window: '1m' });
  const minute = Math.floor(secondsAgo(1800) / 60e6) * 60e6;
  await plantQueries(server, 'q-sent', { at: `${minute + 5e6} + number`, rows, set: { initial_user: "'bob'" } });
  await plantQueries(server, 'q-recent', { at: secondsAgo(5) });
  await agent.once();
  const late = await plantQueries(server, 'q-late', { at: minute + 5.5e6, rows: 5 });
  await server.quietly(`ALTER TABLE system.query_log DELETE WHERE ${deleted} SETTINGS mutations_sync = 1`);
  Object.assign(agent.config.sources[0], edit);

  // A busy minute is known by the second, which shows that a row is missing and not how many are.
  expect(await agent.json('verify')).toMatchObject({ code: 1, missing: rows > 256 ? 1 : 5 });
  expect(await agent.json('verify', '--repair')).toMatchObject({ code: 0, missing: 0 });
  expect(receiver.ids('spans', 'q-late')).toEqual(late);
});

test('delivered rows that are deleted make nothing missing', async () => {
  const [server] = servers;
  const { agent } = await scene(server.url, { late_window: '1m' });
  await plantQueries(server, 'q', { at: `${secondsAgo(1800)} + number * 20e6`, rows: 60 });
  await agent.once();
  await server.quietly("ALTER TABLE system.query_log DELETE WHERE query_id LIKE '%0' SETTINGS mutations_sync = 1");
  expect(await agent.json('verify')).toMatchObject({ code: 0, expected: 54, delivered: 54 });
});
