import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CGROUP_SOURCE } from '../../src/metrics/split.js';
import { openUsage } from '../../src/metrics/stored-usage.js';
import { newSums, UsageAggregator } from '../../src/metrics/usage-aggregator.js';
import { readRelease } from '../releases/releases.js';

const S = 1e6;
const ACTIVITIES = ['query', 'merge', 'mutation', 'replication', 'other'];
const IDLE_CORES = 0.02;
const FLUSH_SECONDS = 7;
const cpu = (seconds: number) => ({ cpuUs: seconds * S, diskRead: 0, diskWrite: 0 });

interface Job {
  kind: 'query' | 'merge' | 'mutation' | 'optimize';
  start: number;
  seconds: number;
  cores?: number;
}

interface Scene {
  jobs: Job[];
  interval?: number;
  /** Whether part_log has CPU, as it does from 25.7 on. */
  measured?: boolean;
  /** The cgroup's cores at a time, given the server's. */
  cgroup?: (cores: number, second: number) => number | undefined;
  machineCores?: number;
  /** How long after its work an OPTIMIZE's row is stamped. */
  stampSkew?: number;
}

const activityOf = ({ kind }: Job) => (kind === 'optimize' ? 'merge' : kind);
const usedBy = (job: Job, time: number) => (job.cores ?? 1) * Math.max(0, Math.min(job.seconds, time - job.start));

function valuesIn(metrics: any[], name: string, label = 'clickhouse.activity'): Record<string, number> {
  const points = metrics.find((metric) => metric.name === name)?.points ?? [];
  return Object.fromEntries(points.map(({ attributes, value }) => [attributes[label], value]));
}

/** Plays a server's work to an aggregator, which is stored and opened again after every poll. */
function play({ jobs, interval = 10, measured = true, cgroup, machineCores, stampSkew = 0 }: Scene) {
  const truth = (time: number, activity?: string) =>
    jobs.reduce(
      (sum, job) => sum + ((activity ?? activityOf(job)) === activityOf(job) ? usedBy(job, time) : 0),
      activity ? 0 : IDLE_CORES * time,
    );
  const counters = (time: number) =>
    jobs.reduce(
      (sum, job) => sum + (job.kind === 'optimize' && job.start + job.seconds <= time ? usedBy(job, time) : 0),
      truth(time),
    );
  const query = (i: number, seconds: number) => ({
    ...cpu(seconds),
    idHash: i,
    startUs: jobs[i].start * S,
    user: 'ann',
    userFrom: 0,
    textStart: '',
    database: 'shop',
    kind: jobs[i].kind === 'query' ? 'Select' : 'Optimize',
  });
  const part = (i: number) => ({ database: 'shop', table: 'orders', part: `all_${i}` });

  let aggregator = new UsageAggregator(newSums(0, 0), 10);
  const reports: { time: number; metrics: any[]; split: Record<string, number>; source: string }[] = [];
  for (let time = interval; time <= 600; time += interval) {
    const span = { fromUs: (time - interval) * S, toUs: time * S };
    const running = [...jobs.entries()].filter(([, job]) => job.start < time && time < job.start + job.seconds);
    const cgroupCores = cgroup?.((truth(time) - truth(time - interval)) / interval, time);
    aggregator.observe({
      timeUs: time * S,
      queries: running
        .filter(([, { kind }]) => kind === 'query' || kind === 'optimize')
        .map(([i, job]) => query(i, job.kind === 'query' ? usedBy(job, time) : 0)),
      jobs: running
        .filter(([, { kind }]) => kind !== 'query')
        .map(([i, job]) => ({ ...part(i), activity: activityOf(job), startUs: job.start * S, bytes: 0 })),
      listed: ['merge', 'mutation'],
      total: {
        counters: [{ span, amounts: cpu(counters(time) - counters(time - interval)) }],
        cgroup: cgroupCores === undefined ? [] : [{ span, cores: cgroupCores }],
        cores: machineCores,
      },
    });
    jobs.forEach((job, i) => {
      const end = job.start + job.seconds;
      if (end + FLUSH_SECONDS > time || end + FLUSH_SECONDS <= time - interval) return;
      const durationMs = job.seconds * 1000;
      if (job.kind !== 'query') {
        const row = { ...cpu(measured ? usedBy(job, end) : 0), ...part(i), durationMs, fileRead: 0, fileWrite: 0 };
        aggregator.addPart({ ...row, event: job.kind === 'mutation' ? 5 : 2 }, end * S);
      }
      if (job.kind === 'query' || job.kind === 'optimize') {
        const row = { ...query(i, usedBy(job, end)), durationMs, request: true, nested: false, errorName: '' };
        aggregator.addQuery({ ...row, used: '' }, undefined, (end + stampSkew) * S);
      }
    });
    aggregator.settle((time - FLUSH_SECONDS - 1) * S, 'counters');
    const metrics = [...aggregator.reportSplit(), ...aggregator.report(time * S)];
    aggregator = new UsageAggregator(JSON.parse(JSON.stringify(aggregator.sums)), 10);
    if (metrics[0].name !== 'clickhouse.cpu.time') continue;
    const [source] = Object.keys(valuesIn(metrics, 'clickhouse.cpu.total', 'clickhouse.total.source'));
    reports.push({ time: metrics[0].points[0].timeUs / S, metrics, split: valuesIn(metrics, metrics[0].name), source });
  }

  const periods = reports.slice(1).map(({ time, split, source }, i) => {
    const before = reports[i];
    const rate = (growth: number) => growth / (time - before.time);
    const cores = (activity: string) => rate(split[activity] - before.split[activity]);
    return {
      time,
      source,
      cores,
      all: ACTIVITIES.reduce((sum, activity) => sum + cores(activity), 0),
      trueCores: (activity?: string) => rate(truth(time, activity) - truth(before.time, activity)),
    };
  });
  return { periods, last: reports.at(-1)!, truth };
}

describe('the CPU split', () => {
  test.each([
    ['merge', true],
    ['merge', false],
    ['mutation', false],
    ['optimize', true],
    ['optimize', false],
  ] as const)('a long %s shows in each interval beside a query (part_log has CPU: %s)', (kind, measured) => {
    const job = { kind, start: 25, seconds: 200, cores: 0.7 };
    const { periods, last } = play({ jobs: [job, { kind: 'query', start: 95, seconds: 42, cores: 3 }], measured });
    for (const { cores, trueCores, all } of periods) {
      expect(all).toBeCloseTo(trueCores(), 6);
      expect(cores('query')).toBeCloseTo(trueCores('query'), 6);
      expect(cores(activityOf(job))).toBeCloseTo(trueCores(activityOf(job)), 0.7);
    }
    const booked = last.split[activityOf(job)];
    expect(Math.abs(booked / 140 - 1)).toBeLessThan(0.03);
    expect(Math.abs(valuesIn(last.metrics, 'clickhouse.table.cpu.time')[activityOf(job)] / 140 - 1)).toBeLessThan(0.03);
    const apportioned = valuesIn(last.metrics, 'clickhouse.cpu.apportioned');
    expect(apportioned.query).toBe(0);
    expect(apportioned[activityOf(job)]).toBeGreaterThan(measured ? 0.9 * booked : booked - 1e-6);
    expect(valuesIn(last.metrics, 'clickhouse.query.cpu.time', 'clickhouse.user').ann).toBeCloseTo(126, 6);
  });

  test('what one job got for another is given back gradually', () => {
    const busy = { kind: 'merge', start: 20, seconds: 100 } as const;
    const waiting = { kind: 'mutation', start: 20, seconds: 100, cores: 0.1 } as const;
    const later = { kind: 'mutation', start: 200, seconds: 380 } as const;
    const { periods, last, truth } = play({ jobs: [busy, waiting, later] });
    for (const { cores, time } of periods.filter(({ time }) => time > 130))
      expect(cores('merge'), `at ${time}`).toBeLessThan(0.3);
    for (const activity of ['merge', 'mutation'])
      expect(Math.abs(last.split[activity] / truth(600, activity) - 1), activity).toBeLessThan(0.05);
  });

  test.each([
    [49.99, 0.02],
    [50.01, -0.02],
  ])('an OPTIMIZE that ends at %d, with a row across the reading, is no step', (end, stampSkew) => {
    const { periods } = play({ jobs: [{ kind: 'optimize', start: 15, seconds: end - 15 }], stampSkew });
    for (const { all, trueCores } of periods) expect(all).toBeCloseTo(trueCores(), 6);
  });

  test('no interval has more than the machine', () => {
    const { periods } = play({ jobs: [{ kind: 'query', start: 20, seconds: 10, cores: 9 }], machineCores: 2 });
    expect(Math.max(...periods.map(({ all }) => all))).toBeCloseTo(2, 6);
  });

  test('whatever runs, each interval adds up to what was spent in it, and no sum goes down', () => {
    const job = fc.record({
      kind: fc.constantFrom('query', 'merge', 'mutation', 'optimize'),
      start: fc.integer({ min: 31, max: 300 }).map((second) => second + 0.5),
      seconds: fc.integer({ min: 1, max: 100 }),
      cores: fc.constantFrom(0.1, 0.5, 1),
    });
    fc.assert(
      fc.property(
        fc.array(job, { maxLength: 12 }),
        fc.integer({ min: 3, max: 30 }),
        fc.boolean(),
        (jobs, interval, measured) => {
          const { periods } = play({ jobs, interval, measured });
          const off = periods.filter(
            ({ all, cores, trueCores }) =>
              Math.abs(all - trueCores()) > 1e-6 ||
              Math.abs(cores('query') - trueCores('query')) > 0.3 ||
              ACTIVITIES.some((activity) => cores(activity) < 0),
          );
          expect(off).toEqual([]);
        },
      ),
      { seed: 3, numRuns: 30 },
    );
  });
});

describe('the cgroup', () => {
  const jobs: Job[] = [{ kind: 'query', start: 0, seconds: 600, cores: 2 }];

  test('adds the threads that the counters miss', () => {
    for (const { all, trueCores, source } of play({ jobs, cgroup: (cores) => cores / 0.93 }).periods) {
      expect(source).toBe(CGROUP_SOURCE);
      expect(all).toBeCloseTo(trueCores() / 0.93, 6);
    }
  });

  test('is given up while a neighbour works, and taken up again five minutes later', () => {
    const { periods } = play({ jobs, cgroup: (cores, second) => cores + (second > 100 && second <= 200 ? 4 : 0) });
    for (const { all, trueCores, source, time } of periods) {
      expect(source, `at ${time}`).toBe(time > 100 && time < 500 ? 'counters' : CGROUP_SOURCE);
      expect(all).toBeCloseTo(trueCores(), 6);
    }
  });

  test('leaves no gap when its samples stop', () => {
    const { periods } = play({ jobs, cgroup: (cores, second) => (second <= 100 ? cores : undefined) });
    for (const { all, trueCores, source, time } of periods) {
      expect(source).toBe(time > 100 ? 'counters' : CGROUP_SOURCE);
      expect(all).toBeCloseTo(trueCores(), 6);
    }
  });
});

describe('the stored sums', () => {
  const idle = (aggregator: UsageAggregator, timeUs: number, seconds: number, source: string) => {
    const span = aggregator.intervalTo(timeUs);
    const total = { counters: [{ span, amounts: cpu(seconds) }], cgroup: [] };
    aggregator.observe({ timeUs: span.toUs, queries: [], jobs: [], listed: [], total });
    aggregator.settle(Infinity, source);
    return [...aggregator.reportSplit(), ...aggregator.report(timeUs)];
  };

  test('of release 0.1.0 go on from their values and start times', () => {
    const old = JSON.parse(/'usage', '(.*)'\);/.exec(readRelease('0.1.0', 'state.sql'))![1]);
    const { sums, mark } = openUsage(structuredClone(old));
    expect(mark).toEqual(old.mark);
    const metrics = idle(new UsageAggregator(sums, 10), old.sums.reportedUs + 30 * S, 3, mark.source!);
    const pointsOf = (name: string) => metrics.find((metric) => metric.name === name)!.points;
    const { startUs, total, used } = old.sums.split;
    expect(pointsOf('clickhouse.cpu.total')).toMatchObject([{ startUs, value: (total.cpuUs + 3 * S) / S }]);
    expect(pointsOf('clickhouse.cpu.time').at(-1)).toMatchObject({ startUs, value: (used.other.cpuUs + 3 * S) / S });
    expect(pointsOf('clickhouse.disk.io').at(-1)).toMatchObject({ startUs, value: used.other.diskWrite });
    for (const [name, series] of [
      ['clickhouse.query.cpu.time', old.sums.userCpu],
      ['clickhouse.table.cpu.time', old.sums.tableCpu],
    ]) {
      const stored = Object.values<any>(series).map((entry) => ({ startUs: entry.startUs, value: entry.value / S }));
      expect(pointsOf(name)).toMatchObject(stored);
    }
    expect(pointsOf('clickhouse.query.duration')).toMatchObject(Object.values(old.sums.durations));
    expect(sums.running).toEqual(old.sums.running);
  });

  test('take in a sample of metric_log that comes after its interval was settled', () => {
    const aggregator = new UsageAggregator(newSums(0, 0), 10);
    for (const second of [30, 60]) idle(aggregator, second * S, 1, 'counters');
    const late = { span: { fromUs: 58 * S, toUs: 59 * S }, amounts: cpu(5), logged: true };
    aggregator.observe({ timeUs: 90 * S, queries: [], jobs: [], listed: [], total: { counters: [late], cgroup: [] } });
    expect(valuesIn(idle(aggregator, 120 * S, 1, 'counters'), 'clickhouse.cpu.time').other).toBe(8);
  });

  test("go on after the server's clock is set back", () => {
    const aggregator = new UsageAggregator(newSums(0, 0), 10);
    const others = [5000, 5030, 1460, 1490].map(
      (second) => valuesIn(idle(aggregator, second * S, 1, 'counters'), 'clickhouse.cpu.time').other,
    );
    expect(others).toEqual([1, 2, 3, 4]);
  });
});
