import { pino } from 'pino';
import { describe, expect, test } from 'vitest';
import { Monitor } from '../../src/internal-events/monitor.js';
import { Endpoints } from '../../src/api/endpoints.js';
import { Rankings } from '../../src/api/page/rankings.js';
import { Timeline } from '../../src/api/page/timeline.js';
import { NodeTracker } from '../../src/source/node-tracker.js';
import { load, sourceWith } from '../support/config.js';
import { samplesOf } from '../support/observe.js';

const MINUTE_MS = 60_000;

/** An agent whose node `a` answers and whose other nodes are as in `missing`. Nothing listens or connects. */
function observed({ http = '{}', timeout = '10s', stalledMs = 0, polled = true, missing = {} }) {
  const destinations = `destinations: [{name: out, type: otlp, endpoint: 'http://127.0.0.1:1', timeout: ${timeout}}]`;
  const { config } = load(`${sourceWith()}http: ${http}\n${destinations}`);
  const monitor = new Monitor(pino({ enabled: false }));
  const known = new Map(Object.entries({ a: {}, ...missing }));
  const source: any = { name: 'main', nodes: [{ id: 'a' }] };
  const streamOf = (node: string) => ({ source: 'main', node, table: 'query_log', destination: 'out' });
  const agent: any = {
    trackers: [new NodeTracker(source, { notes: () => known } as any, monitor, () => {})],
    status: () => [...known.keys()].map((node) => ({ ...streamOf(node), lag_seconds: 900, set_aside: 0 })),
    coverage: () => [],
    stalledMs: () => stalledMs,
    hasPolled: () => polled,
  };
  const endpoints = new Endpoints(config.http!, config.sources);
  const get = async (path: string, host = 'localhost') =>
    endpoints.answer({ path, host, query: new URLSearchParams() }, { config, monitor, agent });
  const by = async (metric: string, label: string) => {
    const samples = samplesOf(String((await get('/metrics')).body)).filter(({ name }) => name === metric);
    return Object.fromEntries(samples.map(({ labels, value }) => [labels[label], value]));
  };
  return { monitor, endpoints, get, by };
}

describe('endpoints', () => {
  test.each([
    [{ stalledMs: 9 * MINUTE_MS }, 200],
    [{ stalledMs: 11 * MINUTE_MS }, 503],
    [{ stalledMs: 11 * MINUTE_MS, missing: { b: {} } }, 200],
    [{ stalledMs: 11 * MINUTE_MS, timeout: '5m' }, 200],
    [{ stalledMs: 9999 * MINUTE_MS, timeout: '0' }, 200],
  ])('/healthz with %j is %i', async (options, status) => {
    expect((await observed(options).get('/healthz')).status).toBe(status);
  });

  test('/readyz waits for the first poll, or for the first rows of a backlog', async () => {
    const { get, monitor } = observed({ polled: false });
    expect(await get('/readyz')).toMatchObject({ status: 503, body: 'not shipping\nstarting\n' });
    monitor.count('rows_sent', { source: 'main' });
    expect((await get('/readyz')).status).toBe(200);
  });

  test('a node that is down has lag, one that is gone has none, and neither fails /readyz', async () => {
    const now = Date.now();
    const { get, by, monitor } = observed({
      missing: {
        down: { missingSince: now },
        left: { missingSince: now, left: true },
        old: { missingSince: now - 25 * 60 * MINUTE_MS },
      },
    });
    monitor.fail({ source: 'main', node: '(unknown)' }, 'only 1 of 3 replicas answer');
    expect(await by('chtail_node_up', 'node')).toEqual({ a: 1, down: 0, '(unknown)': 0 });
    expect(await by('chtail_lag_seconds', 'node')).toEqual({ a: 900, down: 900 });
    expect((await get('/readyz')).status).toBe(200);
  });

  test('a destination is down for refused metrics, and not for a table that cannot be read', async () => {
    const { by, monitor } = observed({});
    monitor.fail({ source: 'main', destination: 'out', node: 'a', table: 'query_log' }, 'not granted');
    expect(await by('chtail_destination_up', 'destination')).toEqual({ out: 1 });
    monitor.fail({ source: 'main', destination: 'out', table: 'metrics' }, 'refused');
    expect(await by('chtail_destination_up', 'destination')).toEqual({ out: 0 });
  });

  test.each([
    ['{}', 'localhost:9464', 200],
    ['{listen: "[::1]:9464"}', '[::1]:9464', 200],
    ['{}', 'example.test', 403],
    ['{status_page: true}', 'example.test', 403],
    ['{listen: ":9464"}', 'localhost', 404],
    ['{listen: "[::]:9464"}', 'localhost', 404],
    ['{listen: ":9464", status_page: true}', 'example.test', 200],
  ])(
    'with http: %s and Host %s the page is %i, and only then does /readyz give details',
    async (http, host, status) => {
      const { get, monitor, endpoints } = observed({ http });
      monitor.fail({ source: 'main' }, 'the cause');
      for (const path of ['/', '/uplot.js', '/api/status']) expect((await get(path, host)).status).toBe(status);
      expect((await get('/readyz', host)).body.includes('the cause')).toBe(status === 200);
      expect((await get('/metrics', host)).status).toBe(200);
      expect(endpoints.onMetrics === undefined).toBe(status === 404);
    },
  );
});

const DAY = 86_400;

/** `points` are [attributes, value] by metric, of sums that began at the second `start`. */
function snapshot(second: number, points: Record<string, [object, number][]>, start = 0): any {
  const metrics = Object.entries(points).map(([name, values]) => ({
    name,
    points: values.map(([attributes, value]) => ({ attributes, value, startUs: start * 1e6, timeUs: second * 1e6 })),
  }));
  return { timeUs: second * 1e6, metrics };
}

describe('timeline', () => {
  const merge = { 'clickhouse.activity': 'merge' };
  const cpuAt = (second: number, value: number) => snapshot(second, { 'clickhouse.cpu.time': [[merge, value]] });

  test('turns sums into rates, and keeps a bounded last hour', () => {
    const timeline = new Timeline(1000);
    for (let second = 0; second <= 2 * 3600; second += 2) {
      timeline.add(
        snapshot(second, {
          'clickhouse.cpu.time': [[merge, second / 2]],
          'clickhouse.memory.usage': [[merge, 7]],
          'clickhouse.disk.io': [[{ ...merge, 'disk.io.direction': 'write' }, 100 * second]],
        }),
      );
    }
    const { times, ...charts } = timeline.charts();
    const all = (value: number) => ({ merge: times.map(() => value) });
    expect(charts).toEqual({ cpu: all(0.5), memory: all(7), read: {}, write: all(100) });
    expect(times.length).toBeLessThanOrEqual(121);
    expect((times.at(-1)! - times[0]!) / 60).toBeCloseTo(59.5, 0);
    expect((timeline as any).samples.length).toBeLessThanOrEqual(720);
  });

  test('shows an outage as unknown, and drops what a clock set back has undone', () => {
    const timeline = new Timeline(30_000);
    for (const second of [0, 30, 900, 930, 960, 940]) timeline.add(cpuAt(second, second));
    expect(timeline.charts()).toMatchObject({ times: [30, 900, 930, 940], cpu: { merge: [1, null, 1, 1] } });
  });
});

describe('rankings', () => {
  const usersAt = (second: number, start: number, cpu: Record<string, number>) =>
    snapshot(
      second,
      { 'clickhouse.query.cpu.time': Object.entries(cpu).map(([user, value]) => [{ 'clickhouse.user': user }, value]) },
      start,
    );

  test('count the last hour, not the sums that outlived a restart', () => {
    const rankings = new Rankings();
    for (let second = 0; second <= 3 * 3600; second += 30)
      rankings.add(
        usersAt(DAY + second, 0, { earlier: 5000 + Math.min(second, 3600), steady: second, light: second / 10 }),
      );
    expect(rankings.costliest()).toMatchObject({
      since: DAY + 2 * 3600,
      users: [
        { name: 'steady', cpu: 3600 },
        { name: 'light', cpu: 360 },
      ],
    });
  });

  test('include the backfill on a first run', () => {
    const rankings = new Rankings();
    rankings.add(usersAt(DAY, DAY - 3600, { alice: 12 }));
    expect(rankings.costliest()).toMatchObject({ since: DAY - 3600, users: [{ name: 'alice', cpu: 12 }] });
  });
});
