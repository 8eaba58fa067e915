// What the tailer needs of a table, a backend and the state. It knows nothing else of them.

export interface Stamped {
  second: number;
  /** The microseconds past `second`. */
  micros: number;
  /** A 52-bit hash of the row. */
  key: number;
  /** 0, or which repeat of an identical row this is. */
  copy: number;
}

/** A cheap summary of the wanted rows in one second. It changes when they do. */
export interface Fingerprint {
  rows: number;
  /** The sum of their `micros`. */
  stamps: number;
}

/** A second in which the table has rows, wanted or not. */
export interface Bucket extends Fingerprint {
  second: number;
}

/** A summary that tells one set of rows from another. */
export interface Checksummed {
  rows: number;
  checksum: number;
}

/** Seconds, both included. */
export interface Range {
  from: number;
  to: number;
}

/** How far back a poll looks: over the whole window, or just behind the newest row. */
export type Recount = 'whole' | 'recent';

export interface Reader<Row extends Stamped> {
  /** The server's clock, in seconds. */
  now(): number;
  /** False while the server's answers may leave rows out. No minute is closed on them. */
  readonly trusted: boolean;
  /** The first `limit` buckets, in order. Throws unless the right node answered in full. `closing` says that minutes may be closed on its word. */
  count(from: number, to: number | undefined, limit: number, closing: boolean): Promise<Bucket[]>;
  /** By the first second of each minute. */
  minutes(range: Range): Promise<Map<number, Checksummed>>;
  /** The stamps of the wanted rows, without the rest of them. */
  stamps(range: Range): Promise<Stamped[]>;
  /** The wanted rows, no more than a page at a time. It may end early without saying so. */
  slices(range: Range): AsyncIterable<Row[]>;
}

/**
 * What became of a row, or of one of its records.
 * - `filtered`: left out on purpose.
 * - `refused`: the backend dropped it, and it is not sent again.
 * - `set_aside`: the backend objects to it, and it is kept for `chtail replay --refused`.
 * - `deferred`: it is to be offered again.
 */
export type RowStatus = 'sent' | 'filtered' | 'refused' | 'set_aside' | 'deferred';

/** Why rows were deferred, as far as the tailer needs to know. */
export interface SinkFailure {
  /** Further rows would fare no better, so the poll ends. */
  stop: boolean;
}

export interface Delivery<Failure extends SinkFailure = SinkFailure> {
  statuses: RowStatus[];
  failure?: Failure | undefined;
  /** Runs inside the transaction that records the statuses. */
  commit?: (() => void) | undefined;
}

export type Sink<Row, Failure extends SinkFailure = SinkFailure> = (rows: Row[]) => Promise<Delivery<Failure>>;

/** A bound on the rows that a sink has been given and has not yet answered for. Several streams may share one. */
export interface Window {
  readonly maxBytes: number;
  bytesInFlight: number;
}

/** What a sink asks of those who offer it rows. */
export interface Pacing {
  /** A slice waits until all of these have room for it. */
  windows: readonly Window[];
  /** A page of more rows would keep its read open on the server for too long. */
  maxPageRows: number;
}

export interface Position {
  /** Where the first run started. Earlier rows are nobody's concern. */
  origin: number;
  /** Seconds before this are closed, and known only by the minute. */
  closedBefore: number;
  /** The time of the newest acknowledged row, in microseconds. No row known before it is outstanding. */
  cursorUs: number;
  /** The newest second seen in the table, wanted rows or not, up to which nothing known is outstanding. */
  newest: number;
}

export interface Entry extends Stamped {
  status: Exclude<RowStatus, 'deferred'>;
}

/** Ids are cut to their low 32 bits. Seconds go by their number within the minute. */
export type MinuteDetail = { ids: ReadonlySet<number> } | { seconds: ReadonlyMap<number, Checksummed> };

export interface ClosedMinute extends Checksummed {
  minute: number;
  filtered: number;
  refused: number;
  detail: MinuteDetail | undefined;
}

export interface Ledger {
  readonly position: Position;
  /** Some of the seconds that had undelivered rows when they were last counted, with how many rows each had in all. */
  undelivered: Map<number, number>;
  /** Of the acknowledged rows from `closedBefore` on. */
  fingerprints(): Map<number, Fingerprint>;
  /** The ids of the acknowledged rows. */
  ids(range: Range): Set<number>;
  /** The ids of those `rows` that the same table on another node has already delivered. */
  deliveredElsewhere(rows: readonly Stamped[]): Set<number>;
  /** Whether another node has closed minutes in the range, of which this one might hold a copy. */
  othersHaveClosed(range: Range): boolean;
  /** Whether a minute's rows are just those acknowledged here plus other nodes' whole minutes. */
  accountsFor(minute: number, found: Checksummed): boolean;
  /** Those that have rows, in order. */
  closedMinutesFrom(minute: number): ClosedMinute[];
  /** One durable transaction. */
  commit(entries: Entry[], position: Position, also?: () => void): void;
}

/** Two identical rows have one key and two ids. */
export const idOf = ({ key, copy }: Stamped): number => key + copy;

/** A copy of the stamp, so that the row itself need not be kept until the commit. */
export function entryOf({ second, micros, key, copy }: Stamped, status: Entry['status']): Entry {
  return { second, micros, key, copy, status };
}

export const minuteOf = (second: number): number => second - (second % 60);

export const CHECKSUM_MODULUS = 2 ** 32;
