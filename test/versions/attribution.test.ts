import { readdirSync, readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { describe, expect, onTestFinished, test } from 'vitest';
import { FULL_VERSIONS, READER, type ClickHouse } from '../support/clickhouse.js';
import { cpuOf, latest, matching, requestsOutOfOrder, seriesThatFell, total } from '../support/points.js';
import type { Receiver } from '../support/receiver.js';
import { logged, ownServers, scene } from '../support/scene.js';
import { eventually, freePort, sleep } from '../support/wait.js';

// The machine may be busy, so every figure is held against the CPU time that the kernel gives for the server's process.

const METRICS = { poll_interval: '1s', flush_wait: '3s', metrics: { interval: '1500ms' } };
/** The counters miss the server's housekeeping, which on a busy machine would be a large share of what it gets. */
const QUIET = {
  without: ['text_log', 'opentelemetry_span_log'],
  xml: '<asynchronous_metrics_update_period_s>30</asynchronous_metrics_update_period_s><memory_worker_period_ms>1000</memory_worker_period_ms>',
};
const nowUs = () => Date.now() * 1000;
const by = (activity: string) => ({ 'clickhouse.activity': activity });

/** Records the process's CPU time, and returns how many seconds it used between two moments. */
function watchCpu(server: ClickHouse) {
  const samples = [{ timeUs: nowUs(), seconds: server.cpuSeconds() }];
  const timer = setInterval(() => samples.push({ timeUs: nowUs(), seconds: server.cpuSeconds() }), 50);
  onTestFinished(() => clearInterval(timer));
  const at = (timeUs: number) => (samples.findLast((sample) => sample.timeUs <= timeUs) ?? samples[0]).seconds;
  return (fromUs: number, toUs: number) => at(toUs) - at(fromUs);
}

/** The intervals between the points of clickhouse.cpu.time, with the seconds that an activity or all five grew in each. */
function intervalsOf(receiver: Receiver) {
  const times = [...new Set(matching(receiver, 'clickhouse.cpu.time').map(({ timeUs }) => timeUs))];
  const at = (timeUs: number, attributes: object) =>
    total(matching(receiver, 'clickhouse.cpu.time', attributes).filter((point) => point.timeUs === timeUs));
  return times.slice(1).map((toUs, i) => ({
    fromUs: times[i],
    toUs,
    seconds: (toUs - times[i]) / 1e6,
    grew: (attributes = {}) => at(toUs, attributes) - at(times[i], attributes),
  }));
}

const reportedTo = (receiver: Receiver, timeUs: number) =>
  eventually(() => matching(receiver, 'clickhouse.cpu.time').some((point) => point.timeUs > timeUs));

const sourcesOf = (receiver: Receiver) =>
  matching(receiver, 'clickhouse.cpu.total').map(({ attributes }) => attributes['clickhouse.total.source']);

/** Two parts in each partition, which are cheap to write, and take about five seconds of CPU to write again. */
async function costlyTable(server: ClickHouse, name: string, partitions = 1, rowsAPart = 400_000) {
  await server.quietly(`CREATE TABLE ${name} (n UInt64, s String) ENGINE = MergeTree PARTITION BY n % ${partitions} ORDER BY n
    SETTINGS index_granularity = 1024, merge_max_block_size = 1024, max_compress_block_size = 262144`);
  await server.quietly(`SYSTEM STOP MERGES ${name}`);
  for (let i = 0; i < 2; i++)
    await server.quietly(`INSERT INTO ${name} SELECT number, hex(sipHash128(number, ${i})) FROM numbers(${rowsAPart})`);
  await server.quietly(`ALTER TABLE ${name} MODIFY COLUMN s CODEC(ZSTD(19))`);
}

function threadCpuSeconds({ pid }: ClickHouse): Map<string, number> {
  const read = (thread: string) => {
    try {
      return Number(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8').split(' ')[0]) / 1e9;
    } catch {
      return 0;
    }
  };
  const isFetching = (thread: string) =>
    read(thread) > 0 && readFileSync(`/proc/${pid}/task/${thread}/comm`, 'utf8').startsWith('Fetch');
  return new Map(
    readdirSync(`/proc/${pid}/task`)
      .filter(isFetching)
      .map((thread) => [thread, read(thread)]),
  );
}

describe.each(FULL_VERSIONS)('ClickHouse %s', (version) => {
  test('a merge, a mutation and an OPTIMIZE show while they run, and each interval adds up to the process', async () => {
    const [server] = await ownServers({ version, ...QUIET });
    // Even on a fast machine, each job must last two intervals, so that a whole one falls inside it.
    await costlyTable(server, 't', 1, 1_000_000);
    const used = watchCpu(server);
    const { agent, receiver } = await scene(server.url, METRICS, { signals: ['metrics'] });
    let running = agent.start('run');
    await reportedTo(receiver, 0);

    const timed = async (activity: string, work: () => Promise<unknown>) => {
      const fromUs = nowUs();
      await work();
      return { activity, fromUs, toUs: nowUs() };
    };
    const phases = [
      await timed('merge', async () => {
        await server.quietly('SYSTEM START MERGES t');
        await server.quietly('ALTER TABLE t MODIFY SETTING min_age_to_force_merge_seconds = 1');
        await sleep(2000);
        await running.stop();
        running = agent.start('run');
        while ((await server.quietly("SELECT count() FROM system.parts WHERE table = 't' AND active")) !== '1')
          await sleep(500);
      }),
      await timed('mutation', () =>
        server.sql('ALTER TABLE t UPDATE s = reverse(s) WHERE 1 SETTINGS mutations_sync = 1'),
      ),
      await timed('merge', () => server.sql('OPTIMIZE TABLE t FINAL')),
    ];
    await reportedTo(receiver, nowUs() + 2e6);
    await running.stop();

    const intervals = intervalsOf(receiver);
    for (const { fromUs, toUs, seconds, grew } of intervals) {
      expect(Math.abs(grew() - used(fromUs, toUs)) / seconds).toBeLessThan(0.3);
      expect(grew() / seconds).toBeLessThanOrEqual(cpus().length);
    }
    const within = ({ fromUs, toUs }) => intervals.filter((each) => each.fromUs >= fromUs && each.toUs <= toUs);
    expect(phases.slice(1).map(within)).not.toContainEqual([]);
    // chtail's own statements are `other`. At this pace, and more so at its restart, they take a good part of a core.
    await server.flush();
    const own = await server.rows(`SELECT toUnixTimestamp64Micro(event_time_microseconds) AS endUs,
      ProfileEvents['OSCPUVirtualTimeMicroseconds'] / 1e6 AS cpu FROM system.query_log WHERE user = '${READER.username}'`);
    for (const phase of phases) {
      for (const { fromUs, toUs, seconds, grew } of within(phase)) {
        const ownCpu = own.reduce((sum, { endUs, cpu }) => sum + (endUs > fromUs && endUs <= toUs ? cpu : 0), 0);
        const job = used(fromUs, toUs) - ownCpu;
        expect(Math.abs(grew(by(phase.activity)) - job) / seconds, phase.activity).toBeLessThan(0.3);
      }
    }
    const whole = intervals.reduce((sum, { grew }) => sum + grew(), 0);
    const [fromUs, toUs] = [intervals[0].fromUs, intervals.at(-1)!.toUs];
    // The housekeeping that the counters miss goes by the clock. It passes 10% where the server gets under half a core.
    const housekeeping = (0.06 * (toUs - fromUs)) / 1e6;
    expect(Math.abs(whole - used(fromUs, toUs))).toBeLessThan(Math.max(0.1 * used(fromUs, toUs), housekeeping));
    expect(latest(receiver, 'clickhouse.cpu.time')).toBeCloseTo(latest(receiver, 'clickhouse.cpu.total'), 5);
    expect(seriesThatFell(receiver)).toEqual([]);
    expect(requestsOutOfOrder(receiver)).toBe(0);

    for (const [activity, event] of [
      ['merge', 'MergeParts'],
      ['mutation', 'MutatePart'],
    ]) {
      const [{ cpu, written, seconds }] =
        await server.rows(`SELECT sum(ProfileEvents['OSCPUVirtualTimeMicroseconds']) / 1e6 AS cpu, sum(duration_ms) / 1000 AS seconds,
        sum(ProfileEvents['WriteBufferFromFileDescriptorWriteBytes']) AS written FROM system.part_log WHERE event_type = '${event}'`);
      const booked = cpuOf(receiver, activity);
      const apportioned = latest(receiver, 'clickhouse.cpu.apportioned', by(activity));
      if (version === '24.8') expect(apportioned).toBeCloseTo(booked, 5);
      // In so short a run the usual level of `other` is not yet known, so a job may keep some of it.
      else expect(Math.abs(booked - cpu) / seconds, activity).toBeLessThan(0.1);
      expect(apportioned).toBeLessThanOrEqual(booked + 1e-6);
      const ofTable = latest(receiver, 'clickhouse.table.cpu.time', { ...by(activity), 'clickhouse.table': 't' });
      expect(Math.abs(ofTable - booked) / seconds, activity).toBeLessThan(0.1);
      // A file system in memory has no block device to write to.
      const onDisk = latest(receiver, 'clickhouse.disk.io', { ...by(activity), 'disk.io.direction': 'write' });
      if (latest(receiver, 'ClickHouseProfileEvents_OSWriteBytes') > written)
        expect(Math.abs(onDisk / written - 1), activity).toBeLessThan(0.25);
    }
  });

  test('a fetch shows as replication while it runs, with the bytes that it writes', async () => {
    const [server] = await ownServers({ version, interserverPort: await freePort() });
    const replica = (name: string, settings = '') =>
      server.quietly(`CREATE TABLE ${name} (n UInt64, s String CODEC(NONE))
        ENGINE = ReplicatedMergeTree('/t', '${name}') ORDER BY n ${settings}`);
    await replica('a');
    await server.quietly("INSERT INTO a SELECT number, repeat('x', 1000) FROM numbers(200000)", {
      max_block_size: 200_000,
    });
    const used = watchCpu(server);
    const { agent, receiver } = await scene(server.url, METRICS, { signals: ['metrics'] });
    const running = agent.start('run');
    await reportedTo(receiver, 0);

    const before = threadCpuSeconds(server);
    await replica('b', 'SETTINGS max_replicated_fetches_network_bandwidth = 25000000');
    await server.quietly('SYSTEM SYNC REPLICA b');
    const endUs = nowUs();
    const fetching = [...threadCpuSeconds(server)].reduce((sum, [id, cpu]) => sum + cpu - (before.get(id) ?? 0), 0);
    await reportedTo(receiver, endUs + 1e6);
    await running.stop();

    const intervals = intervalsOf(receiver);
    const during = intervals.filter(({ toUs, grew }) => toUs < endUs && grew(by('replication')) > 0);
    expect(during.length).toBeGreaterThan(0);
    for (const { fromUs, toUs, seconds, grew } of intervals)
      expect(Math.abs(grew() - used(fromUs, toUs)) / seconds).toBeLessThan(0.3);
    // The estimate is the same on every machine, so only its order of magnitude can be required.
    expect(Math.abs(Math.log10(cpuOf(receiver, 'replication') / fetching))).toBeLessThan(1);
    expect(latest(receiver, 'clickhouse.cpu.apportioned', by('replication'))).toBeCloseTo(
      cpuOf(receiver, 'replication'),
      5,
    );
    const size = Number(await server.quietly("SELECT sum(bytes_on_disk) FROM system.parts WHERE table = 'b'"));
    const written = latest(receiver, 'clickhouse.disk.io', { ...by('replication'), 'disk.io.direction': 'write' });
    expect(written / size).toBeCloseTo(1, 2);
  });
});

describe('the cgroup', () => {
  /**
   * A test cannot give a server a cgroup of its own, so it writes the samples itself, each second: the process's real
   * CPU time, and that of `neighbours`.
   */
  function logCgroup(server: ClickHouse) {
    const cgroup = { neighbours: 0, stop: () => clearInterval(timer) };
    let last = { second: Math.floor(Date.now() / 1000), cpu: server.cpuSeconds() };
    const timer = setInterval(() => {
      const second = Math.floor(Date.now() / 1000);
      if (second === last.second) return;
      const now = { second, cpu: server.cpuSeconds() };
      const cores = (now.cpu - last.cpu) / (second - last.second) + cgroup.neighbours;
      last = now;
      server
        .quietly(`INSERT INTO system.asynchronous_metric_log VALUES ('CGroupUserTime', today(), ${second}, ${cores})`)
        .catch(() => {});
    }, 20);
    onTestFinished(cgroup.stop);
    return cgroup;
  }

  async function withCgroup() {
    const [server] = await ownServers({ version: '25.8', ...QUIET });
    await server.quietly(`CREATE TABLE system.asynchronous_metric_log
      (metric String, event_date Date, event_time DateTime, value Float64) ENGINE = Memory`);
    const cgroup = logCgroup(server);
    const used = watchCpu(server);
    const { agent, receiver } = await scene(server.url, METRICS, { signals: ['metrics'] });
    const running = agent.start('run');
    await eventually(() => sourcesOf(receiver).at(-1)?.includes('cgroup'));
    return { server, cgroup, used, receiver, running };
  }

  test('is the total while it is the server alone, and the counters take over when its samples stop', async () => {
    const { server, cgroup, used, receiver, running } = await withCgroup();
    const startUs = matching(receiver, 'clickhouse.cpu.total').at(-1)!.timeUs;
    await costlyTable(server, 't', 2);
    await server.quietly('SYSTEM START MERGES t');
    await server.sql('OPTIMIZE TABLE t FINAL');
    await reportedTo(receiver, nowUs() + 2e6);
    expect(sourcesOf(receiver).at(-1)).toContain('cgroup');
    const intervals = intervalsOf(receiver).filter(({ fromUs }) => fromUs >= startUs);
    const whole = intervals.reduce((sum, { grew }) => sum + grew(), 0);
    expect(Math.abs(whole / used(startUs, intervals.at(-1)!.toUs) - 1)).toBeLessThan(0.03);

    cgroup.stop();
    await eventually(() => sourcesOf(receiver).at(-1).includes('system.events'));
    await reportedTo(receiver, nowUs());
    expect(intervalsOf(receiver).filter(({ grew }) => grew() <= 0)).toEqual([]);
    expect(latest(receiver, 'clickhouse.cpu.time')).toBeCloseTo(latest(receiver, 'clickhouse.cpu.total'), 5);
    expect(logged((await running.stop()).stderr, /CPU total comes from/).at(-1)).toContain('has no new samples');
  });

  test('is given up, with a warning, once other processes work in it', async () => {
    const { cgroup, used, receiver, running } = await withCgroup();
    cgroup.neighbours = 1;
    await eventually(() => sourcesOf(receiver).at(-1).includes('system.events'));
    for (const { fromUs, toUs, seconds, grew } of intervalsOf(receiver))
      expect(Math.abs(grew() - used(fromUs, toUs)) / seconds).toBeLessThan(0.3);
    expect(logged((await running.stop()).stderr, /may hold other processes/)).toHaveLength(1);
  });

  test("is not believed where it is the test's own too", async () => {
    const [server] = await ownServers({ version: '25.8', with: ['asynchronous_metric_log'] });
    const used = watchCpu(server);
    const { agent, receiver } = await scene(server.url, METRICS, { signals: ['metrics'] });
    const running = agent.start('run');
    await reportedTo(receiver, 0);
    // The server inherits this process's cgroup, so CPU that is spent here is a neighbour's.
    for (const startUs = process.cpuUsage().user; process.cpuUsage().user - startUs < 3e6; await sleep(1))
      for (const until = Date.now() + 20; Date.now() < until;);
    await reportedTo(receiver, nowUs());
    await running.stop();
    for (const { fromUs, toUs, seconds, grew } of intervalsOf(receiver))
      expect(Math.abs(grew() - used(fromUs, toUs)) / seconds).toBeLessThan(0.3);
    expect(sourcesOf(receiver).at(-1)).toContain('system.events');
  });
});
