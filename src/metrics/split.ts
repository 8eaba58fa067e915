import type { Activity } from '../tables/resource-usage.js';
import type { Amounts } from '../tables/usage-rows.js';
import { add, RESOURCES, zero } from './amounts.js';
import { apportion } from './apportion.js';
import { newCgroupCheck } from './cgroup-check.js';
import { newTotalState, totalOf, type TotalState } from './interval-total.js';
import {
  lengthOf,
  openInterval,
  overlap,
  perWork,
  spanOf,
  spread,
  WORK,
  type Interval,
  type TableWork,
  type TimeSpan,
  type Work,
} from './intervals.js';

// Divides a node's CPU and disk I/O among the activities, one interval at a time. An interval is settled once the log
// rows for it have been read, and is never changed after that. Pure, over plain data that is stored as JSON.

export const CGROUP_SOURCE = 'cgroup (system.asynchronous_metric_log)';

/** A correction that finds no room fades over this time, so that it does not colour a much later chart. */
const DEBT_LIFETIME_US = 3600e6;
/** The usual level of `other` follows a rise over this time, and a fall at once. */
const USUAL_OTHER_RISE_US = 300e6;

export interface Split {
  startUs: number;
  /** The sums up to here are a baseline, to which nothing is added later. */
  historyUs: number;
  /** Not yet settled, oldest first. The last one is open. */
  intervals: Interval[];
  used: Record<Activity, Amounts>;
  apportionedUs: Record<Work, number>;
  /** The total CPU time, by where it came from. */
  totals: Record<string, { startUs: number; value: number }>;
  /** Where the last settled interval's total came from. Undefined if it had none. */
  source?: string | undefined;
  total: TotalState;
  /** What settled intervals gave each activity too little or, if negative, too much. */
  owed: Record<Work, Amounts>;
  /** What settled totals hold twice, because an OPTIMIZE's row came late. */
  overcounted: Amounts;
  usualOtherCores: number;
}

/** Work in an interval that the server has not measured. */
export interface Claim {
  activity: Work;
  most: Amounts;
  /** Receives what the work is given. */
  grant(amounts: Amounts): void;
}

export function newSplit(startUs: number): Split {
  return {
    startUs,
    historyUs: startUs,
    intervals: [openInterval(startUs)],
    used: { ...perWork(zero), other: zero() },
    apportionedUs: perWork(() => 0),
    totals: {},
    total: newTotalState(),
    owed: perWork(zero),
    overcounted: zero(),
    usualOtherCores: 0,
  };
}

export const settledUs = ({ intervals }: Split): number => intervals[0]!.fromUs;
export const lastReadingUs = ({ intervals }: Split): number => intervals.at(-1)!.fromUs;

export function addReading(split: Split, timeUs: number): void {
  split.intervals.at(-1)!.toUs = timeUs;
  split.intervals.push(openInterval(timeUs));
}

/** The share of a span that lies in settled intervals, apart from history. */
const lateShare = (split: Split, span: TimeSpan) =>
  overlap(span, { fromUs: split.historyUs, toUs: settledUs(split) }) / lengthOf(span);

export function book(split: Split, activity: Work, amounts: Amounts, span: TimeSpan): void {
  spread(split.intervals, span, ({ known }, share) => add(known[activity], amounts, share));
  add(split.owed[activity], amounts, lateShare(split, span));
}

/** Books a fetch's estimate, to its activity and to the total. What comes late goes to the oldest open interval. */
export function bookUncounted(split: Split, amounts: Amounts, span: TimeSpan): void {
  const take = ({ known, uncounted }: Interval, share: number) => {
    add(known.replication, amounts, share);
    add(uncounted, amounts, share);
  };
  spread(split.intervals, span, take);
  take(split.intervals[0]!, lateShare(split, span));
}

/** Books the counters' growth. A `logged` sample that comes late goes to the oldest open interval. */
export function bookCounters(split: Split, amounts: Amounts, span: TimeSpan, logged = false): void {
  const take = (interval: Interval, share: number) => add((interval.counters ??= zero()), amounts, share);
  spread(split.intervals, span, take);
  if (logged) take(split.intervals[0]!, lateShare(split, span));
}

export function bookUnmeasured(split: Split, work: TableWork, most: Amounts, span: TimeSpan): void {
  const { activity, database, table } = work;
  const key = JSON.stringify([activity, database, table]);
  spread(split.intervals, span, ({ unmeasured }, share) =>
    add((unmeasured[key] ??= { activity, database, table, most: zero() }).most, most, share),
  );
}

export function bookDoubled(split: Split, amounts: Amounts, timeUs: number): void {
  const instant = spanOf(timeUs, timeUs);
  spread(split.intervals, instant, ({ doubled }) => add(doubled, amounts));
  add(split.overcounted, amounts, lateShare(split, instant));
}

/** Makes what is settled so far the baseline. Its errors, such as the server's start-up, are not carried on. */
export function closeHistory(split: Split): void {
  Object.assign(split, { historyUs: settledUs(split), owed: perWork(zero), overcounted: zero() });
  split.total.carriedUs = 0;
  if (split.total.cgroup.trialUs > 0) split.total.cgroup = newCgroupCheck();
}

/** Settles the oldest interval, which must have ended. `countersSource` names the server's counters. */
export function settleOldest(split: Split, claims: readonly Claim[], countersSource: string | undefined): void {
  const interval = split.intervals.shift()!;
  const total = totalOf(split.total, interval, split.intervals[0]!);
  split.source = total && (total.fromCgroup ? CGROUP_SOURCE : countersSource);
  split.apportionedUs.replication += Math.min(interval.uncounted.cpuUs, total?.amounts.cpuUs ?? Infinity);
  if (!total) {
    for (const work of WORK) {
      add(split.used[work], interval.known[work]);
      // With no total to stay within, rows that came late are added as they are.
      for (const resource of RESOURCES) split.used[work][resource] += Math.max(0, split.owed[work][resource]);
    }
    split.owed = perWork(zero);
    return;
  }
  const fetches: Claim = { activity: 'replication', most: { ...zero(), cpuUs: total.fetchMarginUs }, grant() {} };
  const spentUs = divide(split, interval, total.amounts, [...claims, fetches]);
  if (split.source) (split.totals[split.source] ??= { startUs: interval.fromUs, value: 0 }).value += spentUs;
}

/** Returns the CPU time that the five activities were given. */
function divide(split: Split, interval: Interval, total: Amounts, claims: readonly Claim[]): number {
  const lengthUs = lengthOf(interval);
  const fading = Math.exp(-lengthUs / DEBT_LIFETIME_US);
  const grants = claims.map(zero);
  const spent = { ...total };
  for (const resource of RESOURCES) {
    const { used, other, claimed, owed } = apportion({
      total: total[resource],
      known: perWork((work) => interval.known[work][resource]),
      claims: claims.map(({ activity, most }) => ({ activity, most: most[resource] })),
      owed: perWork((work) => split.owed[work][resource]),
      usualOther: resource === 'cpuUs' ? split.usualOtherCores * lengthUs : 0,
    });
    const takenBack = Math.min(other, split.overcounted[resource]);
    split.overcounted[resource] = (split.overcounted[resource] - takenBack) * fading;
    split.used.other[resource] += other - takenBack;
    spent[resource] -= takenBack;
    claims.forEach(({ most }, i) => (grants[i]![resource] = most[resource] * claimed));
    for (const work of WORK) {
      split.used[work][resource] += used[work];
      split.owed[work][resource] = owed[work] * fading;
    }
    if (resource !== 'cpuUs') continue;
    for (const work of WORK) {
      const granted = claims.reduce((sum, { activity }, i) => sum + (activity === work ? grants[i]!.cpuUs : 0), 0);
      split.apportionedUs[work] += Math.min(granted, used[work]);
    }
    const rise = other / lengthUs - split.usualOtherCores;
    split.usualOtherCores += rise * (rise < 0 ? 1 : Math.min(1, lengthUs / USUAL_OTHER_RISE_US));
  }
  claims.forEach((claim, i) => claim.grant(grants[i]!));
  return spent.cpuUs;
}
