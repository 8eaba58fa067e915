import type { Activity } from '../tables/resource-usage.js';
import type { Amounts } from '../tables/usage-rows.js';

// Divides a node's CPU and disk I/O among the activities. Pure, over plain data that is stored as JSON.
//
// Four activities are measured. `other` is the rest of the total, but the rest is known only late: a finished query's
// row waits for a flush, and a merge reports nothing until it ends. As no sum may go down, `other` is raised only to
// the remainder at a past sample all of whose work has since been reported.

export type Measured = Exclude<Activity, 'other'>;

/** A merge that runs longer than this stops holding `other` back. */
const MAX_HOLD_US = 3600e6;
const MAX_SAMPLES = 240;

export interface Sample {
  timeUs: number;
  /** No merge or mutation that was running at `timeUs` had started before this. */
  clearUs: number;
  /** The total at `timeUs`, less all work known to have started by then. */
  remainder: Amounts;
}

export interface Split {
  startUs: number;
  total: Amounts;
  used: Record<Activity, Amounts>;
  samples: Sample[];
}

export const zero = (): Amounts => ({ cpuUs: 0, diskRead: 0, diskWrite: 0 });

export function combine(a: Amounts, b: Amounts, operation: (a: number, b: number) => number): Amounts {
  return {
    cpuUs: operation(a.cpuUs, b.cpuUs),
    diskRead: operation(a.diskRead, b.diskRead),
    diskWrite: operation(a.diskWrite, b.diskWrite),
  };
}

export const growth = (now: Amounts, before: Amounts): Amounts => combine(now, before, (a, b) => Math.max(0, a - b));

function add(target: Amounts, amounts: Amounts, sign = 1): void {
  target.cpuUs += sign * amounts.cpuUs;
  target.diskRead += sign * amounts.diskRead;
  target.diskWrite += sign * amounts.diskWrite;
}

export function newSplit(startUs: number): Split {
  const used = { query: zero(), merge: zero(), mutation: zero(), replication: zero(), other: zero() };
  return { startUs, total: zero(), used, samples: [] };
}

/** Books work that was done at some time after `sinceUs`. */
export function book(split: Split, activity: Measured, amounts: Amounts, sinceUs: number): void {
  add(split.used[activity], amounts);
  for (let i = split.samples.length - 1; i >= 0 && split.samples[i]!.timeUs > sinceUs; i--)
    add(split.samples[i]!.remainder, amounts, -1);
}

export function addSample(split: Split, timeUs: number, totalGrowth: Amounts, oldestMergeUs: number): void {
  add(split.total, totalGrowth);
  const remainder = { ...split.total };
  for (const activity of ['query', 'merge', 'mutation', 'replication'] as const)
    add(remainder, split.used[activity], -1);
  split.samples.push({ timeUs, clearUs: Math.max(Math.min(timeUs, oldestMergeUs), timeUs - MAX_HOLD_US), remainder });
  if (split.samples.length > MAX_SAMPLES) split.samples = split.samples.filter((_, i) => i % 2 === 0);
}

/** `reportedUs` is the time up to which all finished work has been booked. */
export function settle(split: Split, reportedUs: number): void {
  const clearUs = split.samples.findLast(({ timeUs }) => timeUs <= reportedUs)?.clearUs ?? 0;
  const settled = split.samples.findLastIndex(({ timeUs }) => timeUs <= clearUs);
  if (settled < 0) return;
  split.used.other = combine(split.used.other, split.samples[settled]!.remainder, Math.max);
  split.samples.splice(0, settled + 1);
}
