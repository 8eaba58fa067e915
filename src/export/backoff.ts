import { clock } from '../clock.js';

/** The longest wait between attempts at something that fails, unless the backend asks for more. */
export const MAX_BACKOFF_MS = 30_000;

/** A single run stops trying something once it has failed for this long, or this often if someone has to act first. */
const KEEP_TRYING_MS = 10_000;
const ATTEMPTS_WHEN_FIX_IS_NEEDED = 3;

export interface FailedAttempt {
  /** When the attempt began. */
  startedAt: number;
  /** Someone has to act before another attempt can succeed. */
  needsFix?: boolean | undefined;
  retryAfterMs?: number | undefined;
}

/** When to try again something that is failing: a source, a stream or a signal. The wait doubles, with jitter. */
export class Backoff {
  failures = 0;
  /** No attempt is made before this time. */
  until = 0;
  private since = 0;
  private needsFix = false;

  /** `stepMs` is the wait after the second failure. The wait grows to ten times that. */
  constructor(private readonly stepMs: number) {}

  get isWaiting(): boolean {
    return clock.now() < this.until;
  }

  /** Whether a single run should wait for the next attempt. */
  get isWorthWaitingFor(): boolean {
    return this.until - this.since < KEEP_TRYING_MS && !(this.needsFix && this.failures >= ATTEMPTS_WHEN_FIX_IS_NEEDED);
  }

  fail({ startedAt, needsFix = false, retryAfterMs = 0 }: FailedAttempt): void {
    if (this.failures === 0) this.since = startedAt;
    // Requests that were in flight together have failed together, which counts once.
    if (this.failures === 0 || startedAt >= this.until) this.failures++;
    this.needsFix = needsFix;
    const waitMs = Math.min(MAX_BACKOFF_MS, this.stepMs * Math.min(10, 2 ** (this.failures - 2)));
    this.until = Math.max(this.until, clock.now() + Math.max(retryAfterMs, waitMs * (0.5 + clock.random() / 2)));
  }

  reset(): void {
    this.failures = 0;
    this.until = 0;
  }
}
