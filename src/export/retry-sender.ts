import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../config/schema.js';
import type { Destination, Outcome } from '../destinations/destination.js';
import type { Batch, Signal } from '../signals/records.js';
import type { RowSignal } from '../state/stream-key.js';
import type { Pacing } from '../tail/types.js';
import { RateLimiter } from './rate-limiter.js';
import { SendWindow } from './send-window.js';
import { turnOffAdvice } from './signal-advice.js';

const MAX_RETRY_AFTER_MS = 3_600_000;
const FIRST_WAIT_MS = 50;

export interface RetryOptions extends Pick<Config, 'fromEnvironment'> {
  stopping: AbortSignal;
  /** For how long a failing request is repeated. By default a longer fault is left to the next poll, which holds no rows while it waits. */
  retryForMs?: number;
}

/** A destination as all sources share it. It rides out a brief fault, and keeps to its rate limit and to each signal's Retry-After. */
export class RetrySender {
  /** For spans and logs together. Metrics do not wait, because they are few and go stale. */
  readonly rateLimiter: RateLimiter | undefined;
  private readonly windows = { traces: new SendWindow(), logs: new SendWindow() };
  private readonly pauses = new Map<Signal, { until: number; message: string }>();
  private readonly accepted = new Set<Signal>();

  constructor(
    readonly destination: Destination,
    private readonly options: RetryOptions,
  ) {
    const { maxRecordsPerSecond } = destination;
    this.rateLimiter = maxRecordsPerSecond ? new RateLimiter(maxRecordsPerSecond, options.stopping) : undefined;
  }

  get isStopping(): boolean {
    return this.options.stopping.aborted;
  }

  /** How a stream whose rows give these signals is to offer them. */
  pacingOf(signals: readonly RowSignal[]): Pacing {
    return {
      windows: signals.map((signal) => this.windows[signal]),
      maxPageRows: this.rateLimiter?.perSecond ?? Infinity,
    };
  }

  /** Returns the outcome of the last attempt. A request in flight is never abandoned, also when the agent stops. */
  async send(batch: Batch, onRetry: () => void): Promise<Outcome> {
    const { retryForMs = 1000 } = this.options;
    const limiter = batch.signal === 'metrics' ? undefined : this.rateLimiter;
    if (limiter) await limiter.take(batch.records.length);
    const giveUpAt = Date.now() + retryForMs;
    for (let stepMs = FIRST_WAIT_MS; ; stepMs *= 2) {
      const outcome = await this.sendOnce(batch);
      if (outcome.kind !== 'retry') return outcome;
      const waitMs = Math.max(outcome.retryAfterMs ?? 0, stepMs * (1 + Math.random()));
      if (Date.now() + waitMs > giveUpAt + FIRST_WAIT_MS || this.isStopping) return outcome;
      // A timer may fire a millisecond early, which would fall inside the pause.
      await sleep(waitMs + 2);
      if (limiter) await limiter.take(batch.records.length);
      onRetry();
    }
  }

  /** Makes one attempt, unless the backend has asked for a pause or the agent is stopping. */
  async sendOnce(batch: Batch): Promise<Outcome> {
    const { signal } = batch;
    const pause = this.pauses.get(signal);
    if (pause && pause.until > Date.now())
      return { kind: 'retry', message: pause.message, retryAfterMs: pause.until - Date.now(), notStored: true };
    if (this.isStopping) return { kind: 'retry', message: 'the agent is stopping.', notStored: true };

    const [sentAt, loopBefore] = [performance.now(), performance.eventLoopUtilization()];
    const outcome = await this.destination.send(batch);
    const { utilization } = performance.eventLoopUtilization(loopBefore);
    if (signal !== 'metrics') this.windows[signal].adjust(outcome, sentAt, performance.now(), utilization);
    if (outcome.kind === 'accepted') this.accepted.add(signal);
    if (outcome.kind === 'hold' && (outcome.signalNotTaken || this.takesOnlyOthers(signal)))
      return { ...outcome, message: `${outcome.message} ${turnOffAdvice(signal, this.options)}` };
    if (outcome.kind !== 'retry' || !outcome.retryAfterMs) return outcome;
    const retryAfterMs = Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS);
    const until = Math.max(this.pauses.get(signal)?.until ?? 0, Date.now() + retryAfterMs);
    this.pauses.set(signal, { until, message: outcome.message });
    return { ...outcome, retryAfterMs };
  }

  /** A sentence to add to a message about a signal that is being refused, or nothing if the backend has taken it before. */
  adviceOn(signal: Signal): string {
    return this.accepted.has(signal) ? '' : ` ${turnOffAdvice(signal, this.options)}`;
  }

  private takesOnlyOthers(signal: Signal): boolean {
    return this.accepted.size > 0 && !this.accepted.has(signal);
  }
}
