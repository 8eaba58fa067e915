import { beforeEach, expect, test } from 'vitest';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually, sleep } from '../support/wait.js';

const servers = sharedServers(WITHOUT_OWN_LINES);
beforeEach(() => emptyLogs(servers[0]));

const at = () => `${secondsAgo(600)} + number * 1e5`;
/** About 20 of these make a slice. */
const LONG = { query: "concat('SELECT ', repeat('x', 15000))" };

test('max_records_per_second spreads spans and logs over the seconds, and loses none', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { max_records_per_second: 100 });
  const ids = await plantQueries(servers[0], 'q', { at: at(), rows: 125 });
  const startedAt = Date.now();
  await agent.once();
  expect([receiver.ids('spans', 'q'), receiver.ids('logs', 'q')]).toEqual([ids, ids]);
  // A busy machine can only delay a request, so the time counts from before the agent's start.
  let records = 0;
  for (const { at: arrivedAt, spans, logs } of receiver.requests) {
    records += spans.length + logs.length;
    expect(records).toBeLessThanOrEqual(100 * Math.ceil((arrivedAt - startedAt) / 1000));
  }
});

test('a stop does not wait for the rate limit, and the next run sends just the rest', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { max_records_per_second: 1 });
  const ids = await plantQueries(servers[0], 'q', { at: secondsAgo(60), rows: 500 });
  const running = agent.start('run');
  await eventually(() => receiver.spans.length > 0);
  expect((await running.stop()).code).toBe(0);
  agent.config.destinations[0].max_records_per_second = 0;
  await agent.once();
  expect([receiver.ids('spans', 'q'), receiver.ids('logs', 'q')]).toEqual([ids, ids]);
});

test('a far backend gets more requests at once, and a kill still repeats no more than a page', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 150 }, { signals: ['logs'] });
  const ids = await plantQueries(servers[0], 'q', { at: at(), rows: 700, set: LONG });
  let unanswered = 0;
  // The backend goes silent after the first rows, so that the agent sends all that it may.
  receiver.answer = async () => {
    if (receiver.logs.length < 250) return void (await sleep(150));
    unanswered++;
    return new Promise(() => {});
  };
  const running = agent.start('run');
  await eventually(() => unanswered > 3);
  await running.stop('SIGKILL');
  receiver.answer = () => undefined;
  await agent.once();
  const offered = receiver.requests.flatMap(({ logs }) => logs).length;
  expect(offered - ids.length).toBeLessThanOrEqual(150);
  expect([...new Set(receiver.ids('logs', 'q'))]).toEqual(ids);
});

test('a backend that answers 429 to a second request at a time gets every row once', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { signals: ['logs'] });
  const ids = await plantQueries(servers[0], 'q', { at: at(), rows: 200, set: LONG });
  let busy = false;
  receiver.answer = async () => {
    if (busy) return { status: 429 };
    busy = true;
    await sleep(60);
    busy = false;
    return undefined;
  };
  await agent.once();
  expect(receiver.ids('logs', 'q')).toEqual(ids);
});
