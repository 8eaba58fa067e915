import { perWork, WORK, type Work } from './intervals.js';

/** An activity that was given too much forgoes this share of its later work, so that the correction is no step. */
const GIVE_BACK_SHARE = 0.2;

/** One resource in one interval. */
export interface Demands {
  total: number;
  known: Record<Work, number>;
  /** Work whose use is not known, with the most that it can have used. */
  claims: readonly { activity: Work; most: number }[];
  /** What earlier intervals gave each activity too little or, if negative, too much. */
  owed: Record<Work, number>;
  /** What `other` usually takes. The claims do not get it. */
  usualOther: number;
}

export interface Shares {
  /** With `other`, these add up to the total. None is negative. */
  used: Record<Work, number>;
  other: number;
  /** Every claim got this fraction of its most. */
  claimed: number;
  owed: Record<Work, number>;
}

const fractionThatFits = (wanted: number, available: number) => (wanted > available ? available / wanted : 1);

/** Divides a total among known work, then the claims, then `other`. */
export function apportion({ total, known, claims, owed: owedBefore, usualOther }: Demands): Shares {
  const allKnown = WORK.reduce((sum, work) => sum + known[work], 0);
  // A row's use is spread evenly over its duration, so an interval can be asked for more than it had.
  const fits = fractionThatFits(allKnown, total);
  const used = perWork((work) => known[work] * fits);
  const owed = perWork((work) => owedBefore[work] + known[work] - used[work]);
  let other = Math.max(0, total - allKnown);

  const give = (work: Work, amount: number) => {
    used[work] += amount;
    other = Math.max(0, other - amount);
  };
  const settleDebt = (work: Work) => {
    const amount = Math.max(-GIVE_BACK_SHARE * used[work], Math.min(owed[work], other));
    give(work, amount);
    owed[work] -= amount;
  };

  // Queries come before the claims, which would otherwise leave nothing for them on a server that always merges.
  settleDebt('query');
  const allClaims = claims.reduce((sum, { most }) => sum + most, 0);
  const claimed = fractionThatFits(allClaims, Math.max(0, other - usualOther));
  for (const { activity, most } of claims) give(activity, most * claimed);
  // What one activity gives back can go to another, so those that have too much come first.
  for (const work of WORK.toSorted((a, b) => owed[a] - owed[b])) if (work !== 'query') settleDebt(work);
  return { used, other, claimed, owed };
}
