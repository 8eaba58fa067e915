import { number, text } from '../clickhouse/columns.js';
import { hasColumn, sameStart, type Node } from '../clickhouse/node.js';
import { between, list } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import type { Amounts } from '../tables/usage-rows.js';
import { growth, zero } from './split.js';

// What a whole node has used, from the best source that it has. The cgroup's figure misses no thread, so it comes
// first; the server's own counters miss threads that it does not instrument; the OS figures, which include other
// processes, are never used.

const EVENTS = {
  cpu: 'OSCPUVirtualTimeMicroseconds',
  user: 'UserTimeMicroseconds',
  system: 'SystemTimeMicroseconds',
  read: 'OSReadBytes',
  write: 'OSWriteBytes',
};
/** A longer gap between the cgroup's samples is a time when the server was down. */
const MAX_SAMPLE_GAP_SECONDS = 120;

/** Where the last reading left off. Stored as JSON. */
export interface TotalMark {
  startedAt: number;
  /** system.events at the last reading. */
  events?: Amounts | undefined;
  /** The last second taken from each log table. */
  metricLogTo: number;
  cgroupTo: number;
  source?: string | undefined;
}

interface Reading {
  amounts: Amounts;
  source: string;
}

/** Starts at the server's start, when its counters were 0, or else at the next reading. */
export function firstMark(node: Node, fromServerStart: boolean): TotalMark {
  const second = Math.floor(fromServerStart ? node.startedAt - 1 : node.now());
  return {
    startedAt: node.startedAt,
    events: fromServerStart ? zero() : undefined,
    metricLogTo: second,
    cgroupTo: second,
  };
}

async function fromEvents(ask: Ask, node: Node, mark: TotalMark): Promise<Reading> {
  const rows = await ask({
    table: 'events',
    columns: { name: text('event'), value: number('value') },
    where: `event IN ${list(Object.values(EVENTS))}`,
  });
  const valueOf = (name: string) => rows.find((row) => row.name === name)?.value ?? 0;
  const cpuUs = valueOf(EVENTS.cpu) || valueOf(EVENTS.user) + valueOf(EVENTS.system);
  const now = { cpuUs, diskRead: valueOf(EVENTS.read), diskWrite: valueOf(EVENTS.write) };
  const restarted = !sameStart(mark.startedAt, node.startedAt) && node.startedAt > mark.metricLogTo;
  const before = restarted || cpuUs < (mark.events?.cpuUs ?? 0) ? zero() : (mark.events ?? now);
  mark.events = now;
  mark.metricLogTo = Math.floor(node.now()) - 2;
  return {
    amounts: growth(now, before),
    source: `system.events ${valueOf(EVENTS.cpu) ? EVENTS.cpu : `${EVENTS.user} + ${EVENTS.system}`}`,
  };
}

async function fromMetricLog(ask: Ask, mark: TotalMark): Promise<Reading> {
  const sumOf = (event: string) => number(`sum(ProfileEvent_${event})`);
  const [sums] = await ask({
    table: 'metric_log',
    columns: {
      to: number('toUnixTimestamp(max(event_time))'),
      cpuUs: sumOf(EVENTS.cpu),
      diskRead: sumOf(EVENTS.read),
      diskWrite: sumOf(EVENTS.write),
    },
    where: between(mark.metricLogTo + 1),
  });
  const { to, ...amounts } = sums!;
  mark.events = undefined;
  mark.metricLogTo = Math.max(mark.metricLogTo, to);
  return { amounts, source: `system.metric_log ${EVENTS.cpu}` };
}

/** Each sample is the cores in use since the one before. Undefined where the server is not in a cgroup that it reads. */
async function cgroupCpuUs(ask: Ask, node: Node, mark: TotalMark): Promise<number | undefined> {
  const samples = await ask({
    table: 'asynchronous_metric_log',
    columns: { second: number('toUnixTimestamp(event_time)'), cores: number('sum(value)') },
    where: `metric IN ('CGroupUserTime', 'CGroupSystemTime') AND ${between(Math.max(mark.cgroupTo - MAX_SAMPLE_GAP_SECONDS, Math.floor(node.now()) - 86_400))}`,
    rest: 'GROUP BY r_second',
  });
  if (!samples.some(({ cores }) => cores > 0)) return undefined;
  samples.sort((a, b) => a.second - b.second);
  let seconds = 0;
  samples.forEach(({ second, cores }, i) => {
    const gap = second - (samples[i - 1]?.second ?? second - 1);
    if (second > mark.cgroupTo) seconds += cores * (gap > MAX_SAMPLE_GAP_SECONDS ? 1 : gap);
  });
  mark.cgroupTo = Math.max(mark.cgroupTo, samples.at(-1)!.second);
  return seconds * 1e6;
}

/** What the node has used since `last`, and the mark for next time. */
export async function readTotal(
  ask: Ask,
  node: Node,
  last: TotalMark,
): Promise<{ growth: Amounts | undefined; mark: TotalMark }> {
  const mark = { ...last };
  const hasMetricLog = hasColumn(node, 'metric_log')(`ProfileEvent_${EVENTS.cpu}`);
  const [counters, cpuUs] = await Promise.all([
    node.tables.has('events') ? fromEvents(ask, node, mark) : hasMetricLog ? fromMetricLog(ask, mark) : undefined,
    node.tables.has('asynchronous_metric_log') ? cgroupCpuUs(ask, node, mark) : undefined,
  ]);
  // So that the cgroup, if it appears later, does not count again what the counters have.
  if (cpuUs === undefined) mark.cgroupTo = Math.floor(node.now());
  mark.startedAt = node.startedAt;
  mark.source = cpuUs === undefined ? counters?.source : 'cgroup (system.asynchronous_metric_log)';
  return { growth: cpuUs === undefined ? counters?.amounts : { ...(counters?.amounts ?? zero()), cpuUs }, mark };
}
