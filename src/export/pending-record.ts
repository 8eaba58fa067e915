import { attributeOf, type Attributes, type Batch, type Log, type Span } from '../signals/records.js';
import type { RowSignal } from '../state/stream-key.js';
import type { Records } from '../tables/table.js';

export const RECORD_OF = { traces: 'span', logs: 'log' } as const;

/** The time by which a backend tells a record's age. */
export const timeOfRecord = (record: Span | Log): number => ('endUs' in record ? record.startUs : record.timeUs);

/** A record that is still to be sent. */
export class PendingRecord {
  constructor(
    readonly record: Span | Log,
    /** The place of its row among the rows that are sent together. */
    readonly index: number,
  ) {}

  get second(): number {
    return Math.floor(timeOfRecord(this.record) / 1e6);
  }

  get sampleRate(): number | undefined {
    return 'endUs' in this.record ? this.record.sampleRate : undefined;
  }

  /** Stays the same when the record is made again in a later poll. */
  get identity(): string {
    const { record } = this;
    return `${timeOfRecord(record)} ${attributeOf(record.attributes, 'log.record.uid') ?? record.spanId}`;
  }
}

/** One for each row that has a record of this signal. */
export function pendingOf(all: readonly (Records | undefined)[], signal: RowSignal): PendingRecord[] {
  const pending: PendingRecord[] = [];
  all.forEach((records, index) => {
    const record = records?.[RECORD_OF[signal]];
    if (record) pending.push(new PendingRecord(record, index));
  });
  return pending;
}

export const batchOf = (signal: RowSignal, resource: Attributes, pending: readonly PendingRecord[]): Batch =>
  ({ signal, resource, records: pending.map(({ record }) => record) }) as Batch;
