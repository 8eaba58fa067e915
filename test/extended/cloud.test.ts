import { beforeEach, expect, test } from 'vitest';
import { otlpTo } from '../support/agent.js';
import { READER } from '../support/clickhouse.js';
import { cloudApi, CloudService } from '../support/cloud-api.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, logged, newAgent, newReceiver, ownServers, sharedServers } from '../support/scene.js';
import { eventually, sleep } from '../support/wait.js';

const servers = sharedServers({}, {});
beforeEach(() => emptyLogs(...servers));

async function ship(...sources: object[]) {
  const receiver = await newReceiver();
  return { receiver, agent: newAgent({ sources, destinations: [otlpTo(receiver.url)] }) };
}

test('services are read across their replicas, by API key or SQL login, without internal users', async () => {
  const [lone] = await ownServers({});
  const api = await cloudApi({ one: new CloudService(servers), two: new CloudService([lone]) });
  const { agent, receiver } = await ship(api.source('one'), { ...api.source('two'), url: lone.url, ...READER });
  const at = secondsAgo(5);
  for (const [i, node] of [...servers, lone].entries()) await plantQueries(node, `q${i}-`, { at });
  for (const user of ['operator-internal', 'clickhouse-cloud-x', 'prometheus-exporter', ''])
    await plantQueries(servers[0], 'internal', { at, set: { user: `'${user}'`, initial_user: `'${user}'` } });
  const { stderr } = await agent.once();
  await Promise.all(servers.map((server) => server.flush()));
  await agent.once();

  expect(receiver.ids('spans', '')).toEqual(['q0-0', 'q1-0', 'q2-0']);
  const scraped = receiver.points.filter(
    ({ name, resource }) => name === 'ClickHouseProfileEvents_Query' && resource['clickhouse.source'] === 'one',
  );
  expect(scraped.slice(0, 2)).toMatchObject([
    { kind: 'sum', attributes: { hostname: 'replica-0' } },
    { attributes: { hostname: 'replica-1' } },
  ]);
  expect(stderr).not.toMatch(/hunter2|prevents it from idling/);
});

test('a quiet service is left to idle by its schedule and is never woken; its rows arrive when it next runs', async () => {
  const service = Object.assign(new CloudService(servers), { scheduled: true });
  const api = await cloudApi({ one: service });
  const { agent, receiver } = await ship({ ...api.source('one'), metrics: { interval: '1s' } });
  const running = agent.start('run');
  await eventually(() => service.queries > 0);
  service.idleTimeoutMinutes = 0.12;
  await eventually(() => service.currentState() === 'idle');
  const queries = service.queries;
  await plantQueries(servers[1], 'left-behind', { at: secondsAgo(0) });
  await eventually(
    () =>
      /the service is idle/.test(running.stderr) &&
      receiver.points.some(({ attributes }) => attributes.clickhouse_cluster_status === 'idle'),
  );
  await sleep(3000);
  expect(service).toMatchObject({ wakes: 0, queries });

  service.idleTimeoutMinutes = 5;
  service.touch();
  await eventually(() => receiver.ids('spans', 'left-behind').length === 1);
  expect((await running.stop()).stderr).not.toContain('"error"');
  expect(api.counts.rateLimited).toBe(0);
});

test('no command touches a stopped service, and a 206 is never rows', async () => {
  const service = Object.assign(new CloudService(servers), { state: 'stopped', asksBeforeWaking: true });
  const api = await cloudApi({ one: service });
  const { agent, receiver } = await ship(api.source('one'));
  await plantQueries(servers[0], 'q', { at: secondsAgo(5) });
  for (const command of [['run', '--once'], ['check'], ['verify']]) expect((await agent.exec(...command)).code).toBe(0);

  agent.config.sources = [api.source('one', { organization_id: undefined })];
  service.state = 'idle';
  expect(logged((await agent.once()).stderr, /prevents it from idling|service is idle/)).toHaveLength(2);
  expect([service.queries, receiver.spans.length]).toEqual([0, 0]);
  service.touch();
  await agent.once();
  expect(receiver.ids('spans', 'q')).toEqual(['q0']);

  agent.config.sources = [api.source('one', { key_secret: 'wrong' })];
  expect(await agent.exec('check')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/Check cloud.key_id and cloud.key_secret.*Service API reader/),
  });
});
