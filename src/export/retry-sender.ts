import { clock } from '../clock.js';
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
const USUAL_SPAN_BYTES = 1000;

export interface RetryOptions extends Pick<Config, 'fromEnvironment'> {
  stopping: AbortSignal;
  /** For how long a failing request is repeated. By default a longer fault is left to the next poll, which holds no rows while it waits. */
  retryForMs?: number;
}

/** A destination as all sources share it. It rides out a brief fault, and keeps to its rate limits and to each signal's Retry-After. */
export class RetrySender {
  /** For spans and logs together. Metrics do not wait, because they are few and go stale. */
  readonly recordLimiter: RateLimiter | undefined;
  readonly traceByteLimiter: RateLimiter | undefined;
  private readonly windows = { traces: new SendWindow(), logs: new SendWindow() };
  private readonly pauses = new Map<Signal, { until: number; message: string }>();
  private readonly accepted = new Set<Signal>();

  constructor(
    readonly destination: Destination,
    private readonly options: RetryOptions,
  ) {
    const { maxRecordsPerSecond, traceLimit } = destination;
    this.recordLimiter = maxRecordsPerSecond ? new RateLimiter(maxRecordsPerSecond, options.stopping) : undefined;
    this.traceByteLimiter = traceLimit && new RateLimiter(traceLimit.bytesPerSecond, options.stopping);
  }

  get isStopping(): boolean {
    return this.options.stopping.aborted;
  }

  /** How a stream whose rows give these signals is to offer them. */
  pacingOf(signals: readonly RowSignal[]): Pacing {
    const bytesPerSecond = (signals.includes('traces') && this.traceByteLimiter?.perSecond) || Infinity;
    return {
      windows: signals.map((signal) => this.windows[signal]),
      maxPageRows: Math.min(this.recordLimiter?.perSecond ?? Infinity, Math.ceil(bytesPerSecond / USUAL_SPAN_BYTES)),
    };
  }

  /** Returns the outcome of the last attempt. A request in flight is never abandoned, also when the agent stops. */
  async send(batch: Batch, onRetry: () => void): Promise<Outcome> {
    const { retryForMs = 1000 } = this.options;
    const traceLimit = batch.signal === 'traces' ? this.destination.traceLimit : undefined;
    const bytes = traceLimit?.bytesOf(batch) ?? 0;
    // A request is split before it waits, so that one which is never sent takes none of the allowance.
    if (
      traceLimit &&
      batch.records.length > 1 &&
      bytes > Math.min(traceLimit.maxRequestBytes, this.traceByteLimiter!.maxPerRequest)
    )
      return { kind: 'too_large', message: `${bytes} bytes of spans is too much for one request.` };
    await this.waitForTurn(batch, bytes);
    const giveUpAt = clock.now() + retryForMs;
    for (let stepMs = FIRST_WAIT_MS; ; stepMs *= 2) {
      const outcome = await this.sendOnce(batch);
      if (outcome.kind !== 'retry') return outcome;
      const waitMs = Math.max(outcome.retryAfterMs ?? 0, stepMs * (1 + clock.random()));
      if (clock.now() + waitMs > giveUpAt + FIRST_WAIT_MS || this.isStopping) return outcome;
      // A timer may fire a millisecond early, which would fall inside the pause.
      await clock.sleep(waitMs + 2);
      await this.waitForTurn(batch, bytes);
      onRetry();
    }
  }

  /** Makes one attempt, unless the backend has asked for a pause or the agent is stopping. */
  async sendOnce(batch: Batch): Promise<Outcome> {
    const { signal } = batch;
    const pause = this.pauses.get(signal);
    if (pause && pause.until > clock.now())
      return { kind: 'retry', message: pause.message, retryAfterMs: pause.until - clock.now(), notStored: true };
    if (this.isStopping) return { kind: 'retry', message: 'the agent is stopping.', notStored: true };

    const [sentAt, loopBefore] = [clock.now(), performance.eventLoopUtilization()];
    const outcome = await this.destination.send(batch);
    const { utilization } = performance.eventLoopUtilization(loopBefore);
    if (signal !== 'metrics') this.windows[signal].adjust(outcome, sentAt, clock.now(), utilization);
    if (outcome.kind === 'accepted') this.accepted.add(signal);
    if (outcome.kind === 'hold' && (outcome.signalNotTaken || this.takesOnlyOthers(signal)))
      return { ...outcome, message: `${outcome.message} ${turnOffAdvice(signal, this.options)}` };
    if (outcome.kind !== 'retry' || !outcome.retryAfterMs) return outcome;
    const retryAfterMs = Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS);
    const until = Math.max(this.pauses.get(signal)?.until ?? 0, clock.now() + retryAfterMs);
    this.pauses.set(signal, { until, message: outcome.message });
    return { ...outcome, retryAfterMs };
  }

  /** A sentence to add to a message about a signal that is being refused, or nothing if the backend has taken it before. */
  adviceOn(signal: Signal): string {
    return this.accepted.has(signal) ? '' : ` ${turnOffAdvice(signal, this.options)}`;
  }

  private async waitForTurn({ signal, records }: Batch, bytes: number): Promise<void> {
    if (signal === 'traces') await this.traceByteLimiter?.take(bytes);
    if (signal !== 'metrics') await this.recordLimiter?.take(records.length);
  }

  private takesOnlyOthers(signal: Signal): boolean {
    return this.accepted.size > 0 && !this.accepted.has(signal);
  }
}
