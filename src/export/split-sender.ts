import { chunksOf } from '../lists.js';
import type { Monitor, Subject } from '../internal-events/monitor.js';
import type { Attributes, Batch, Log, Span } from '../signals/records.js';
import { DestinationError, type RetrySender } from './retry-sender.js';
import { ParcelBatch, timeOfRecord, type Parcel } from './pending-record.js';

/** About 1.3 MB of ordinary rows, and Datadog's limit for logs. */
export const RECORDS_PER_REQUEST = 1000;
const PROBES = 8;
const RECENTLY_MS = 60_000;
const MAX_DOUBTED_SLICES = 64;

const nameOf = (record: Span | Log) => `${timeOfRecord(record)} ${record.spanId}`;

/**
 * Delivers one signal from one source to one destination. It splits what is too large, and tells a record that the
 * backend will not take from a backend that takes nothing: a record is blamed only once others have got through.
 */
export class SplitSender {
  private acceptances = 0;
  private acceptedAt = 0;
  /** Slices that were refused whole, by their first record, and how many acceptances there had been by then. */
  private readonly doubts = new Map<string, number>();
  private doubtedInARow = 0;
  private allowance = 2;

  constructor(
    private readonly sender: RetrySender,
    readonly signal: 'traces' | 'logs',
    private readonly monitor: Monitor,
    private readonly subject: Subject,
  ) {}

  batchOf(resource: Attributes, parcels: readonly Parcel[]): Batch {
    return new ParcelBatch(this.signal, resource, parcels) as Batch;
  }

  /** Sets the result of each parcel that it can, also when it throws. */
  async deliver(resource: Attributes, parcels: readonly Parcel[]): Promise<void> {
    const refused: Parcel[][] = [];
    for (const chunk of chunksOf(parcels, RECORDS_PER_REQUEST)) await this.offer(resource, chunk, refused);
    if (refused.length === 0) return;

    const suspects = refused.flat();
    if (await this.takesOthers(resource, suspects)) {
      for (const chunk of refused)
        await this.isolate(
          resource,
          chunk.filter(({ result }) => !result),
        );
      return;
    }
    // Later slices get a chance, more of them each time, because they may show that only these records are at fault.
    if (++this.doubtedInARow < this.allowance) return;
    this.doubtedInARow = 0;
    this.allowance = Math.min(2 * this.allowance, MAX_DOUBTED_SLICES);
    throw refusesEverything(suspects[0]!);
  }

  private async offer(resource: Attributes, parcels: Parcel[], refused: Parcel[][]): Promise<void> {
    const verdict = await this.sender.send(this.batchOf(resource, parcels), () =>
      this.monitor.count('retries', this.subject),
    );
    if (verdict.kind === 'accepted') return this.accept(parcels, verdict.rejected ?? 0, verdict.message);
    if (verdict.kind === 'too_large' && parcels.length > 1 && refused.length < PROBES) {
      for (const half of chunksOf(parcels, Math.ceil(parcels.length / 2))) await this.offer(resource, half, refused);
      return;
    }
    for (const parcel of parcels) parcel.reason = verdict.message;
    refused.push(parcels);
  }

  private accept(parcels: Parcel[], rejected: number, message: string | undefined): void {
    this.acceptances++;
    this.acceptedAt = Date.now();
    this.doubtedInARow = 0;
    const maxAgeMs = this.sender.destination.maxAgeMs?.[this.signal] ?? Infinity;
    const oldestUs = (Date.now() - maxAgeMs) * 1000;
    let tooOld = 0;
    for (const parcel of parcels) {
      parcel.result = parcel.second * 1e6 < oldestUs ? (tooOld++, 'rejected') : 'sent';
    }
    if (tooOld > 0) {
      this.monitor.warn(
        this.subject,
        `${tooOld} records of ${this.signal} are older than the ${maxAgeMs / 3_600_000} h that this backend keeps. They were sent, and count as refused.`,
      );
    }
    // The backend does not say which, so the count is put on the first.
    if (rejected > tooOld)
      for (const parcel of parcels.filter(({ result }) => result === 'sent').slice(0, rejected - tooOld))
        parcel.result = 'rejected';
    if (rejected > 0)
      this.monitor.warn(
        this.subject,
        `${rejected} records of ${this.signal} were rejected and will not be sent again: ${message || 'no reason given'}`,
      );
    else if (message) this.monitor.warn(this.subject, `the backend accepted ${this.signal} with a warning: ${message}`);
  }

  private async takesOthers(resource: Attributes, suspects: Parcel[]): Promise<boolean> {
    const name = nameOf(suspects[0]!.record);
    if (this.acceptances > (this.doubts.get(name) ?? Infinity)) return this.doubts.delete(name);
    const before = this.acceptances;
    if (suspects.length === 1) {
      if (Date.now() - this.acceptedAt < RECENTLY_MS) return true;
    } else {
      const spread = Array.from(
        { length: PROBES },
        (_, i) => suspects[Math.round(((suspects.length - 1) * i) / (PROBES - 1))]!,
      );
      for (const probe of new Set(spread)) {
        await this.offer(resource, [probe], []);
        if (this.acceptances > before) return true;
      }
    }
    if (this.doubts.size > 16 * MAX_DOUBTED_SLICES) this.doubts.clear();
    this.doubts.set(name, before);
    return false;
  }

  private async isolate(resource: Attributes, parcels: Parcel[]): Promise<void> {
    for (const half of chunksOf(parcels, Math.ceil(parcels.length / 2) || 1)) {
      const refused: Parcel[][] = [];
      await this.offer(resource, half, refused);
      for (const chunk of refused) {
        if (chunk.length > 1) await this.isolate(resource, chunk);
        else chunk[0]!.result = 'set_aside';
      }
    }
  }
}

export function refusesEverything({ reason }: Parcel): DestinationError {
  return new DestinationError(
    `${reason} It has taken no other record either, so all are held. Fix what it objects to, and they will be delivered.`,
    true,
  );
}
