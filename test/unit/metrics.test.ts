import { describe, expect, test } from 'vitest';
import { Timeline } from '../../src/api/page/timeline.js';
import { advance, toDelta } from '../../src/metrics/delta.js';
import { parsePrometheusText } from '../../src/metrics/prometheus-text.js';
import { MULTIPLE_TABLES, realTable } from '../../src/metrics/real-table.js';
import { CappedSeries } from '../../src/metrics/series.js';
import { noteCounterStarts } from '../../src/metrics/server-counters.js';

const HOUR = 3600e6;

describe('capped series', () => {
  function capped(limit: number, baselined = true) {
    const series = new CappedSeries({}, ['table'], limit, () => 0, { reportedUs: 0, baselined });
    const add = (table: string, hour: number) => series.at([table], hour * HOUR).value++;
    const report = (hour: number) =>
      Object.fromEntries(
        series
          .report(hour * HOUR, (value) => value)
          .map(({ attributes, value }) => [attributes.table ?? 'rest', value]),
      );
    return { add, report };
  }

  test('labels past the cap share one series, which ends with the others after an idle day', () => {
    const { add, report } = capped(2);
    for (const table of ['a', 'b', 'c', 'd', 'a']) add(table, 1);
    expect(report(1)).toEqual({ a: 2, b: 1, rest: 2 });
    add('a', 20);
    report(26);
    expect(report(27)).toEqual({ a: 3 });
  });

  test('an idle series makes room, but not before its last value was reported', () => {
    const { add, report } = capped(2);
    for (const table of ['a', 'b']) add(table, 1);
    add('c', 3);
    expect(report(3)).toEqual({ a: 1, b: 1, rest: 1 });
    add('b', 3);
    add('c', 3);
    expect(report(3)).toEqual({ b: 2, c: 1, rest: 1 });
    add('a', 5);
    expect(report(5)).toEqual({ a: 1 });
  });

  test("a backfill's long-gone tables leave room for today's", () => {
    const { add, report } = capped(500, false);
    for (let i = 0; i < 500; i++) add(`staging_${i}`, 1);
    add('busy', 145);
    expect(report(145)).toEqual({ busy: 1 });
  });
});

test('a counter that appears starts at the last report, unless a new pattern or a restart brought it', () => {
  const read = (...names: string[]) => ({ events: new Map(names.map((name) => [name, 1])) });
  const options = { include: 'a|b', serverStartUs: 1, lastReportUs: 50 };
  const first = noteCounterStarts(undefined, read('a'), options);
  const afterFailure = noteCounterStarts(first, {}, options);
  const startsWith = (changes: object) =>
    noteCounterStarts(afterFailure, read('a', 'b'), { ...options, ...changes }).byName;
  expect(startsWith({})).toEqual({ a: 1, b: 50 });
  expect(startsWith({ include: '.' })).toEqual({ a: 1, b: 1 });
  expect(startsWith({ serverStartUs: 40 })).toEqual({ a: 40, b: 40 });
});

test.each([
  [['`a.b`.`c\\`d`'], [], { database: 'a.b', table: 'c`d' }],
  [['`a.b`.t', '`a.b`.view'], ['a.b.t'], { database: 'a.b', table: 't' }],
  [['d.dist', 'd.view'], [], { database: 'd', table: 'dist' }],
  [['d.dictionary', 'd.t'], [], { database: 'd', table: 't' }],
  [['d.merge'], ['d.t', 'd.u'], MULTIPLE_TABLES],
  [['d.memory', 'd.t'], ['d.t'], MULTIPLE_TABLES],
  [['d.dropped', 'd.t'], [], MULTIPLE_TABLES],
  [['_temporary_and_external_tables.`_tmp_1`', 'd.t'], ['d.t'], { database: 'd', table: 't' }],
  [[], [], undefined],
])('a SELECT that names %j and reads %j', (tables, readTables, expected) => {
  const engines = { view: 'View', dist: 'Distributed', dictionary: 'Dictionary', merge: 'Merge', t: 'MergeTree' };
  const factsOf = (name: string) => ({ engine: engines[name.split('.').at(-1)!] ?? '', target: '' });
  expect(realTable({ tables, readTables, views: [], kind: 'Select' }, factsOf)).toEqual(expected);
});

test("the page's chart puts late sums at the time of their reading", () => {
  const timeline = new Timeline(30_000);
  const metric = (name: string, second: number, value: number): any => ({
    name,
    points: [{ attributes: { 'clickhouse.activity': 'merge' }, timeUs: second * 1e6, value }],
  });
  const cpuBySnapshot = { 0: [0, 0], 60: [30, 30], 120: [90, 60] };
  for (const second of [0, 30, 60, 90, 120]) {
    const [readAt, value] = cpuBySnapshot[second] ?? [];
    const sums = readAt === undefined ? [] : [metric('clickhouse.cpu.time', readAt, value)];
    const metrics = [...sums, metric('clickhouse.memory.usage', second, second)];
    timeline.add({ node: '', resource: {}, timeUs: second * 1e6, metrics });
  }
  expect(timeline.charts()).toMatchObject({
    times: [30, 60, 90],
    cpu: { merge: [1, 0.5, 0.5] },
    memory: { merge: [30, 60, 90] },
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
