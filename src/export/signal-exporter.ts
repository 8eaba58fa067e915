import { clock } from '../clock.js';
import type { Destination, Outcome } from '../destinations/destination.js';
import type { Monitor, Subject } from '../internal-events/monitor.js';
import type { Attributes } from '../signals/records.js';
import type { RowSignal } from '../state/stream-key.js';
import type { RowStatus, SinkFailure } from '../tail/types.js';
import { Backoff } from './backoff.js';
import { batchOf, type PendingRecord } from './pending-record.js';
import type { RateLimiter } from './rate-limiter.js';
import { RefusalEvidence } from './refusal-evidence.js';
import type { RetrySender } from './retry-sender.js';
import { sendSplitting, type SplitResult, type Unanswered } from './split-sender.js';

/** About 1.3 MB of ordinary rows. */
const RECORDS_PER_REQUEST = 1000;
const MAX_REFUSED_SLICES = 64;
const LONG_LIMITING_MS = 60_000;

/** Why some records were not delivered. They stay in ClickHouse, and are read again. */
export interface ExportFailure extends SinkFailure {
  signal: RowSignal;
  message: string;
  /** What has to wait: only the stream, if its records may be the cause, or else all of the signal. */
  holds: 'stream' | 'signal';
  /** Someone has to act before another attempt can succeed. */
  needsFix: boolean;
  /** The signal is held, yet a firewall may object only to these records. Another stream's request would show that. */
  mayBeRecords?: boolean;
}

export type SignalResult = Pick<SplitResult, 'statuses' | 'reasons'> & { failure: ExportFailure | undefined };

/** Whether the backend would accept a record of this time and then drop it for its age. */
export const isTooOld = ({ maxAgeMs }: Destination, signal: RowSignal, second: number): boolean =>
  second * 1000 < clock.wall() - (maxAgeMs?.[signal] ?? Infinity);

export const ageLimitOf = ({ maxAgeMs }: Destination, signal: RowSignal): string =>
  `older than the ${maxAgeMs![signal]! / 3_600_000} h that this backend keeps`;

/** Sends one signal from one source to one destination, and knows whether that signal is failing. */
export class SignalExporter {
  readonly backoff: Backoff;
  private readonly subject: Subject;
  private readonly evidence = new RefusalEvidence();
  /** The latest failure, until a request is accepted. */
  private failure: ExportFailure | undefined;
  private failedAt = 0;
  private recordsPerRequest: number;
  /** When the backend last put a request off and its size may have been the cause. */
  private sizeSuspectedAt: number | undefined;
  private refusedSlices = 0;
  private refusedSlicesAllowed = 2;

  constructor(
    readonly signal: RowSignal,
    private readonly sender: RetrySender,
    private readonly monitor: Monitor,
    private readonly route: Subject,
    backoffStepMs: number,
  ) {
    this.subject = { ...route, signal };
    this.backoff = new Backoff(backoffStepMs);
    this.recordsPerRequest = this.mostRecordsPerRequest;
  }

  /** The failure that holds the whole signal, if there is one. */
  get heldBy(): ExportFailure | undefined {
    return this.failure?.holds === 'signal' ? this.failure : undefined;
  }

  async send(resource: Attributes, records: PendingRecord[]): Promise<SignalResult> {
    if (records.length > 0 && this.heldBy && this.backoff.isWaiting)
      return { statuses: [], reasons: new Map(), failure: this.heldBy };
    const startedAt = clock.now();
    const { statuses, reasons, unanswered } = await sendSplitting(records, {
      send: (some) => this.sendRequest(resource, some, startedAt),
      statusesOf: (some, outcome) => this.statusesOf(some, outcome),
      evidence: this.evidence,
      recordsPerRequest: this.recordsPerRequest,
      groupOf: ({ sampleRate }) => this.sender.destination.oneSampleRatePerRequest && sampleRate,
    });
    this.noticeRateLimit('max_records_per_second', this.sender.recordLimiter);
    this.noticeRateLimit('max_trace_bytes_per_second', this.sender.traceByteLimiter);
    const waiting = records.find(({ index }) => !statuses[index]);
    const failure = unanswered
      ? this.failureOf(unanswered, waiting!)
      : waiting && this.refusalOf(reasons.get(waiting.index)!);
    if (failure) this.noteFailure(failure, startedAt, unanswered?.kind === 'retry' ? unanswered.retryAfterMs : 0);
    return { statuses, reasons, failure };
  }

  /** For when a request is accepted, or nothing is waiting any more. */
  recover(): void {
    if (!this.failure) return;
    this.failure = undefined;
    this.backoff.reset();
    this.monitor.recover(this.subject);
  }

  private get mostRecordsPerRequest(): number {
    const { destination, recordLimiter } = this.sender;
    return Math.min(destination.maxRecordsPerRequest ?? RECORDS_PER_REQUEST, recordLimiter?.maxPerRequest ?? Infinity);
  }

  /** A backlog is expected to meet the limit for a while, but a steady rate above it would fall ever further behind. */
  private noticeRateLimit(key: string, rateLimiter: RateLimiter | undefined): void {
    if (!rateLimiter) return;
    const message = `rows have been waiting for over a minute, because ${key} is ${rateLimiter.perSecond}. If the lag in \`chtail status\` keeps growing, raise it as far as the backend allows, or lower sample_rate.`;
    this.monitor.notice(this.route, 'warn', message, rateLimiter.limitingForMs > LONG_LIMITING_MS);
  }

  private async sendRequest(resource: Attributes, records: PendingRecord[], sliceStartedAt: number): Promise<Outcome> {
    const sentAt = clock.now();
    const outcome = await this.sender.send(batchOf(this.signal, resource, records), () =>
      this.monitor.count('retries', this.route),
    );
    if (outcome.kind === 'accepted') {
      // A slice that was already on its way must not end the backoff for a failure that came after it.
      if (sliceStartedAt >= this.failedAt) this.recover();
      this.refusedSlices = 0;
      // A smaller request that passes says nothing about a larger one.
      if (records.length >= this.recordsPerRequest) {
        this.sizeSuspectedAt = undefined;
        this.recordsPerRequest = Math.min(this.mostRecordsPerRequest, this.recordsPerRequest + 1);
      }
    } else if (outcome.kind === 'retry' && outcome.suspect === 'size') {
      // A rate limit never passes a request above its burst. That is likely only once waiting has not helped.
      if (sentAt > (this.sizeSuspectedAt ?? Infinity))
        this.recordsPerRequest = Math.min(this.recordsPerRequest, Math.ceil(records.length / 2));
      this.sizeSuspectedAt = clock.now();
    }
    return outcome;
  }

  private statusesOf(
    records: PendingRecord[],
    { rejected = 0, message }: Extract<Outcome, { kind: 'accepted' }>,
  ): RowStatus[] {
    const { signal, monitor, route } = this;
    const { destination } = this.sender;
    const statuses = records.map(({ second }): RowStatus =>
      isTooOld(destination, signal, second) ? 'refused' : 'sent',
    );
    const tooOld = statuses.filter((status) => status === 'refused').length;
    if (tooOld > 0)
      monitor.warn(
        route,
        `${tooOld} records of ${signal} are ${ageLimitOf(destination, signal)}. They were sent, and count as refused.`,
      );
    if (rejected > 0)
      monitor.warn(
        route,
        `${rejected} records of ${signal} were rejected and will not be sent again: ${message || 'no reason given'}`,
      );
    else if (message) monitor.warn(route, `the backend accepted ${signal} with a warning: ${message}`);
    // The backend does not say which records it rejected, so the count is put on the first.
    let unplaced = rejected - tooOld;
    return statuses.map((status) => (status === 'sent' && unplaced-- > 0 ? 'refused' : status));
  }

  private failureOf(outcome: Unanswered, first: PendingRecord): ExportFailure {
    const failure = { signal: this.signal, message: outcome.message, stop: true };
    if (outcome.kind === 'retry')
      return { ...failure, holds: outcome.suspect === 'content' ? 'stream' : 'signal', needsFix: false };
    const name = `held from ${first.identity}`;
    const mayBeRecords = !outcome.signalNotTaken;
    const holds = mayBeRecords && this.evidence.othersAcceptedAfter(name) ? 'stream' : 'signal';
    this.evidence.refused(name);
    return { ...failure, holds, needsFix: true, mayBeRecords };
  }

  /** Later rows get a chance, more of them each time, because they may show that only these records are at fault. */
  private refusalOf(reason: string): ExportFailure {
    const stop = ++this.refusedSlices >= this.refusedSlicesAllowed;
    if (stop) {
      this.refusedSlices = 0;
      this.refusedSlicesAllowed = Math.min(2 * this.refusedSlicesAllowed, MAX_REFUSED_SLICES);
    }
    const message = `${reason} It has taken no other record since, so all are held. Fix what it objects to, and they will be delivered.${this.sender.adviceOn(this.signal)}`;
    return { signal: this.signal, message, holds: 'stream', needsFix: true, stop };
  }

  private noteFailure(failure: ExportFailure, startedAt: number, retryAfterMs: number | undefined): void {
    if (this.sender.isStopping) return;
    // One stream's failure is the destination's too once it has repeated with nothing accepted in between.
    if (failure.holds === 'signal' || this.failure)
      this.monitor.fail(this.subject, describeFailure(this.route, failure));
    if (failure.holds === 'signal') this.backoff.fail({ startedAt, needsFix: failure.needsFix, retryAfterMs });
    this.monitor.count('retries', this.route);
    this.failure = failure;
    this.failedAt = clock.now();
  }
}

export const describeFailure = (
  { destination }: Pick<Subject, 'destination'>,
  { signal, message }: ExportFailure,
): string => `destination ${destination}: ${signal} are held: ${message}`;
