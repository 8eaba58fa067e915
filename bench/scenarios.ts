import { ClickHouse, processCpuSeconds } from '../test/support/clickhouse.js';
import { secondsAgo } from '../test/support/plant.js';
import { eventually, sleep } from '../test/support/wait.js';
import {
  baseline,
  ceiling,
  chtail,
  loggedCpuSeconds,
  measure,
  memoryMb,
  startNode,
  watchSteal,
  type Measured,
} from './contenders.js';
import { compareEncoders } from './encoders.js';
import { addQueries, recordTemplates, settle, traceEveryTenth } from './rows.js';
import { Sink } from './sink.js';

export const FLUSH_MS = 7500;
const BACKLOG_SECONDS = 300;
/** One whole recount falls into a watch of this length. */
const WATCH_SECONDS = 60;

const median = (values: number[]) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
const medians = (runs: Measured[]) =>
  Object.fromEntries(
    Object.keys(runs[0]).map((key) => [key, median(runs.map((run) => run[key]))]),
  ) as unknown as Measured;

/** A server with ClickHouse's default flush interval and `rows` queries from the last five minutes. */
async function withBacklog<Result>(
  rows: number,
  work: (server: ClickHouse, sink: Sink) => Promise<Result>,
): Promise<Result> {
  const server = await ClickHouse.start({ flushMs: FLUSH_MS });
  try {
    await recordTemplates(server);
    await server.emptyLogs();
    await addQueries(server, rows, secondsAgo(BACKLOG_SECONDS), rows / BACKLOG_SECONDS);
    await settle(server);
    return await work(server, await Sink.start());
  } finally {
    await server.stop();
  }
}

export function sideBySide(rows: number, rounds: number) {
  return withBacklog(rows, async (server, sink) => {
    const stolen = watchSteal();
    const checked = async (args: string[]) => {
      const measured = await measure(server, args);
      sink.expect(rows);
      return measured;
    };
    const [json, proto] = [
      await checked(baseline(server, sink, 'http')),
      await checked(baseline(server, sink, 'proto')),
    ];
    const encoding = json.seconds < proto.seconds ? 'http' : 'proto';
    const runs = {
      ceiling: [] as Measured[],
      baseline: [encoding === 'http' ? json : proto],
      chtail: [] as Measured[],
      withoutMetrics: [] as Measured[],
    };
    for (let round = 0; round < rounds; round++) {
      runs.ceiling.push(await measure(server, await ceiling(server, rows)));
      runs.chtail.push(await checked([...chtail(server, sink), '--once']));
      runs.withoutMetrics.push(await checked([...chtail(server, sink, { metrics: false }), '--once']));
      if (round > 0) runs.baseline.push(await checked(baseline(server, sink, encoding)));
    }
    await traceEveryTenth(server);
    const traced = await checked([...chtail(server, sink), '--once']);
    const version = await server.quietly('SELECT version()');
    return {
      rows,
      rounds,
      stolen: stolen(),
      version,
      encoders: await compareEncoders(server),
      encoding: encoding === 'http' ? 'JSON' : 'protobuf',
      ceiling: medians(runs.ceiling),
      baseline: medians(runs.baseline),
      chtail: medians(runs.chtail),
      withoutMetrics: medians(runs.withoutMetrics),
      traced,
      chtailPeaks: runs.chtail.map(({ peakMb }) => peakMb),
      baselineSeconds: runs.baseline.map(({ seconds }) => seconds),
      chtailSeconds: runs.chtail.map(({ seconds }) => seconds),
    };
  });
}

/** Drains a backlog, then keeps up with rows that come at the backlog's rate, a flush at a time. */
export function drainThenFollow(rows: number) {
  return withBacklog(rows, async (server, sink) => {
    const perSecond = rows / BACKLOG_SECONDS;
    const args = chtail(server, sink);
    const drain = await measure(server, [...args, '--once']);
    sink.expect(rows);

    const agent = startNode(...args);
    await sleep(5000);
    const [startedAt, agentCpu] = [Date.now(), processCpuSeconds(agent.child.pid!)];
    const perFlush = (perSecond * FLUSH_MS) / 1000;
    const visibleAt: number[] = [];
    for (let flush = 0; flush < (WATCH_SECONDS * 1000) / FLUSH_MS; flush++) {
      await sleep(Math.max(0, startedAt + flush * FLUSH_MS - Date.now()));
      await addQueries(server, perFlush, (startedAt + (flush - 1) * FLUSH_MS) * 1000, perSecond);
      visibleAt.push(Date.now());
    }
    await eventually(() => sink.lastRowsAt > visibleAt.at(-1)! && Date.now() - sink.lastRowsAt > 6000, 120_000);
    const agentCores = (processCpuSeconds(agent.child.pid!) - agentCpu) / WATCH_SECONDS;
    await agent.stop();
    const cost = await loggedCpuSeconds(server, Math.floor(startedAt / 1000));

    let arrived = 0;
    const arrivals = sink.expect(perFlush * visibleAt.length).map(({ at, rows }) => ({ at, upTo: (arrived += rows) }));
    const delays = visibleAt.map(
      (at, flush) => (arrivals.find(({ upTo }) => upTo >= (flush + 1) * perFlush)!.at - at) / 1000,
    );
    return {
      rows,
      perSecond,
      perFlush,
      drain,
      agentCores,
      serverCores: cost.all / WATCH_SECONDS,
      recountSeconds: cost.recount,
      firstDelay: delays[0],
      slowestDelay: Math.max(...delays.slice(1)),
    };
  });
}

export function backendDown(rows: number) {
  return withBacklog(rows, async (server, sink) => {
    sink.down = true;
    const agent = startNode(...chtail(server, sink));
    await sleep(30_000);
    const peakMb = memoryMb(agent, 'VmHWM');
    await agent.stop();
    return { rows, peakMb };
  });
}

export function manySources(sources: number, rows: number) {
  return withBacklog(rows, async (server, sink) => {
    const agent = startNode(...chtail(server, sink, { sources }));
    await eventually(() => sink.lastRowsAt > 0 && Date.now() - sink.lastRowsAt > 10_000, 600_000);
    const peakMb = memoryMb(agent, 'VmHWM');
    await agent.stop();
    sink.expect(rows, sources);
    return { sources, rows, peakMb };
  });
}
