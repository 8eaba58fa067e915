import type { Amounts } from '../tables/usage-rows.js';
import { add, growth, zero } from './amounts.js';
import { cgroupCorrection, FETCH_MARGIN, newCgroupCheck, type CgroupCheck } from './cgroup-check.js';
import { lengthOf, type Interval } from './intervals.js';

/** A thread reports its CPU time between blocks of work, so the counters can be this late. */
const MAX_COUNTER_LAG_US = 2e6;

/** What one interval's total hands on to the next. Stored as JSON. */
export interface TotalState {
  cgroup: CgroupCheck;
  /** The machine's cores, where the server says. */
  cores?: number | undefined;
  /** CPU time that was reported faster than the machine can spend it. */
  carriedUs: number;
}

export interface IntervalTotal {
  amounts: Amounts;
  fromCgroup: boolean;
  /** How much more than their estimate the cgroup shows that fetches may have used. */
  fetchMarginUs: number;
}

export const newTotalState = (): TotalState => ({ cgroup: newCgroupCheck(), carriedUs: 0 });

/**
 * An OPTIMIZE that ends just at a reading can have its row on one side and the counters' jump on the other. The jump
 * cannot be in an interval whose counters grew by less, so it is then taken to be in the neighbour.
 */
function moveDoubled(from: Interval, to: Interval): void {
  const room = ({ counters, doubled }: Interval) => (counters?.cpuUs ?? NaN) - doubled.cpuUs;
  if (!(room(from) < 0 && room(to) >= from.doubled.cpuUs)) return;
  add(to.doubled, from.doubled);
  from.doubled = zero();
}

/** What the server spent in an interval. Undefined where its counters were not read. */
export function totalOf(state: TotalState, interval: Interval, next: Interval): IntervalTotal | undefined {
  moveDoubled(next, interval);
  moveDoubled(interval, next);
  const { counters, doubled, uncounted } = interval;
  if (!counters) return undefined;
  const amounts = growth(counters, doubled.cpuUs <= counters.cpuUs ? doubled : zero());
  add(amounts, uncounted);

  const correction = cgroupCorrection(state.cgroup, interval, amounts.cpuUs);
  const spentUs = amounts.cpuUs + (correction ?? 0) + state.carriedUs;
  const cores = state.cores ?? Infinity;
  amounts.cpuUs = Math.min(spentUs, cores * lengthOf(interval));
  state.carriedUs = Math.min(spentUs - amounts.cpuUs, cores * MAX_COUNTER_LAG_US);
  const fetchMarginUs = Math.max(0, Math.min(correction ?? 0, FETCH_MARGIN * uncounted.cpuUs));
  return { amounts, fromCgroup: correction !== undefined, fetchMarginUs };
}
