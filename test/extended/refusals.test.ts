import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { beforeEach, expect, test } from 'vitest';
import { plantLines, plantQueries, secondsAgo } from '../support/plant.js';
import type { ReceivedRequest } from '../support/receiver.js';
import { emptyLogs, logged, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually, sleep } from '../support/wait.js';

const servers = sharedServers({ ...WITHOUT_OWN_LINES, flushMs: 200 });
beforeEach(() => emptyLogs(servers[0]));

const holdsLog = ({ logs }: ReceivedRequest, id: string) =>
  logs.some(({ attributes }) => attributes['clickhouse.query_id'] === id);
const refusing = (id: string) => (request: ReceivedRequest) =>
  holdsLog(request, id) ? { status: 400, body: 'bad record' } : undefined;

test.each([500, 403])(
  'a record that always draws a %i holds one signal of its own stream, and nothing else',
  async (status) => {
    const [server] = servers;
    const { agent, receiver } = await scene(server.url);
    await plantQueries(server, 'q-fatal', { at: secondsAgo(600) });
    receiver.answer = (request) => (holdsLog(request, 'q-fatal0') ? { status } : undefined);
    const running = agent.start('run');
    await eventually(() => running.stderr.includes('logs are held'));
    await plantLines(server, 'line', { at: secondsAgo(5) });
    await plantQueries(server, 'q-later', { at: secondsAgo(5) });
    await eventually(() => receiver.logs.some(({ body }) => body === 'line0') && receiver.querySpan('q-later0'));

    receiver.answer = () => undefined;
    await eventually(() => receiver.ids('logs', 'q-').length === 2);
    await running.stop();
    expect([receiver.ids('spans', 'q-'), receiver.ids('logs', 'q-')]).toEqual(Array(2).fill(['q-fatal0', 'q-later0']));
  },
);

test('on a quiet server, a backend that starts to refuse everything gets no record blamed', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  const running = agent.start('run');
  const ids = await plantQueries(server, 'q-first', { at: secondsAgo(9) });
  await eventually(() => receiver.logs.length + receiver.spans.length === 2);
  receiver.answer = () => ({ status: 400, body: 'no tenant' });
  for (const prefix of ['q-second', 'q-third']) {
    ids.push(...(await plantQueries(server, prefix, { at: secondsAgo(0) })));
    await eventually(() => receiver.requests.some((request) => holdsLog(request, `${prefix}0`)));
  }
  await eventually(async () =>
    (await agent.json('status')).problems.some(({ message, node }) => !node && message.includes('no tenant')),
  );
  receiver.answer = () => undefined;
  await eventually(() => receiver.logs.length + receiver.spans.length >= 6);
  expect((await running.stop()).stderr).not.toContain('set aside');
  expect([receiver.ids('spans', 'q-'), receiver.ids('logs', 'q-')]).toEqual([ids, ids]);
});

test('a single run that is stopped with rows undelivered exits 1, and a second signal ends it at once', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { timeout: '5m' });
  await plantQueries(servers[0], 'q', { at: secondsAgo(5) });
  receiver.answer = () => ({ status: 503 });
  const retrying = agent.start('run', '--once');
  await eventually(() => receiver.requests.length > 0);
  expect((await retrying.stop()).code).toBe(1);

  receiver.requests = [];
  receiver.answer = () => new Promise(() => {});
  const waiting = agent.start('run');
  await eventually(() => receiver.requests.length > 0);
  waiting.child.kill('SIGTERM');
  await sleep(300);
  expect((await waiting.stop()).code).toBe(1);
});

test("a record that is replayed while its row's other signal is held is not refused afterwards", async () => {
  const { agent, receiver } = await scene(servers[0].url);
  await plantQueries(servers[0], 'q', { at: `${secondsAgo(600)} + number * 1e5`, rows: 9 });
  receiver.answer = (request) => (request.signal === 'traces' ? { status: 401 } : refusing('q8')(request));
  await agent.exec('run', '--once');
  receiver.answer = () => undefined;
  expect((await agent.exec('replay', '--refused')).stderr).toContain('Sent 1 records');
  await agent.once();
  expect([receiver.spans.length, receiver.logs.length]).toEqual([9, 9]);
  expect(await agent.json('verify')).toMatchObject({ code: 0, delivered: 9, refused: 0 });
});

test("a set-aside record that has passed the backend's age limit is not booked as delivered", async () => {
  const { agent, receiver } = await scene(servers[0].url);
  agent.config.destinations = [
    { name: 'backend', type: 'datadog', endpoint: receiver.url, api_key: 'some-key', signals: ['logs'] },
  ];
  await plantQueries(servers[0], 'q', { at: `${secondsAgo(600)} + number * 1e5`, rows: 3 });
  receiver.answer = refusing('q0');
  await agent.exec('run', '--once');
  const state = new Sqlite(join(agent.stateDir, 'chtail.db'));
  state.exec(`UPDATE set_aside SET batch = json_set(batch, '$.records[0].timeUs', ${secondsAgo(19 * 3600)})`);
  state.close();
  receiver.answer = () => undefined;
  expect(await agent.exec('replay', '--refused')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('older than the 18 h'),
  });
  expect(await agent.json('verify')).toMatchObject({ code: 1, refused: 1 });
  expect((await agent.exec('reset', '--refused')).stdout).toContain('Discarded 1 set-aside records');
  expect(await agent.json('verify')).toMatchObject({ delivered: 2, refused: 1 });
});

test('reset --node keeps the set-aside records and says so, and a live node starts again from backfill', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { backfill: '3d' });
  await plantQueries(server, 'q-old', { at: `${secondsAgo(2 * 86_400)} + number * 1e5`, rows: 3 });
  await plantQueries(server, 'q-recent', { at: secondsAgo(60) });
  receiver.answer = refusing('q-old0');
  await agent.exec('run', '--once');
  const [{ node }] = (await agent.json('status')).streams;
  agent.config.sources[0].backfill = '1h';
  expect((await agent.exec('reset', '--node', node)).stdout).toContain('1 set-aside records are kept');

  receiver.answer = () => undefined;
  receiver.logs = [];
  await agent.once();
  expect((await agent.exec('replay', '--refused')).code).toBe(0);
  expect(receiver.ids('logs', 'q-')).toEqual(['q-old0', 'q-recent0']);
});

test('a refused top query is set aside and counted like a row', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { metrics: {} }, { signals: ['logs'] });
  await plantQueries(server, 'q', { at: secondsAgo(180), rows: 3, set: { normalized_query_hash: 'number' } });
  receiver.answer = ({ logs }) =>
    logs.some(({ attributes }) => attributes['clickhouse.rank'] === 1) ? { status: 400 } : undefined;
  const { code, stderr } = await agent.exec('run', '--once');
  expect([code, logged(stderr, /set aside/).length]).toEqual([1, 1]);
  expect((await agent.json('status')).set_aside).toMatchObject([{ table: 'top_queries', set_aside: 1 }]);
  receiver.answer = () => undefined;
  await agent.exec('replay', '--refused');
  expect(receiver.logs.flatMap(({ attributes }) => attributes['clickhouse.rank'] ?? []).sort()).toEqual([1, 2, 3]);
});
