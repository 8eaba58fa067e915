import type { Activity } from '../tables/resource-usage.js';
import type { Amounts } from '../tables/usage-rows.js';
import { zero } from './amounts.js';

// What is known about the time between two readings of a node, while its log rows are still arriving. Stored as JSON.

export type Work = Exclude<Activity, 'other'>;
export const WORK: readonly Work[] = ['query', 'merge', 'mutation', 'replication'];

export const perWork = <Value>(valueOf: (work: Work) => Value) =>
  Object.fromEntries(WORK.map((work) => [work, valueOf(work)])) as Record<Work, Value>;

/** Microseconds since the epoch, by the server's clock. */
export interface TimeSpan {
  fromUs: number;
  toUs: number;
}

export interface TableWork {
  activity: Work;
  database: string;
  table: string;
}

export interface Interval extends TimeSpan {
  /** The growth of the server's own counters. Undefined where they were not read. */
  counters?: Amounts | undefined;
  /** What the counters hold twice, because an OPTIMIZE adds its merge's counters to its own. */
  doubled: Amounts;
  /** The estimate for fetches, whose threads the counters leave out. It is also part of `known`. */
  uncounted: Amounts;
  /** The cgroup's CPU time, and how much of the interval its samples cover. */
  cgroup: { cpuUs: number; coveredUs: number };
  known: Record<Work, Amounts>;
  /** Finished work that the server did not measure, by table and activity, with the most that it can have used. */
  unmeasured: Record<string, TableWork & { most: Amounts }>;
}

/** The end of the last interval, which collects what happens until the next reading. */
export const OPEN_END = Number.MAX_SAFE_INTEGER;

export function openInterval(fromUs: number): Interval {
  return {
    fromUs,
    toUs: OPEN_END,
    doubled: zero(),
    uncounted: zero(),
    cgroup: { cpuUs: 0, coveredUs: 0 },
    known: perWork(zero),
    unmeasured: {},
  };
}

export const lengthOf = ({ fromUs, toUs }: TimeSpan): number => toUs - fromUs;

export const overlap = (a: TimeSpan, b: TimeSpan): number =>
  Math.max(0, Math.min(a.toUs, b.toUs) - Math.max(a.fromUs, b.fromUs));

/** A span of no length would overlap nothing. */
export const spanOf = (fromUs: number, toUs: number): TimeSpan => ({ fromUs: Math.min(fromUs, toUs - 1), toUs });

/** Calls `take` for each interval that the span reaches, with the share of the span that lies in it. */
export function spread(
  intervals: readonly Interval[],
  span: TimeSpan,
  take: (interval: Interval, share: number) => void,
): void {
  for (let i = intervals.length - 1; i >= 0 && intervals[i]!.toUs > span.fromUs; i--) {
    const share = overlap(intervals[i]!, span) / lengthOf(span);
    if (share > 0) take(intervals[i]!, share);
  }
}
