import pThrottle from 'p-throttle';
import { clock } from '../../clock.js';
import { untilAborted } from '../../net/abort.js';

/** A key may make 10 requests in 10 s. One is left over, for a command run beside the agent. */
const REQUESTS = 9;
const WINDOW_MS = 10_500;

const byKey = new Map<string, RateLimit>();

/** The Cloud API's limit on one API key, shared by all sources with that key. */
export class RateLimit {
  private users = 0;
  private pausedUntil = 0;
  private readonly throttled = pThrottle({ limit: REQUESTS, interval: WINDOW_MS, strict: true })(() => {});

  /** Each source calls `leave` when it closes. */
  static join(key: string): RateLimit {
    const limit = byKey.get(key) ?? new RateLimit();
    byKey.set(key, limit);
    limit.users++;
    return limit;
  }

  leave(): void {
    this.users--;
  }

  /** How often each source can make one request without queueing. */
  get intervalMs(): number {
    return (this.users * WINDOW_MS) / REQUESTS;
  }

  async waitForTurn(signal: AbortSignal): Promise<void> {
    const pauseMs = this.pausedUntil - clock.now();
    if (pauseMs > 0) await clock.sleep(pauseMs, signal);
    signal.throwIfAborted();
    await untilAborted(Promise.resolve(this.throttled()), signal);
  }

  /** After a 429. Something else is using the key, so it is left a whole window. */
  pause(): void {
    this.pausedUntil = clock.now() + WINDOW_MS;
  }
}
