import type { Columns } from '../clickhouse/columns.js';
import type { LogTableName } from '../clickhouse/node.js';
import type { SourceConfig } from '../config/schema.js';
import type { Log, Span, SpanContext } from '../signals/records.js';
import type { Stamped } from '../tail/types.js';

/** What decides which rows are wanted and what becomes of them. */
export interface Settings {
  config: SourceConfig;
  /** The users whose signed statements are chtail's own. */
  ownUsers: readonly string[];
  /** The databases that `clickhouse` destinations write to. */
  destinationDatabases: readonly string[];
}

/** The query that a row is about. */
export interface Owner extends SpanContext {
  /** Unmasked. */
  text: string;
  parsed: boolean;
  /** It is chtail's. */
  own: boolean;
  /** Its span is left out by a filter or by sampling. */
  dropped: boolean;
}

/** What other tables say about a row. */
export interface Context {
  owner?: Owner | undefined;
  /** The application's span, from a traceparent header or from the comment on a shard's initial query. */
  caller?: SpanContext | undefined;
}

export interface Records {
  span?: Span | undefined;
  log?: Log | undefined;
}

export type HasColumn = (column: string) => boolean;

/** How to read a log table. Reads for different purposes have different definitions. */
export interface TableRead<Row> {
  name: LogTableName;
  /** The SQL of `Stamped.micros`. */
  micros: string;
  /** The columns that `Stamped.key` is a hash of. Stored state depends on them, so they never change. */
  identity: string;
  /** Which rows the server is asked for: conditions that exclude each other, the cheapest first. */
  filters(settings: Settings): string[];
  /** A cheaper condition, for a glance between whole recounts. A wanted row that it misses waits for the next of those. */
  roughFilter?(settings: Settings): string;
  columns(has: HasColumn, settings: Settings): Columns<Row>;
}

export interface LogTable<Row> extends TableRead<Row> {
  /** Nothing, for a row that is left out on purpose. */
  records(row: Row & Stamped, context: Context, settings: Settings): Records;
}

export const MICROS = 'toUnixTimestamp64Micro(event_time_microseconds) % 1000000';

export const timeOf = ({ second, micros }: Stamped): number => second * 1e6 + micros;

/** The key is printed in halves, because V8 is slow to print a number past 31 bits. */
export const uidOf = ({ second, micros, key, copy }: Stamped): string =>
  `${second}.${micros}-${Math.floor(key / 2 ** 26)}-${key % 2 ** 26}-${copy}`;
