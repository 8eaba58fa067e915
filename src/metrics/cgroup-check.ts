import { lengthOf, type Interval } from './intervals.js';

// A cgroup misses no thread, but it may hold other processes. The server's counters hold only the server, but miss some
// of its threads. So the cgroup corrects the counters by as much as those threads can explain, and no further.

/** What the missed threads may use: a share of the counted CPU, and a little even on an idle server. */
const MISSED_SHARE = 0.15;
const MISSED_CORES = 0.08;
/** A fetch may cost this many times its estimate more, as with TLS or a slow disk. */
export const FETCH_MARGIN = 3;
/** The two are not read at the same instant, so they may differ by this much time's use. */
const SKEW_US = 1e6;
const MIN_COVERAGE = 0.8;
/** How long they must agree before the cgroup is used: at first, and after they have disagreed. */
const FIRST_TRIAL_US = 5e6;
const RETRIAL_US = 300e6;

/** Stored as JSON. */
export interface CgroupCheck {
  /** How much longer the two must agree. The cgroup is in use at 0. */
  trialUs: number;
  /** The difference that has not been passed on yet. */
  pendingUs: number;
  /** The cores that each showed when they last disagreed. Unset once the cgroup is in use again. */
  disagreement?: { cgroup: number; counters: number } | undefined;
}

export const newCgroupCheck = (): CgroupCheck => ({ trialUs: FIRST_TRIAL_US, pendingUs: 0 });

/** What to add to the interval's `countedUs` of CPU time. Undefined if the cgroup is not to be used for it. */
export function cgroupCorrection(check: CgroupCheck, interval: Interval, countedUs: number): number | undefined {
  const lengthUs = lengthOf(interval);
  const coverage = Math.min(1, interval.cgroup.coveredUs / lengthUs);
  if (coverage < MIN_COVERAGE) {
    Object.assign(check, { trialUs: Math.max(check.trialUs, FIRST_TRIAL_US), pendingUs: 0 });
    return undefined;
  }
  const cgroupUs = interval.cgroup.cpuUs + (1 - coverage) * countedUs;
  const difference = check.pendingUs + cgroupUs - countedUs;
  const explicable = MISSED_SHARE * countedUs + MISSED_CORES * lengthUs + FETCH_MARGIN * interval.uncounted.cpuUs;
  const correction = Math.max(-MISSED_SHARE * countedUs, Math.min(difference, explicable));
  check.pendingUs = difference - correction;

  if (Math.abs(check.pendingUs) > SKEW_US * (1 + countedUs / lengthUs)) {
    const disagreement = { cgroup: cgroupUs / lengthUs, counters: countedUs / lengthUs };
    Object.assign(check, { trialUs: RETRIAL_US, pendingUs: 0, disagreement });
    return undefined;
  }
  check.trialUs = Math.max(0, check.trialUs - lengthUs);
  if (check.trialUs > 0) return undefined;
  check.disagreement = undefined;
  return correction;
}
