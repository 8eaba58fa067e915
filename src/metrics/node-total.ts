import { number, text } from '../clickhouse/columns.js';
import { hasColumn, sameStart, type Node } from '../clickhouse/node.js';
import { between, list } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import type { Amounts } from '../tables/usage-rows.js';
import { growth, zero } from './amounts.js';
import { spanOf, type TimeSpan } from './intervals.js';
import type { MetricRead } from './isolated-reads.js';
import { KEY_VALUES } from './keyed-metrics.js';

// Reads what a whole node has used: its own counters, and its cgroup's CPU time. The OS figures include other
// processes, so they give only the number of cores.

const EVENTS = {
  cpu: 'OSCPUVirtualTimeMicroseconds',
  user: 'UserTimeMicroseconds',
  system: 'SystemTimeMicroseconds',
  read: 'OSReadBytes',
  write: 'OSWriteBytes',
};
/** A longer gap between a log table's samples is a time when the server was down, or the table was not written. */
export const MAX_SAMPLE_GAP_SECONDS = 120;
/** Older samples are not read one by one. The counters cover that time. */
const DETAIL_SECONDS = 3600;

/** Where the last reading left off. Stored as JSON. */
export interface TotalMark {
  startedAt: number;
  /** system.events at the last reading of it, and when that was. */
  events?: Amounts | undefined;
  eventsUs?: number | undefined;
  /** The last second taken from each log table. */
  metricLogTo: number;
  cgroupTo: number;
  /** Names the counters. */
  source?: string | undefined;
}

/** The server's answers. A field is unset where its table is absent or did not answer. */
export interface TotalReading {
  events?: { amounts: Amounts; source: string; timeUs: number };
  metricLog?: (Amounts & { second: number })[];
  /** Each is the cores in use since the one before. */
  cgroup?: { second: number; cores: number }[];
  cores?: number | undefined;
}

/** What the node has used since the last reading. */
export interface TotalGrowth {
  /** `logged` marks a sample from a log table, which may come after its interval was settled. */
  counters: { span: TimeSpan; amounts: Amounts; logged?: boolean }[] | undefined;
  cgroup: { span: TimeSpan; cores: number }[];
  cores?: number | undefined;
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

async function readEvents(ask: Ask, node: Node): Promise<NonNullable<TotalReading['events']>> {
  const rows = await ask({
    table: 'events',
    columns: { name: text('event'), value: number('value') },
    where: `event IN ${list(Object.values(EVENTS))}`,
  });
  const valueOf = (name: string) => rows.find((row) => row.name === name)?.value ?? 0;
  const cpuUs = valueOf(EVENTS.cpu) || valueOf(EVENTS.user) + valueOf(EVENTS.system);
  return {
    amounts: { cpuUs, diskRead: valueOf(EVENTS.read), diskWrite: valueOf(EVENTS.write) },
    source: `system.events ${valueOf(EVENTS.cpu) ? EVENTS.cpu : `${EVENTS.user} + ${EVENTS.system}`}`,
    timeUs: Math.floor(node.now() * 1e6),
  };
}

function readMetricLog(ask: Ask, node: Node, mark: TotalMark) {
  const sumOf = (event: string) => number(`sum(ProfileEvent_${event})`);
  return ask({
    table: 'metric_log',
    columns: {
      second: number(`greatest(toUnixTimestamp(event_time), ${Math.floor(node.now()) - DETAIL_SECONDS})`),
      cpuUs: sumOf(EVENTS.cpu),
      diskRead: sumOf(EVENTS.read),
      diskWrite: sumOf(EVENTS.write),
    },
    where: between(mark.metricLogTo + 1),
    rest: 'GROUP BY r_second',
  });
}

function readCgroup(ask: Ask, node: Node, mark: TotalMark) {
  const from = Math.max(mark.cgroupTo + 1, Math.floor(node.now()) - DETAIL_SECONDS);
  return ask({
    table: 'asynchronous_metric_log',
    columns: { second: number('toUnixTimestamp(event_time)'), cores: number('sum(value)') },
    where: `metric IN ('CGroupUserTime', 'CGroupSystemTime') AND ${between(from)}`,
    rest: 'GROUP BY r_second',
  });
}

async function readCores(ask: Ask): Promise<number | undefined> {
  const [row] = await ask({
    table: 'asynchronous_metrics',
    columns: { cores: number(`greatest(countIf(metric != 'OSUserTimeCPU'), sum(length(${KEY_VALUES})))`) },
    where: "startsWith(metric, 'OSUserTimeCPU')",
  });
  return row?.cores || undefined;
}

/** The reads that fill `into`. */
export function totalReads(node: Node, mark: TotalMark, withCores: boolean, into: TotalReading): MetricRead[] {
  const reads: MetricRead[] = [
    { table: 'events', run: async (ask) => (into.events = await readEvents(ask, node)) },
    { table: 'asynchronous_metric_log', run: async (ask) => (into.cgroup = await readCgroup(ask, node, mark)) },
  ];
  if (withCores) reads.push({ table: 'asynchronous_metrics', run: async (ask) => (into.cores = await readCores(ask)) });
  if (!node.tables.has('events') && hasColumn(node, 'metric_log')(`ProfileEvent_${EVENTS.cpu}`))
    reads.push({ table: 'metric_log', run: async (ask) => (into.metricLog = await readMetricLog(ask, node, mark)) });
  return reads;
}

const bySecond = <Row extends { second: number }>(rows: readonly Row[]) => rows.toSorted((a, b) => a.second - b.second);

/** Moves the mark over a reading that was taken at the end of `interval`. */
export function advanceMark(
  mark: TotalMark,
  { events, metricLog, cgroup = [], cores }: TotalReading,
  startedAt: number,
  interval: TimeSpan,
): TotalGrowth {
  const grown: TotalGrowth = { counters: undefined, cgroup: [], cores };
  if (events) {
    // A counter that falls within one run of the server has wrapped around, and must not be booked anew from 0.
    const hasFallen = events.amounts.cpuUs < (mark.events?.cpuUs ?? 0);
    const isReset = !sameStart(mark.startedAt, startedAt) && (startedAt > mark.metricLogTo || hasFallen);
    const amounts = growth(events.amounts, isReset ? zero() : (mark.events ?? events.amounts));
    grown.counters = [{ span: spanOf(mark.eventsUs ?? interval.fromUs, interval.toUs), amounts }];
    Object.assign(mark, { startedAt, events: events.amounts, eventsUs: interval.toUs, source: events.source });
    mark.metricLogTo = Math.floor(interval.toUs / 1e6) - 2;
  } else if (metricLog) {
    grown.counters = bySecond(metricLog).map(({ second, ...amounts }) => {
      const span = spanOf(mark.metricLogTo * 1e6, second * 1e6);
      mark.metricLogTo = second;
      return { span, amounts, logged: true };
    });
    Object.assign(mark, { startedAt, events: undefined, eventsUs: undefined });
    mark.source = `system.metric_log ${EVENTS.cpu}`;
  }

  // A server that cannot read its cgroup may still log zeros for it.
  for (const { second, cores } of cgroup.some((sample) => sample.cores > 0) ? bySecond(cgroup) : []) {
    const from = second - mark.cgroupTo > MAX_SAMPLE_GAP_SECONDS ? second - 1 : mark.cgroupTo;
    grown.cgroup.push({ span: spanOf(from * 1e6, second * 1e6), cores });
    mark.cgroupTo = second;
  }
  // This bounds the next read of a table that has no such samples, or is no longer written.
  mark.cgroupTo = Math.max(mark.cgroupTo, Math.floor(interval.toUs / 1e6) - 2 * MAX_SAMPLE_GAP_SECONDS);
  return grown;
}
