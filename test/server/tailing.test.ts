import { beforeEach, expect, test } from 'vitest';
import { sourceOf } from '../support/agent.js';
import { loggedIds, startLoad } from '../support/load.js';
import { plantLines, plantParts, plantPredicates, plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, logged, ownServers, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually, freePort, sleep } from '../support/wait.js';

// Fourteen hours from UTC, so that event_date is often not the agent's date.
const servers = sharedServers({ ...WITHOUT_OWN_LINES, timeZone: 'Pacific/Kiritimati' });
beforeEach(() => emptyLogs(servers[0]));

test('under concurrent load, across a restart, every row arrives once', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 100 });
  const load = startLoad(servers, 'load-', { clients: 16, limit: 1500 });
  const first = agent.start('run');
  await eventually(() => receiver.spans.length > 100);
  expect((await first.stop()).code).toBe(0);
  agent.start('run');
  await load.finished;

  const expected = await loggedIds(servers, 'load-');
  expect(expected).toHaveLength(1500);
  await eventually(() => receiver.ids('spans', 'load-').length >= 1500 && receiver.ids('logs', 'load-').length >= 1500);
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0 });
  expect(receiver.ids('spans', 'load-')).toEqual(expected);
  expect(receiver.ids('logs', 'load-')).toEqual(expected);
});

test('ties larger than a page, and identical rows, also when more of them come later', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { batch_size: 10, query_text: 'raw' });
  const at = secondsAgo(30) + 123_456;
  const twins = { at, set: { query_id: "'twin'" } };
  const tied = await plantQueries(server, 'tie-', { at, rows: 95 });
  await plantQueries(server, '', { ...twins, rows: 25 });
  await plantLines(server, '', { at, rows: 12, set: { message: "'the same line'" } });
  await agent.once();
  await plantQueries(server, '', { ...twins, rows: 3 });
  await agent.once();
  await agent.once();

  expect(receiver.ids('spans', 'tie-')).toEqual(tied);
  expect(receiver.ids('spans', 'twin')).toHaveLength(28);
  expect(receiver.logs.filter(({ body }) => body === 'the same line')).toHaveLength(12);
  expect(new Set(receiver.spans.map(({ spanId }) => spanId)).size).toBe(receiver.spans.length);
  expect(new Set(receiver.logs.map(({ attributes }) => attributes['log.record.uid'])).size).toBe(receiver.logs.length);
  expect(receiver.querySpan('tie-0').endUs).toBe(at);
  expect((await agent.json('status')).streams.find(({ table }) => table === 'query_log').cursor).toMatch(/\.123456Z$/);
});

test('rows that appear up to late_window behind the cursor arrive, in every table', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  const plantAll = async (prefix: string, at: string) => {
    for (const plant of [plantQueries, plantLines, plantParts, plantPredicates])
      await plant(server, prefix, { at, rows: 3 });
  };
  const cursor = secondsAgo(20);
  await plantAll('new-', `${cursor}`);
  agent.start('run');
  await eventually(() => receiver.logs.length === 12);
  await plantAll('late-', `${cursor} - number * 449e6`);

  await eventually(() => receiver.logs.length >= 24);
  await sleep(600);
  const events = ['part', 'predicate', 'query', 'server_log'].flatMap((event) => Array(6).fill(`clickhouse.${event}`));
  expect(receiver.logs.map(({ event }) => event).sort()).toEqual(events);
});

test('a row stamped in the future is sent once and does not carry the cursor away', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  await plantQueries(server, 'row-future', { at: secondsAgo(-3 * 86_400) });
  await agent.once();
  await plantQueries(server, 'row-present', { at: secondsAgo(1) });
  await agent.once();
  expect(receiver.ids('spans', 'row-')).toEqual(['row-future0', 'row-present0']);
});

test('a backlog across midnights starts at backfill and arrives oldest first', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { backfill: '50h', batch_size: 50 });
  await plantQueries(server, 'too-old', { at: secondsAgo(51 * 3600) });
  const ids = await plantQueries(server, 'old-', { at: `${secondsAgo(49 * 3600)} + number * 7200e6`, rows: 24 });
  await plantLines(server, 'old-', { at: `${secondsAgo(48 * 3600)} + number * 7200e6`, rows: 24 });
  await agent.once();
  expect(receiver.ids('spans', '')).toEqual(ids);
  const times = receiver.logs.map(({ timeUs }) => timeUs);
  expect(times).toHaveLength(48);
  expect(times).toEqual(times.toSorted((a, b) => a - b));
});

test('SIGTERM finishes the request in flight and commits it', async () => {
  const { agent, receiver } = await scene(servers[0].url);
  const ids = await plantQueries(servers[0], 'term-', { at: secondsAgo(5), rows: 50 });
  const running = agent.start('run');
  receiver.answer = async () => {
    // A second signal would end it at once.
    if (!running.child.killed) running.child.kill('SIGTERM');
    await sleep(700);
    return undefined;
  };
  expect((await running.finished).code).toBe(0);
  expect(receiver.spans.length + receiver.logs.length).toBeGreaterThanOrEqual(50);
  receiver.answer = () => undefined;
  await agent.once();
  expect(receiver.ids('spans', 'term-')).toEqual(ids);
  expect(receiver.ids('logs', 'term-')).toEqual(ids);
});

test('failing sources say why, hold up no other, and lose nothing', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url);
  const ids = await plantQueries(server, 'side-', { at: secondsAgo(5), rows: 5 });
  const [good] = agent.config.sources;
  const nowhere = `http://127.0.0.1:${await freePort()}`;
  agent.config.sources.push(
    { ...good, name: 'login', password: 'wrong-hunter2' },
    { ...good, name: 'away', url: nowhere },
  );
  const running = agent.start('run');
  await eventually(
    () =>
      receiver.ids('spans', 'side-').length === 5 &&
      /refused the login/.test(running.stderr) &&
      /cannot reach/.test(running.stderr),
  );
  await sleep(700);
  const { stderr } = await running.stop();
  expect(logged(stderr, /refused the login|cannot reach/).sort()).toEqual([
    expect.stringMatching(/refused the login .*username and password/),
    expect.stringContaining(`cannot reach ${nowhere}`),
  ]);
  expect(stderr).not.toContain('hunter2');
  expect((await agent.json('status')).problems.map(({ source }) => source).sort()).toEqual(['away', 'login']);

  // Their first run is dated from before they could be reached, whatever backfill is now.
  agent.config.sources = ['login', 'away'].map((name) => sourceOf(server.url, { name, backfill: '0' }));
  await agent.once();
  expect(receiver.ids('spans', 'side-')).toEqual([...ids, ...ids, ...ids].sort());
});

test('a truncated text_log that is given older lines again is not taken for one that is no longer written', async () => {
  const [server] = await ownServers(WITHOUT_OWN_LINES);
  await eventually(async () => Number(await server.quietly('SELECT uptime()')) >= 2);
  await server.restart();
  await eventually(async () => Number(await server.quietly('SELECT uptime()')) >= 1);
  await server.sql('SELECT nothing').catch(() => {});
  await emptyLogs(server);
  await plantLines(server, 'restored-', { at: secondsAgo(1800), set: { level: "'Error'" } });
  const { agent, receiver } = await scene(server.url);
  await agent.once();
  expect(receiver.logs).toHaveLength(1);
});
