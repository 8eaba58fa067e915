import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { advance, toDelta } from '../../src/metrics/delta.js';
import { parsePrometheusText } from '../../src/metrics/prometheus-text.js';
import { newSums, UsageAggregator } from '../../src/metrics/usage-aggregator.js';

const S = 1e6;
const cpu = (seconds: number) => ({ cpuUs: seconds * S, diskRead: 0, diskWrite: 0 });
const query = (more = {}) => ({
  ...cpu(1),
  idHash: 1,
  startUs: S,
  durationMs: 1000,
  request: true,
  user: 'ann',
  database: 'shop',
  kind: 'Select',
  errorName: '',
  table: 'shop.orders',
  ...more,
});
const merge = (seconds: number, durationSeconds: number) => ({
  ...cpu(seconds),
  event: 2,
  durationMs: durationSeconds * 1000,
  database: 'shop',
  table: 'orders',
});

function values(book: UsageAggregator, name: string, label: string): Record<string, any> {
  const { points } = book.report(0, 'test').find((metric) => metric.name === name)!;
  return Object.fromEntries(points.map(({ attributes, value }) => [attributes[label], value]));
}

const split = (book: UsageAggregator) =>
  values(book, 'clickhouse.cpu.time', 'clickhouse.activity') as Record<string, number>;

describe('the CPU split', () => {
  test('a long query shows while it runs, and is not counted again when it ends', () => {
    const book = new UsageAggregator(newSums(0, 0), 10);
    book.observe({ timeUs: 30 * S, running: [query(cpu(20))], oldestMergeUs: Infinity, totalGrowth: cpu(25) });
    expect(split(book).query).toBe(20);
    book.addQuery(query({ ...cpu(35), startUs: 1.2 * S }), 50 * S);
    book.observe({ timeUs: 60 * S, running: [], oldestMergeUs: Infinity, totalGrowth: cpu(20) });
    book.settle(60 * S);
    expect(split(book)).toEqual({ query: 35, merge: 0, mutation: 0, replication: 0, other: 10 });
    expect(values(book, 'clickhouse.query.cpu.time', 'clickhouse.user')).toEqual({ ann: 35 });
  });

  test('a long merge is never taken for other, and OPTIMIZE does not count it again', () => {
    const book = new UsageAggregator(newSums(0, 0), 10);
    for (const second of [30, 60, 90]) {
      book.observe({
        timeUs: second * S,
        running: [query({ ...cpu(second), kind: 'Optimize' })],
        oldestMergeUs: S,
        totalGrowth: cpu(31),
      });
      book.settle(second * S);
      expect(split(book).other).toBe(0);
    }
    book.addPart(merge(99, 99), 100 * S);
    book.addQuery(query({ ...cpu(99), kind: 'Optimize' }), 100 * S);
    book.observe({ timeUs: 120 * S, running: [], oldestMergeUs: Infinity, totalGrowth: cpu(10) });
    book.settle(120 * S);
    expect(split(book)).toEqual({ query: 0, merge: 99, mutation: 0, replication: 0, other: 4 });
  });

  test('no sum goes down or passes the truth, and the five add up once all is reported', () => {
    const job = fc.record({
      isMerge: fc.boolean(),
      start: fc.nat(200),
      seconds: fc.integer({ min: 1, max: 100 }),
      flush: fc.nat(9),
    });
    fc.assert(
      fc.property(fc.array(job, { maxLength: 20 }), fc.integer({ min: 1, max: 30 }), (jobs, interval) => {
        // Each job uses one core, and so does the rest of the server.
        const doneBy = (time: number, { start, seconds }) => Math.max(0, Math.min(seconds, time - start));
        const totalAt = (time: number) => time + jobs.reduce((sum, each) => sum + doneBy(time, each), 0);
        const asQuery = (i: number, used: number) => query({ ...cpu(used), idHash: i, startUs: jobs[i].start * S });
        let book = new UsageAggregator(newSums(0, 0), 10);
        let last = split(book);
        let time = interval;
        for (; time < 400; time += interval) {
          const running = [...jobs.entries()].filter(
            ([, { start, seconds }]) => start < time && time < start + seconds,
          );
          book.observe({
            timeUs: time * S,
            running: running.filter(([, { isMerge }]) => !isMerge).map(([i, each]) => asQuery(i, doneBy(time, each))),
            oldestMergeUs: Math.min(...running.filter(([, { isMerge }]) => isMerge).map(([, { start }]) => start * S)),
            totalGrowth: cpu(totalAt(time) - totalAt(time - interval)),
          });
          jobs.forEach(({ isMerge, start, seconds, flush }, i) => {
            if (start + seconds + flush > time || start + seconds + flush <= time - interval) return;
            if (isMerge) book.addPart(merge(seconds, seconds), (start + seconds) * S);
            else book.addQuery(asQuery(i, seconds), (start + seconds) * S);
          });
          book.settle((time - 10) * S);
          book = new UsageAggregator(JSON.parse(JSON.stringify(book.sums)), 10);
          const now = split(book);
          for (const activity in last) expect(now[activity]).toBeGreaterThanOrEqual(last[activity]);
          expect(now.other).toBeLessThanOrEqual(time);
          last = now;
        }
        time -= interval;
        book.settle(time * S);
        expect(split(book).other).toBe(time);
        expect(Object.values(split(book)).reduce((a, b) => a + b)).toBe(totalAt(time));
      }),
      { seed: 3, numRuns: 100 },
    );
  });

  test('series past the cap go to one overflow series, and shards are no requests', () => {
    const book = new UsageAggregator(newSums(0, 0), 2);
    for (const user of ['a', 'b', 'c', 'd', 'a']) book.addQuery(query({ user, request: user !== 'b' }), 2 * S);
    expect(values(book, 'clickhouse.query.cpu.time', 'clickhouse.user')).toEqual({ a: 2, b: 1, undefined: 2 });
    expect(values(book, 'clickhouse.query.cpu.time', 'otel.metric.overflow').true).toBe(2);
    const durations = values(book, 'clickhouse.query.duration', 'clickhouse.user');
    expect(Object.keys(durations)).toEqual(['a', 'c', 'undefined']);
    expect(durations.a.counts[durations.a.bounds.indexOf(1)]).toBe(2);
  });
});

test('deltas follow resets, and an old counter starts from its first point', () => {
  const baseline = { sinceUs: 50, series: {} };
  const deltas = [
    [10, 100, 500],
    [10, 200, 530],
    [250, 300, 540],
    [250, 400, 7],
  ].map(([startUs, timeUs, value]) => {
    const metric = {
      name: 'n',
      unit: '',
      description: '',
      kind: 'sum' as const,
      points: [{ attributes: {}, startUs, timeUs, value }],
    };
    const { points } = toDelta(metric, baseline);
    advance(baseline, [metric]);
    return points.map((point) => [point.startUs, point.value]);
  });
  expect(deltas).toEqual([[], [[100, 30]], [[250, 540]], [[300, 7]]]);
});

test("Prometheus's text format", () => {
  const text =
    '# HELP a_total Things.\r\n# TYPE a_total counter\na_total{x="1 } \\"q\\"",y="b"} 1e3 1700000000\nb NaN\n\nc 2';
  expect(parsePrometheusText(text)).toEqual([
    { name: 'a_total', labels: { x: '1 } "q"', y: 'b' }, value: 1000, counter: true, help: 'Things.' },
    { name: 'c', labels: {}, value: 2, counter: false, help: '' },
  ]);
});
