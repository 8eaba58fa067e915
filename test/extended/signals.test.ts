import { beforeEach, expect, test } from 'vitest';
import { READER } from '../support/clickhouse.js';
import { plantLines, plantParts, plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, logged, newAgent, newReceiver, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually } from '../support/wait.js';

// A backend that takes one signal and not the other, as Jaeger does.

const servers = sharedServers({ ...WITHOUT_OWN_LINES, flushMs: 200 });
beforeEach(() => emptyLogs(servers[0]));

const onlyTraces = ({ signal }: { signal: string }) => (signal === 'traces' ? undefined : { status: 404 });

test('spans flow past any backlog of refused logs, which catch up in order and then share a position again', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { batch_size: 10, late_window: '1m' });
  const ids = await plantQueries(server, 'q', { at: `${secondsAgo(3000)} + number * 10e6`, rows: 250 });
  await plantLines(server, 'line', { at: `${secondsAgo(2995)} + number * 1000e6`, rows: 3 });
  await plantParts(server, 'part', { at: secondsAgo(100) });
  receiver.answer = onlyTraces;
  let running = agent.start('run');
  await eventually(() => receiver.spans.length >= 251);
  expect(logged(running.stderr, /logs are held.*404.*leave logs out of the destination's `signals`/)).toHaveLength(1);

  await running.stop('SIGKILL');
  running = agent.start('run');
  ids.push(...(await plantQueries(server, 'q-later', { at: secondsAgo(1) })));
  await eventually(() => receiver.querySpan('q-later0'));
  await eventually(async () => /query_log.*logs held/.test((await agent.exec('status')).stdout));
  expect(await agent.json('verify')).toMatchObject({ code: 1, delivered: 0, filtered: 0 });
  expect((await agent.exec('verify')).stdout).toMatch(/why rows are waiting.*\n.*logs are held.*404.*\n$/);

  receiver.answer = () => undefined;
  await eventually(() => running.stderr.includes('logs have caught up'));
  await running.stop();
  expect(receiver.ids('logs', 'q')).toEqual(ids.sort());
  expect([...new Set(receiver.ids('spans', 'q'))]).toEqual(ids);
  expect(receiver.spans.length).toBeLessThanOrEqual(252 + 10);
  const times = receiver.logs.map(({ timeUs }) => timeUs);
  expect(Math.max(...times.map((time, i) => Math.max(...times.slice(0, i + 1)) - time))).toBeLessThanOrEqual(600e6);
  expect(await agent.json('verify')).toMatchObject({ code: 0, delivered: 255 });
  expect((await agent.json('status')).streams.map(({ held_signal }) => held_signal)).not.toContain('logs');
});

test('without a config file the message names the variable, and setting it ends the hold', async () => {
  const [server] = servers;
  const receiver = await newReceiver();
  receiver.answer = onlyTraces;
  const agent = newAgent(undefined, {
    CLICKHOUSE_URL: server.url,
    CLICKHOUSE_USER: READER.username,
    CLICKHOUSE_PASSWORD: READER.password,
    OTEL_EXPORTER_OTLP_ENDPOINT: receiver.url,
  });
  const ids = await plantQueries(server, 'q', { at: secondsAgo(200), rows: 30 });
  const { code, stderr } = await agent.exec('run', '--once');
  expect(code).toBe(1);
  for (const variable of ['OTEL_LOGS_EXPORTER=none', 'OTEL_METRICS_EXPORTER=none']) expect(stderr).toContain(variable);
  expect(receiver.ids('spans', 'q')).toEqual(ids);

  Object.assign(agent.env, { OTEL_LOGS_EXPORTER: 'none', OTEL_METRICS_EXPORTER: 'none' });
  await agent.once();
  expect(receiver.ids('spans', 'q')).toEqual(ids);
  expect(receiver.spans.filter(({ name }) => name === 'server start').length).toBeLessThanOrEqual(1);
});

test('a held signal keeps its position when the config drops the other one', async () => {
  const { agent, receiver } = await scene(servers[0].url, { late_window: '1s' });
  const ids = await plantQueries(servers[0], 'q', { at: `${secondsAgo(900)} + number * 60e6`, rows: 10 });
  receiver.answer = ({ signal }) => (signal === 'traces' ? { status: 403 } : undefined);
  expect((await agent.exec('run', '--once')).stderr).toContain('traces are held');
  expect(receiver.ids('logs', 'q')).toEqual(ids);
  receiver.answer = () => undefined;
  agent.config.destinations[0].signals = ['traces'];
  await agent.once();
  expect(receiver.ids('spans', 'q')).toEqual(ids);
});

test('a late row that a repair could send for one signal only is still missing when the signals rejoin', async () => {
  const [server] = servers;
  const { agent, receiver } = await scene(server.url, { late_window: '1m' });
  await plantQueries(server, 'q-sent', { at: `${secondsAgo(1800)} + number * 1500e6`, rows: 2 });
  await agent.once();
  await plantQueries(server, 'q-held', { at: secondsAgo(5) });
  receiver.answer = onlyTraces;
  await agent.exec('run', '--once');
  await plantQueries(server, 'q-late', { at: secondsAgo(1200) });
  expect(await agent.json('verify', '--repair')).toMatchObject({ code: 1, missing: 1 });

  receiver.answer = () => undefined;
  expect((await agent.once()).stderr).toContain('logs have caught up');
  expect(await agent.json('verify')).toMatchObject({ code: 1, missing: 1 });
  expect(await agent.json('verify', '--repair')).toMatchObject({ code: 0 });
  expect(receiver.ids('logs', 'q-late')).toEqual(['q-late0']);
});
