import { beforeEach, expect, test } from 'vitest';
import { otlpTo } from '../support/agent.js';
import { encodeMessage } from '../support/otlp.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import type { Answer, ReceivedRequest } from '../support/receiver.js';
import { emptyLogs, logged, newReceiver, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers(WITHOUT_OWN_LINES);
beforeEach(() => emptyLogs(servers[0]));

const plant = (rows: number, prefix = 'q') =>
  plantQueries(servers[0], prefix, { at: `${secondsAgo(600)} + number * 1e5`, rows });
const holds = ({ spans, logs }: ReceivedRequest, id: RegExp) =>
  [...spans, ...logs].some(({ attributes }) => id.test(attributes['clickhouse.query_id']));

test('a destination that is down holds only its own cursors, and catches up oldest first', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 20 });
  const slow = await newReceiver();
  slow.answer = () => ({ status: 503 });
  agent.config.destinations.push(otlpTo(slow.url, { name: 'slow' }));
  const ids = await plant(300);
  const running = agent.start('run');
  await eventually(() => receiver.logs.length === 300 && /destination slow: .*503/.test(running.stderr));
  const streams = await eventually(async () => {
    const { streams } = await agent.json('status');
    return streams.some(({ last_error }) => last_error) && streams.filter(({ table }) => table === 'query_log');
  });
  expect(streams).toMatchObject([
    { destination: 'backend', last_error: null },
    { destination: 'slow', cursor: null, last_error: expect.stringContaining('503') },
  ]);

  slow.answer = () => undefined;
  await eventually(() => slow.spans.length === 300 && /recovered/.test(running.stderr));
  expect(slow.spans.map(({ endUs }) => endUs)).toEqual(receiver.spans.map(({ endUs }) => endUs).sort());
  expect(receiver.ids('spans', 'q')).toEqual(ids);
});

test('when traces were accepted and logs were not, only logs are sent again, even by the next run', async () => {
  const { agent, receiver } = await scene(servers[0].url);
  const ids = await plant(30);
  receiver.answer = ({ signal }) => (signal === 'logs' ? { status: 404 } : undefined);
  expect((await agent.exec('run', '--once')).code).toBe(1);
  receiver.answer = () => undefined;
  await agent.once();
  expect(receiver.ids('spans', 'q')).toEqual(ids);
  expect(receiver.ids('logs', 'q')).toEqual(ids);
});

test('passing faults are retried, and Retry-After is kept to', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { signals: ['traces'] });
  const ids = await plant(10);
  const answers: Answer[] = [
    { status: 429, headers: { 'retry-after': '2' } },
    { status: 'cut' },
    { status: 500 },
    { status: 502 },
  ];
  receiver.answer = () => answers.shift();
  await agent.once();
  expect(receiver.ids('spans', 'q')).toEqual(ids);
  expect(receiver.requests[1].at - receiver.requests[0].at).toBeGreaterThanOrEqual(2000);
});

test('every answer that needs a person holds, says what to fix, and loses nothing', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { headers: { authorization: 'Bearer hunter2-token' } });
  const ids = await plant(40);
  const running = agent.start('run');
  const cases: [Answer, RegExp][] = [
    [{ status: 401, body: 'bad token hunter2-token' }, /401.*Check the credentials/],
    [
      { status: 308, headers: { location: 'https://moved.example/v1/logs' } },
      /final address \(https:\/\/moved\.example/,
    ],
    [{ status: 260 }, /blocked ingestion/],
    [{ status: 200, body: '<html>Sign in</html>', store: {} }, /HTML page/],
    [{ status: 400, body: 'no tenant' }, /no tenant.*all are held/],
  ];
  for (const [answer, message] of cases) {
    receiver.answer = () => answer;
    await eventually(() => message.test(running.stderr));
  }
  receiver.answer = () => undefined;
  await eventually(() => receiver.spans.length >= 40 && receiver.logs.length >= 40);
  expect((await running.stop()).stderr).not.toContain('hunter2');
  expect(receiver.ids('spans', 'q')).toEqual(ids);
  expect(receiver.ids('logs', 'q')).toEqual(ids);
  expect(await agent.json('verify')).toMatchObject({ code: 0, delivered: 40, refused: 0 });
});

test('requests stay under 4 MiB, and are split further when the backend says so', async () => {
  const { agent, receiver } = await scene(servers[0].url, { query_text: 'raw' });
  const ids = await plantQueries(servers[0], 'q', {
    at: secondsAgo(5),
    rows: 700,
    set: { query: "repeat('x', 15000)" },
  });
  const tooLarge = {
    traces: { status: 413 },
    logs: { status: 400, body: encodeMessage('RpcStatus', { message: 'http: request body too large' }) },
  };
  receiver.answer = ({ body, signal }) => (body.length > 1e6 ? tooLarge[signal] : undefined);
  await agent.once();
  expect(Math.max(...receiver.requests.map(({ body }) => body.length))).toBeLessThan(4 * 2 ** 20);
  expect(receiver.ids('spans', 'q')).toEqual(ids);
  expect(receiver.ids('logs', 'q')).toEqual(ids);
});

test('a record that is always refused is set aside, shown, and can be sent again', async () => {
  const { agent, receiver } = await scene(servers[0].url);
  const ids = await plant(100);
  receiver.answer = (request) =>
    request.signal === 'logs' && holds(request, /^q37$/) ? { status: 400, body: 'bad record' } : undefined;
  expect((await agent.exec('run', '--once')).code).toBe(1);
  expect(receiver.ids('logs', 'q')).toEqual(ids.filter((id) => id !== 'q37'));
  expect((await agent.exec('status')).stdout).toMatch(/1 refused and set aside.*\n.*bad record/);
  expect(await agent.json('verify')).toMatchObject({ code: 1, expected: 100, delivered: 99, refused: 1, missing: 0 });
  expect((await agent.exec('replay', '--refused')).code).toBe(1);

  receiver.answer = () => undefined;
  expect((await agent.exec('replay', '--refused')).code).toBe(0);
  expect(receiver.ids('logs', 'q')).toEqual(ids);
  expect(receiver.ids('spans', 'q')).toEqual(ids);
  expect(await agent.json('verify')).toMatchObject({ code: 0, delivered: 100, refused: 0 });
});

test('whole pages of refused records do not block those behind them', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 2 }, { signals: ['logs'] });
  await plant(12);
  receiver.answer = (request) => (holds(request, /^q[0-4]$/) ? { status: 400 } : undefined);
  const running = agent.start('run');
  await eventually(async () => (await agent.json('status')).streams.some(({ set_aside }) => set_aside === 5));
  await running.stop();
  expect(receiver.logs).toHaveLength(7);
});

test('a partial success is logged and counted as refused, and not sent again', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { signals: ['traces'] });
  await plant(10);
  receiver.answer = () => ({
    status: 200,
    body: encodeMessage('Response', { partialSuccess: { rejected: 3, message: 'over quota' } }),
  });
  const { stderr } = await agent.exec('run', '--once');
  await agent.once();
  expect(logged(stderr, /rejected/)).toEqual([expect.stringMatching(/^3 records .*over quota/)]);
  expect(receiver.requests).toHaveLength(1);
  expect(await agent.json('verify')).toMatchObject({ expected: 10, delivered: 7, refused: 3, missing: 0 });
});

test('a single run waits for a silent backend as long as `timeout` says, and no longer', async () => {
  const { agent, receiver } = await scene(servers[0].url, {}, { timeout: '11s', signals: ['traces'] });
  await plant(1);
  receiver.answer = () => new Promise(() => {});
  const { code, stderr } = await agent.exec('run', '--once');
  expect(code).toBe(1);
  expect(stderr).toContain('no answer in time');
  expect(receiver.requests).toHaveLength(1);
  expect(Date.now() - receiver.requests[0].at).toBeGreaterThan(10_000);
});

test('protobuf, which is written from columns, and JSON carry the same ids, attributes and masked text', async () => {
  const { agent, receiver } = await scene(servers[0].url);
  const json = await newReceiver();
  agent.config.destinations.push(otlpTo(json.url, { name: 'json', protocol: 'http/json' }));
  for (const sql of ["SELECT 'sécret', 4711", "SELECT toUInt8('sécret')", "SELEC 'sécret'"])
    await servers[0].sql(sql).catch(() => {});
  await servers[0].flush();
  await agent.once();
  expect(receiver.logs.map(({ body }) => body)).toContain('SELECT ?, ?');
  expect(receiver.spans).toHaveLength(3);
  expect([json.spans, json.logs]).toEqual([receiver.spans, receiver.logs]);
  expect(JSON.stringify([receiver.spans, receiver.logs])).not.toContain('sécret');
});
