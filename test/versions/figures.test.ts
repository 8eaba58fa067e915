import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { watch } from '../support/observe.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { logged, ownServers, scene } from '../support/scene.js';
import { runQueries } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

test('rows from before an upgrade keep their version, or have none if chtail never saw it', async () => {
  const [server] = await ownServers({ version: '24.8', flushMs: 300 });
  const [witness, newcomer] = [await scene(server.url), await scene(server.url)];
  await witness.agent.once();
  await runQueries(server, 'old-', 1);
  await server.restart({ version: '25.8' });
  await runQueries(server, 'new-', 1);
  const versions = [];
  for (const { agent, receiver } of [witness, newcomer]) {
    await agent.once();
    versions.push(
      ['old-', 'new-'].map(
        (prefix) => receiver.querySpan(receiver.ids('spans', prefix)[0]).resource['service.version'],
      ),
    );
  }
  expect(versions).toEqual([
    ['24.8.4.1', '25.8.2.1'],
    [undefined, '25.8.2.1'],
  ]);
});

test('an impossible counter stays out of the metrics and the top queries, and is reported', async () => {
  const [server] = await ownServers({ version: '25.8', flushMs: 300 });
  const at = secondsAgo(180);
  await plantQueries(server, 'fine-', { at, rows: 3 });
  await plantQueries(server, 'wrapped-', {
    at,
    set: { ProfileEvents: "map('OSCPUVirtualTimeMicroseconds', 18446744073709551000)" },
  });
  const { agent: chtail, receiver } = await scene(server.url, { metrics: { interval: '1s' } });
  const agent = await watch(chtail);
  await eventually(async () => (await agent.values('chtail_impossible_values_total'))[0] === 1);
  expect(logged(agent.running.stderr, /no machine could have produced/)).toHaveLength(1);
  const isHers = ({ name, attributes }: any) =>
    name === 'clickhouse.query.cpu.time' && attributes['clickhouse.user'] === 'alice';
  expect((await eventually(() => receiver.points.findLast((point) => isHers(point) && point.value))).value).toBe(0.003);
  const top = await eventually(() => receiver.logs.find(({ event }) => event === 'db.server.top_query'));
  expect(top.attributes).toMatchObject({ 'clickhouse.calls': 4, 'clickhouse.cpu_us': 3000 });
});

test("a running query's CPU is booked once by an agent whose clock is wrong and is then put right", async () => {
  const [server] = await ownServers({ version: '25.8', flushMs: 300 });
  const { agent, receiver } = await scene(server.url, { metrics: { interval: '1s' } });
  const skew =
    'let skew = 90_000; const now = Date.now; Date.now = () => now() + skew; process.on("SIGUSR2", () => (skew = 0));';
  writeFileSync(join(agent.directory, 'skew.mjs'), skew);
  agent.env.NODE_OPTIONS = '--import ./skew.mjs';
  const running = agent.start('run');
  const latest = (name: string) =>
    receiver.points.findLast((point) => point.name === name && point.attributes['clickhouse.user'] === 'alice');
  const query = server
    .sql('SELECT count() FROM system.numbers WHERE sipHash64(number) = 1', {
      user: 'alice',
      params: { query_id: 'busy', max_threads: 1 },
    })
    .catch(() => {});
  const first = await eventually(() => latest('clickhouse.query.cpu.time')?.value);
  running.child.kill('SIGUSR2');
  await eventually(() => latest('clickhouse.query.cpu.time')!.value > first);
  await server.quietly("KILL QUERY WHERE query_id = 'busy' SYNC");
  await query;
  await eventually(() => latest('clickhouse.query.duration')?.value === 1);
  const { attributes } = await eventually(() => receiver.querySpan('busy'));
  expect(latest('clickhouse.query.cpu.time')!.value).toBeCloseTo(attributes['clickhouse.cpu_us'] / 1e6, 1);
});

test('a plan whose steps took little of the time blames none of them', async () => {
  const [server] = await ownServers({ version: '25.8', flushMs: 300, with: ['processors_profile_log'] });
  // A subquery that gives one value runs during the analysis, and this one's steps are not logged.
  await server.sql('SELECT (SELECT sleep(1) SETTINGS log_processors_profiles = 0)', { params: { query_id: 'odd' } });
  const { agent, receiver } = await scene(server.url, { query_log: { slow_threshold: '500ms' } });
  agent.start('run');
  const plan = await eventually(() => receiver.logs.find(({ event }) => event === 'clickhouse.query_plan'));
  expect(plan.body).toMatch(/^Unexplained: 1\.\d\d s of 1\.\d\d s \(\d\d%\)/);
  expect(plan.attributes['clickhouse.plan.unexplained_us']).toBeGreaterThan(900_000);
  expect(plan.attributes).not.toHaveProperty(['clickhouse.plan.costliest_step']);
});
