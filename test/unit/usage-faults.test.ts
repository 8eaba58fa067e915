import { expect, test } from 'vitest';
import { clockStepSince } from '../../src/clickhouse/node.js';
import { newSums, UsageAggregator } from '../../src/metrics/usage-aggregator.js';

const START = 1_800_000_000e6;
const TABLE = { database: 'shop', table: 'orders' };
const LABELS = { idHash: 7, user: 'ann', userFrom: 0, database: 'shop', kind: 'Select', textStart: '' };
const NO_DISK = { diskRead: 0, diskWrite: 0 };

const rowOf = (more: object) => ({
  ...LABELS,
  ...NO_DISK,
  startUs: START,
  durationMs: 5,
  cpuUs: 1000,
  request: true,
  nested: false,
  errorName: '',
  used: '',
  ...more,
});

function setUp(maxSeries = 10) {
  const aggregator = new UsageAggregator(newSums(START, START), maxSeries);
  const pointsOf = (name: string): any[] =>
    aggregator.report(START + 200e6).find((metric) => metric.name === name)!.points;
  const seeRunning = (timeUs: number, elapsed: number) =>
    aggregator.observe({
      timeUs: aggregator.intervalTo(timeUs).toUs,
      queries: [{ ...LABELS, ...NO_DISK, startUs: timeUs - elapsed * 1e6, cpuUs: elapsed * 1e6 }],
      jobs: [],
      listed: [],
      total: { counters: undefined, cgroup: [] },
    });
  return { aggregator, pointsOf, seeRunning };
}

test.each([3, -3, 600, -600])("a running query's CPU is booked once when the server's clock is set by %d s", (step) => {
  const { aggregator, pointsOf, seeRunning } = setUp();
  seeRunning(START + 30e6, 30);
  aggregator.followClock(step * 1e6);
  seeRunning(START + (60 + step) * 1e6, 60);
  aggregator.addQuery(rowOf({ durationMs: 70_000, cpuUs: 70e6 }), TABLE, START + (70 + step) * 1e6);
  expect(pointsOf('clickhouse.query.cpu.time').map(({ value }) => value)).toEqual([70]);
});

test.each([1, -1, 40])('and when its logged start is %d s from the one that was seen', (skew) => {
  const { aggregator, pointsOf, seeRunning } = setUp();
  seeRunning(START + 60e6, 60);
  aggregator.addQuery(rowOf({ startUs: START + skew * 1e6, durationMs: 70_000, cpuUs: 70e6 }), TABLE, START + 70e6);
  expect(pointsOf('clickhouse.query.cpu.time').map(({ value }) => value)).toEqual([70]);
});

test('a clock that is set is told from a restart', () => {
  const before = { startedAt: 1000, clockOffset: 500 };
  expect(clockStepSince(before, { startedAt: 4600.4, clockOffset: 4100 })).toBe(3600);
  expect(clockStepSince(before, { startedAt: 4600, clockOffset: 500 })).toBeUndefined();
  // The agent has moved to a machine with another uptime.
  expect(clockStepSince(before, { startedAt: 1000, clockOffset: 77 })).toBe(0);
});

test('a counter that no machine could have produced is left out and counted, and the rest of its row stays', () => {
  const { aggregator, pointsOf } = setUp();
  aggregator.addQuery(rowOf({ cpuUs: 2 ** 64 }), TABLE, START + 1e6);
  aggregator.addQuery(rowOf({ diskRead: 2 ** 63, durationMs: 2 ** 64 / 1e6 }), TABLE, START + 1e6);
  aggregator.addBackgroundView({ target: 'shop.orders', cpuUs: 1e15, durationMs: 3 }, START + 1e6);
  aggregator.addPart(
    { ...TABLE, ...NO_DISK, event: 2, part: 'p', durationMs: 9, cpuUs: 1e14, fileRead: 0, fileWrite: 0 },
    START + 1e6,
  );
  expect(aggregator.takeProblems()).toEqual({ impossible: 5, overflowed: 0 });
  expect(pointsOf('clickhouse.table.cpu.time').map(({ value }) => value)).toEqual([0.001]);
  expect(pointsOf('clickhouse.query.duration')[0].value).toMatchObject({ sum: 0.005 });
});

test('past the cap on series, a failure keeps its type', () => {
  const { aggregator, pointsOf } = setUp(2);
  for (let i = 0; i < 20; i++)
    aggregator.addQuery(rowOf({ user: `u${i}`, errorName: i < 10 ? '' : 'TIMEOUT_EXCEEDED' }), undefined, START + 1e6);
  const overflow = pointsOf('clickhouse.query.duration').slice(2);
  expect(overflow.map(({ attributes, value }) => [attributes, value.counts[1]])).toEqual([
    [{ 'otel.metric.overflow': true }, 8],
    [{ 'otel.metric.overflow': true, 'error.type': 'TIMEOUT_EXCEEDED' }, 10],
  ]);
  expect(aggregator.takeProblems().overflowed).toBeGreaterThan(0);
});
