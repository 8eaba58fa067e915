import pRetry from 'p-retry';
import type { Destination, Outcome } from '../destinations/destination.js';
import type { Batch } from '../signals/records.js';

const MAX_RETRY_AFTER_MS = 3_600_000;
/** A longer fault is left to the poll loop, which holds no rows while it waits. */
const PATIENCE_MS = 1000;

/** The destination takes nothing for now. Its streams keep their positions. */
export class DestinationError extends Error {
  constructor(
    message: string,
    /** Someone has to act first. */
    readonly held: boolean,
    readonly retryAfterMs = 0,
  ) {
    super(message);
  }
}

/** An answer about the records, as opposed to one about the destination. */
export type Verdict = Exclude<Outcome, { kind: 'retry' | 'hold' }>;

/** A destination as all sources share it: its Retry-After holds for all of them. */
export class RetrySender {
  private pause = { until: 0, message: '' };

  constructor(
    readonly destination: Destination,
    private readonly stopping: AbortSignal,
    private readonly patienceMs = PATIENCE_MS,
  ) {}

  /** Rides out a brief fault, and throws DestinationError on a longer one. A request in flight is never abandoned. */
  async send(batch: Batch, onRetry: () => void): Promise<Verdict> {
    // The signal is not handed to p-retry, which would discard an answer that arrives after it.
    return pRetry((attempt) => (attempt > 1 && onRetry(), this.attempt(batch)), {
      retries: Math.round(Math.log2(this.patienceMs / 100)),
      minTimeout: 50,
      randomize: true,
      maxRetryTime: this.patienceMs,
      shouldRetry: ({ error }) =>
        error instanceof DestinationError && !error.held && error.retryAfterMs <= this.patienceMs,
    });
  }

  /** Makes one attempt, for a batch that must not be sent twice. It keeps to Retry-After as `send` does. */
  async sendOnce(batch: Batch): Promise<Outcome> {
    const retryAfterMs = this.pause.until - Date.now();
    if (retryAfterMs > 0) return { kind: 'retry', message: this.pause.message, retryAfterMs, notStored: true };
    return this.destination.send(batch);
  }

  private async attempt(batch: Batch): Promise<Verdict> {
    const wait = this.pause.until - Date.now();
    if (wait > this.patienceMs) throw new DestinationError(this.pause.message, false, wait);
    if (wait > 0) await new Promise((resolve) => setTimeout(resolve, wait + 1));
    this.stopping.throwIfAborted();

    const outcome = await this.destination.send(batch);
    if (outcome.kind === 'hold') throw new DestinationError(outcome.message, true);
    if (outcome.kind !== 'retry') return outcome;
    const retryAfterMs = Math.min(outcome.retryAfterMs ?? 0, MAX_RETRY_AFTER_MS);
    this.pause = { until: Math.max(this.pause.until, Date.now() + retryAfterMs), message: outcome.message };
    throw new DestinationError(outcome.message, false, retryAfterMs);
  }
}
