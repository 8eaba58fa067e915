import { clock } from '../clock.js';

const SECOND_MS = 1000;
/** A request has at most this share of a second's allowance, so that little of it goes unused. */
const REQUESTS_PER_SECOND = 5;

/** Lets requests go in the order in which they came, and no more than `perSecond` records or bytes in any one second. */
export class RateLimiter {
  readonly maxPerRequest: number;
  /** The requests of the last second, oldest first. */
  private readonly recent: { at: number; size: number }[] = [];
  private queue = Promise.resolve();
  private waits = { since: 0, latest: -Infinity };

  constructor(
    readonly perSecond: number,
    private readonly stopping: AbortSignal,
  ) {
    this.maxPerRequest = Math.ceil(perSecond / REQUESTS_PER_SECOND);
  }

  /** For how long requests have kept having to wait. */
  get limitingForMs(): number {
    return this.isLimiting ? this.waits.latest - this.waits.since : 0;
  }

  /** Resolves when a request of this size may be sent, or at once when the agent stops. */
  take(size: number): Promise<void> {
    return (this.queue = this.queue.then(() => this.waitForRoom(size)));
  }

  private get isLimiting(): boolean {
    return clock.now() - this.waits.latest < 3 * SECOND_MS;
  }

  private async waitForRoom(size: number): Promise<void> {
    const { recent, stopping } = this;
    while (!stopping.aborted) {
      const now = clock.now();
      while (recent[0] && recent[0].at + SECOND_MS <= now) recent.shift();
      const total = recent.reduce((sum, request) => sum + request.size, size);
      if (!recent[0] || total <= this.perSecond) return void recent.push({ at: now, size });
      this.waits = { since: this.isLimiting ? this.waits.since : now, latest: now };
      await clock.sleep(recent[0].at + SECOND_MS - now, stopping);
    }
  }
}
