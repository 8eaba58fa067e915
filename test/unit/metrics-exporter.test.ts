import { pino } from 'pino';
import { describe, expect, onTestFinished, test } from 'vitest';
import type { Outcome } from '../../src/destinations/destination.js';
import { RetrySender } from '../../src/export/retry-sender.js';
import { Monitor } from '../../src/internal-events/monitor.js';
import { CloudScraper } from '../../src/metrics/cloud-scraper.js';
import { MetricsExporter } from '../../src/metrics/metrics-exporter.js';
import type { Metric, Temporality } from '../../src/signals/records.js';
import { State } from '../../src/state/state.js';
import { readRelease } from '../releases/releases.js';

const S = 1e6;

function newRuntime() {
  const state = State.scratch();
  onTestFinished(() => state.close());
  return { state, monitor: new Monitor(pino({ enabled: false })), stopping: new AbortController().signal, once: false };
}

/** A series that started at a second and has a value, which for a histogram is its count. */
function series(kind: 'sum' | 'histogram', label: string, start: number, second: number, count: number): Metric {
  const value = kind === 'sum' ? count : { bounds: [], counts: [count], sum: count };
  const point = { attributes: { label }, startUs: start * S, timeUs: second * S, value };
  return { name: kind, unit: '', description: '', kind, points: [point] } as Metric;
}

function backend(temporality: Temporality) {
  const runtime = newRuntime();
  const self = {
    runtime,
    /** Each point that was offered, as `name label second value`. */
    offered: [] as string[],
    answer: (_records: Metric[]): Outcome => ({ kind: 'accepted' }),
    /** Each snapshot goes through a new exporter, as after a restart. */
    publish(second: number, ...metrics: Metric[]) {
      const sender = new RetrySender(destination, runtime);
      const exporter = new MetricsExporter(sender, 'test', 'metrics', runtime);
      return exporter.publish([{ node: 'node', resource: {}, timeUs: second * S, metrics }]);
    },
  };
  const send = async ({ records }: any) => {
    for (const { name, points } of records) {
      for (const { attributes, timeUs, value } of points)
        self.offered.push(`${name} ${attributes.label} ${Math.round(timeUs / S)} ${value.counts?.[0] ?? value}`);
    }
    return self.answer(records);
  };
  const destination = { name: 'backend', signals: ['metrics'] as const, temporality, send, close: async () => {} };
  return self;
}

describe('cumulative', () => {
  test('a new series gets a zero first, and history does not', async () => {
    const { publish, offered } = backend('cumulative');
    await publish(100, series('sum', 'old', 0, 100, 500));
    await publish(130, series('sum', 'old', 0, 130, 501), series('histogram', 'new', 100, 130, 20));
    await publish(160, series('histogram', 'new', 100, 160, 20));
    expect(offered).toEqual([
      'sum old 100 500',
      'histogram new 100 0',
      'sum old 130 501',
      'histogram new 130 20',
      'histogram new 160 20',
    ]);
  });

  test('the zero outlasts an outage', async () => {
    const to = backend('cumulative');
    await to.publish(100, series('sum', 'old', 0, 100, 1));
    const accept = to.answer;
    to.answer = () => ({ kind: 'hold', message: 'no' });
    expect(await to.publish(130, series('sum', 'new', 100, 130, 5))).toBe(false);
    to.answer = accept;
    await to.publish(160, series('sum', 'new', 100, 160, 6));
    expect(to.offered.slice(-2)).toEqual(['sum new 100 0', 'sum new 160 6']);
  });

  test('no zero is sent that would put the next request out of order', async () => {
    const { publish, offered } = backend('cumulative');
    await publish(100);
    await publish(130, series('sum', 'split', 0, 100, 9), series('sum', 'restarted', 110, 130, 5));
    expect(offered).toEqual(['sum split 100 9', 'sum restarted 130 5']);
  });

  test('a refused zero costs no other point', async () => {
    const to = backend('cumulative');
    await to.publish(100);
    to.answer = ([{ points }]) =>
      points[0].value ? { kind: 'accepted' } : { kind: 'refused', message: 'out of order' };
    expect(await to.publish(130, series('sum', 'new', 100, 130, 5))).toBe(true);
    expect(to.runtime.monitor.problems()).toEqual([]);
  });
});

describe('delta', () => {
  const both = (second: number, count: number) =>
    (['sum', 'histogram'] as const).map((kind) => series(kind, 'a', 0, second, count));

  test('history is not sent, even when it comes late; a new series is sent whole', async () => {
    const { publish, offered } = backend('delta');
    await publish(70);
    await publish(100, ...both(100, 500));
    await publish(130, ...both(130, 503), series('histogram', 'new', 100, 130, 20));
    expect(offered).toEqual(['sum a 130 3', 'histogram a 130 3', 'histogram new 130 20']);
  });

  test('a new series whose points trail their snapshot is sent whole', async () => {
    const { publish, offered } = backend('delta');
    await publish(100, series('sum', 'counters', 0, 70, 500));
    await publish(130, series('sum', 'cgroup', 70, 100, 4));
    expect(offered).toEqual(['sum cgroup 100 4']);
  });

  test.each<[Outcome, number]>([
    [{ kind: 'retry', message: 'no answer' }, 1],
    [{ kind: 'retry', message: 'refused to connect', notStored: true }, 4],
    [{ kind: 'hold', message: '401' }, 4],
    [{ kind: 'refused', message: '400' }, 4],
  ])('after %j the next distribution counts %d', async (outcome, next) => {
    const to = backend('delta');
    await to.publish(100, ...both(100, 500));
    const accept = to.answer;
    to.answer = (records) => (records[0].kind === 'histogram' ? outcome : accept(records));
    expect(await to.publish(130, ...both(130, 503))).toBe(false);
    to.answer = accept;
    expect(await to.publish(160, ...both(160, 504))).toBe(true);
    expect(to.offered).toEqual(['sum a 130 3', 'histogram a 130 3', 'sum a 160 1', `histogram a 160 ${next}`]);
  });

  test('in an outage sums are sent again as they were, and distributions wait', async () => {
    const to = backend('delta');
    await to.publish(100, ...both(100, 500));
    const accept = to.answer;
    to.answer = () => ({ kind: 'retry', message: 'no answer', retryAfterMs: 60_000 });
    await to.publish(130, ...both(130, 503));
    to.answer = accept;
    await to.publish(160, ...both(160, 504));
    expect(to.offered).toEqual(['sum a 130 3', 'sum a 130 3', 'sum a 160 1', 'histogram a 160 4']);
  });

  test('the baseline of release 0.1.0 is carried on, with the request that it left unanswered', async () => {
    const old = JSON.parse(/'delta metrics backend', '(.*)'\);/.exec(readRelease('0.1.0', 'state.sql'))![1]);
    const to = backend('delta');
    to.runtime.state.saveNote({ source: 'test', node: 'node', name: 'delta metrics backend' }, old);
    const second = Math.ceil(old.unanswered.timeUs / S) + 30;
    const unchanged = old.unanswered.metrics.map((metric) => ({
      ...metric,
      points: metric.points.map((point) => ({ ...point, timeUs: second * S })),
    }));
    const sent: Metric[] = [];
    to.answer = (records) => (sent.push(...records), { kind: 'accepted' });
    await to.publish(second, ...unchanged);

    const valuesOf = (metrics: Metric[], name: string) =>
      metrics.filter((metric) => metric.name === name).flatMap(({ points }) => points.map(({ value }) => value));
    const acknowledged = Object.entries<any>(old.series).find(([key]) => key.startsWith('clickhouse.cpu.total'))![1];
    const [total] = valuesOf(unchanged, 'clickhouse.cpu.total') as number[];
    expect(valuesOf(sent, 'clickhouse.cpu.total')).toEqual([total - acknowledged.value, 0]);
    expect(valuesOf(sent, 'clickhouse.query.duration')).toMatchObject([{ counts: expect.arrayContaining([2]) }]);
  });
});

test("Cloud's metrics are its reduced set and what `metrics.include` matches, at one request a scrape", async () => {
  const reduced = ['ClickHouse_ServiceInfo', 'ClickHouseProfileEvents_Query'];
  const all = [...reduced, 'ClickHouseProfileEvents_S3GetObject', 'ClickHouseMetrics_DiskS3', 'ClickHouseMetrics_Read'];
  const requests: boolean[] = [];
  const prometheus = async (filtered: boolean) => {
    requests.push(filtered);
    return (filtered ? reduced : all).map((name) => `${name}{hostname="a"} 1\n`).join('');
  };
  const config = { metrics: { include: '(?i)events_\\Qs3\\E[[:alpha:]]+$' }, cloud: { service_id: 'one' } };
  const source: any = { name: 'test', config, resourceOf: () => ({}) };
  const published: string[][] = [];
  const scraper = new CloudScraper(
    source,
    { prometheus } as any,
    async ([{ metrics }]) => published.push(metrics.map(({ name }) => name)) > 0,
    newRuntime(),
  );
  await scraper.poll();
  await scraper.poll();
  expect(published).toEqual([all.slice(0, 3), all.slice(0, 3)]);
  expect(requests).toEqual([false, true, false]);
});
