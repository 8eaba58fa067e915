import type { Attributes, Log, Span } from '../signals/records.js';
import type { MakeRecords, Records } from '../tables/table.js';
import type { RowStatus } from '../tail/types.js';

export const timeOfRecord = (record: Span | Log): number => ('endUs' in record ? record.startUs : record.timeUs);

/**
 * Records that can be let go once they are encoded, and are made again if a backend wants them again. Moving those that
 * only awaited an answer was most of the garbage collector's work.
 */
export class Load {
  private made: ReturnType<MakeRecords> | undefined;

  constructor(private readonly make: MakeRecords) {}

  get records(): ReturnType<MakeRecords> {
    return (this.made ??= this.make());
  }

  /** One for each row that has such a record. */
  parcels(kind: keyof Records): Parcel[] {
    const parcels: Parcel[] = [];
    this.records.forEach((each, index) => each?.[kind] && parcels.push(new Parcel(this, index, kind)));
    return parcels;
  }

  /** What becomes of each row unless a record of it is sent. */
  statusesUnsent(): RowStatus[] {
    return this.records.map((each) => (each ? 'filtered' : 'deferred'));
  }

  letGo(): void {
    this.made = undefined;
  }
}

/** A record on its way. One without a result is still to be delivered. */
export class Parcel {
  /** `rejected` is by a partial success, and `set_aside` by a refusal of this very record. */
  result: 'sent' | 'rejected' | 'set_aside' | undefined;
  /** The backend's words, when it last refused the record. */
  reason: string | undefined;
  /** The record's time, by which a backend tells its age. */
  readonly second: number;

  constructor(
    private readonly load: Load,
    /** Of its row. */
    readonly index: number,
    private readonly kind: keyof Records,
  ) {
    this.second = Math.floor(timeOfRecord(this.record) / 1e6);
  }

  get record(): Span | Log {
    return this.load.records[this.index]![this.kind]!;
  }
}

/**
 * A batch that holds no record while its request is in flight. A class, because V8 keeps the getter of an object
 * literal, and all that it reaches, until a full collection.
 */
export class ParcelBatch {
  readonly #parcels: readonly Parcel[];

  constructor(
    readonly signal: 'traces' | 'logs',
    readonly resource: Attributes,
    parcels: readonly Parcel[],
  ) {
    this.#parcels = parcels;
  }

  get records(): (Span | Log)[] {
    return this.#parcels.map(({ record }) => record);
  }

  toJSON(): object {
    return { ...this, records: this.records };
  }
}
