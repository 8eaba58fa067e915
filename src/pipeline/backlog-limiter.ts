import pLimit, { type LimitFunction } from 'p-limit';

/** Large reads take turns, so that memory does not grow with the number of sources that are behind. */
export class BacklogLimiter {
  /** When any reader last got rows through. One that waits behind it is not stalled. */
  progressAt = 0;
  readonly take: LimitFunction;

  constructor(atOnce: number) {
    this.take = pLimit(atOnce);
  }
}
