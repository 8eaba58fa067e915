import { cpus } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { otlpTo, sourceOf } from '../support/agent.js';
import { startPrometheus } from '../support/backends.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { logged, newAgent, ownServers } from '../support/scene.js';
import { eventually } from '../support/wait.js';

test('in Prometheus history is no step, new failures are an increase, and long-gone tables make room', async () => {
  const [[server], prometheus] = await Promise.all([ownServers({}), startPrometheus()]);
  onTestFinished(() => prometheus.stop());
  await plantQueries(server, 'staging', {
    at: secondsAgo(6 * 86_400),
    rows: 500,
    set: { tables: "[concat('shop.staging_', toString(number))]" },
  });
  const agent = newAgent({
    sources: [sourceOf(server.url, { backfill: '7d', metrics: { interval: '1s', structure_interval: '1h' } })],
    destinations: [otlpTo(prometheus.endpoint, { signals: ['metrics'] })],
  });
  const valueOf = async (query: string) => (await prometheus.query(query))[0]?.value;
  const pointsOf = (name: string) => valueOf(`min(count_over_time(${name}[5m]))`);
  const first = agent.start('run');
  await eventually(async () => (await pointsOf('clickhouse_cpu_time_seconds_total')) >= 3);
  await first.stop();

  const second = agent.start('run');
  await server.quietly('CREATE TABLE busy ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n');
  for (let i = 0; i < 20; i++) await server.sql('SELECT throwIf(n) FROM busy').catch(() => {});
  const failures = 'clickhouse_query_duration_seconds_count{error_type!=""}';
  await eventually(async () => (await valueOf(failures)) === 20);
  expect(await valueOf(`increase(${failures}[5m])`)).toBeGreaterThanOrEqual(20);
  expect(await valueOf('clickhouse_table_cpu_time_seconds_total{clickhouse_table="busy"}')).toBeGreaterThan(0);
  expect(await pointsOf('clickhouse_disk_free_bytes')).toBeGreaterThan(3);
  await second.stop();

  const cores = 'sum(irate(clickhouse_cpu_time_seconds_total[5m]))';
  expect(await valueOf(`max_over_time(${cores}[2m:200ms])`)).toBeLessThan(cpus().length);
  expect(await valueOf(`min_over_time(${cores}[2m:200ms])`)).toBeGreaterThan(0);
  expect(logged(first.stderr + second.stderr, /refused|rejected/)).toEqual([]);
});
