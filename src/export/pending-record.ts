import type { Attributes, Batch, Log, Span } from '../signals/records.js';
import type { RowSignal } from '../state/stream-key.js';
import type { MakeRecords } from '../tables/table.js';

const RECORD_OF = { traces: 'span', logs: 'log' } as const;

/** The time by which a backend tells a record's age. */
export const timeOfRecord = (record: Span | Log): number => ('endUs' in record ? record.startUs : record.timeUs);

/**
 * The records of some rows. They are released once they are encoded, and made again if a backend needs them again,
 * because records that only waited for an answer would be most of the garbage collector's work.
 */
export class LazyRecords {
  private made: ReturnType<MakeRecords> | undefined;

  constructor(private readonly make: MakeRecords) {}

  get all(): ReturnType<MakeRecords> {
    return (this.made ??= this.make());
  }

  has(index: number, signal: RowSignal): boolean {
    return this.all[index]?.[RECORD_OF[signal]] !== undefined;
  }

  /** One for each row that has a record of this signal. */
  pending(signal: RowSignal): PendingRecord[] {
    const pending: PendingRecord[] = [];
    this.all.forEach((_, index) => this.has(index, signal) && pending.push(new PendingRecord(this, index, signal)));
    return pending;
  }

  release(): void {
    this.made = undefined;
  }
}

/** A record that is still to be sent. */
export class PendingRecord {
  readonly second: number;

  constructor(
    private readonly records: LazyRecords,
    /** The place of its row among the rows that are sent together. */
    readonly index: number,
    private readonly signal: RowSignal,
  ) {
    this.second = Math.floor(timeOfRecord(this.record) / 1e6);
  }

  get record(): Span | Log {
    return this.records.all[this.index]![RECORD_OF[this.signal]]!;
  }

  /** Stays the same when the record is made again, in this poll or a later one. */
  get identity(): string {
    const { record } = this;
    const uid = record.attributes.find((group) => 'log.record.uid' in group)?.['log.record.uid'];
    return `${timeOfRecord(record)} ${uid ?? record.spanId}`;
  }
}

/** This is a class because V8 keeps the getter of an object literal, and all that it reaches, until a full collection. */
class LazyBatch {
  readonly #pending: readonly PendingRecord[];

  constructor(
    readonly signal: RowSignal,
    readonly resource: Attributes,
    pending: readonly PendingRecord[],
  ) {
    this.#pending = pending;
  }

  get records(): (Span | Log)[] {
    return this.#pending.map(({ record }) => record);
  }

  toJSON(): object {
    return { ...this, records: this.records };
  }
}

/** A batch that holds no record while its request is in flight. */
export const batchOf = (signal: RowSignal, resource: Attributes, pending: readonly PendingRecord[]): Batch =>
  new LazyBatch(signal, resource, pending) as Batch;
