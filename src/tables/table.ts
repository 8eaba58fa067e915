import type { z } from 'zod';
import type { Columns } from '../clickhouse/columns.js';
import type { Node, SystemTable } from '../clickhouse/node.js';
import { between } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import type { Syntax } from '../signals/dialects.js';
import type { MessageFormat } from '../signals/message-format.js';
import type { Link, Log, Signal, Span, SpanContext } from '../signals/records.js';
import type { Stamped } from '../tail/types.js';
import type { SpanPlacement } from './opentelemetry-span-log.js';
import type { PlanStep } from './plan-tree.js';
import type { QueryIdentity } from './query-identity.js';
import type { TableName } from './table-name.js';

/** What decides which rows are wanted and what becomes of them. */
export interface Settings {
  config: SourceConfig;
  /** The users whose signed statements are chtail's own. */
  ownUsers: readonly string[];
  /** The databases that `clickhouse` destinations write to. */
  destinationDatabases: readonly string[];
}

export interface RecordSettings extends Settings {
  /** The host name of the node that logged the row. */
  host: string;
  /** The server's settings, functions and types. They are read only when a row has a message to mask. */
  serverNames?: ReadonlySet<string> | undefined;
}

/** The query that a row is about. */
export interface Owner extends SpanContext {
  /** Unmasked. */
  text: string;
  syntax: Syntax;
  tables: string;
  user: string;
  /** A filter by user, database or kind applies to it, so nothing that quotes it may leave. */
  excluded: boolean;
  /** It is chtail's. */
  own: boolean;
  /** Its span is left out by a filter or by sampling. */
  dropped: boolean;
  sampleRate: number | undefined;
}

/** What other tables say about a row. */
export interface Context {
  owner?: Owner | undefined;
  /** The application's span, from a traceparent header or from the comment on a shard's initial query. */
  caller?: Link | undefined;
  /** The statement on whose behalf the server ran the query. */
  cause?: Owner | undefined;
  /** The format string and the arguments of the row's exception. */
  format?: MessageFormat | undefined;
  /** The steps of a slow query. */
  plan?: PlanStep[] | undefined;
  /** Where one of the server's own spans goes. */
  placement?: SpanPlacement | undefined;
  /** The newest mutation that a part has taken in, and the statement that made it. */
  mutation?: { id: string; statement: Owner | undefined } | undefined;
  /** The dictionary that a line names by its UUID. */
  dictionary?: TableName | undefined;
  /** How many asynchronous inserts a flush wrote, and the spans of the first of them. */
  inserts?: { count: number; links: Link[] } | undefined;
}

/** An error that the server also writes to text_log, under the query id that has this hash. */
export interface Failure {
  idHash: number;
  exception: string;
}

/** The query by which the server wrote a batch of asynchronous inserts. */
export interface Flush {
  idHash: number;
  startUs: number;
  /** It wrote rows or failed to, so some of its inserts parsed. */
  hadRows: boolean;
}

export interface MutatedPart extends TableName {
  part: string;
  second: number;
}

export interface Records {
  span?: Span | undefined;
  log?: Log | undefined;
}

/** The records of some rows, or undefined for a row that has to wait. Every call gives the same ones. */
export type MakeRecords = () => readonly (Records | undefined)[];

export type HasColumn = (column: string) => boolean;

/** The SQL that places a table's rows in time and tells them apart. */
export interface RowLayout {
  /** The SQL of `Stamped.second`. */
  second: string;
  micros: string;
  identity: string;
  /** Puts the rows in the order of their seconds. It is the table's own sort key where possible, so that the server streams. */
  sortKey: string;
  /** The condition for the seconds `from` through `to`. */
  between(this: void, from: number, to?: number): string;
}

/** How to read a log table. Reads for different purposes have different definitions. */
export interface TableRead<Row> {
  /** The table's key, which for a system table is its bare name. */
  name: string;
  /** Set where `name` is no table's. The rows are then those of `rows`, and are read only on a node that has `lookUp` too. */
  joins?: { rows: string; lookUp: string } | undefined;
  /** The SQL of `Stamped.micros`. */
  micros: string;
  /** The columns that `Stamped.key` is a hash of. Stored state depends on them, so they never change. */
  identity: string;
  /** For a table that lacks event_date and event_time, or whose `micros` and `identity` depend on its columns. */
  layout?(found: SystemTable): Partial<RowLayout>;
  /** Why the table cannot be read as it is on this node, with the fix. */
  problem?(found: SystemTable, node: Node): string | undefined;
  /** Which rows the server is asked for: conditions that exclude each other, the cheapest first. */
  filters(settings: Settings): string[];
  /** A cheaper condition, for a probe between whole recounts. A wanted row that it misses waits for the next of those. */
  roughFilter?(settings: Settings): string;
  /** `types` has the type of each of the table's columns. */
  columns(has: HasColumn, settings: Settings, types: ReadonlyMap<string, string>): Columns<Row>;
}

/** All that chtail knows about a log table. Discovery, the config, `check`, `grants` and the docs derive from it. */
export interface LogTable<Row> extends TableRead<Row> {
  /** The table's section in a source's config, under the table's name. */
  config: z.ZodType<{ enabled: boolean }>;
  /** False where the rest of the config leaves it nothing to send. */
  isWanted?(config: SourceConfig): boolean;
  signals: Signal[];
  /** A row that names a query has the columns of `OWNED_COLUMNS`, and goes into that query's trace. */
  relation: 'is a query' | 'names a query' | "is the server's span" | 'none';
  /** Set for a table that every server is expected to have. Other tables are read only where they exist. */
  expected?: {
    /** Completes the sentence "It exists from its first row on, if ...". */
    existsIf: string;
    /** Advised for the table's section of the server config, besides its database and its name. */
    serverXml?: string;
  };
  /** Set for a table that a login made for an earlier release lacks. `gives` says what is left out without it. */
  optionalGrant?: { gives: string };
  /** How many log rows the server says, in this row, that it threw away. */
  droppedByServer?(row: Row): number;
  /** Whether the row has an exception or a log line to mask. */
  hasMessage?(this: void, row: Row): boolean;
  failureOf?(row: Row): Failure | undefined;
  /** The query whose steps the row's records need. */
  planOf?(this: void, row: Row & Stamped): (QueryIdentity & Stamped) | undefined;
  mutatedPartOf?(this: void, row: Row & Stamped): MutatedPart | undefined;
  /** The UUID of a dictionary that the row is about. */
  dictionaryOf?(this: void, row: Row): { uuid: string } | undefined;
  flushOf?(this: void, row: Row): Flush | undefined;
  /** Nothing, for a row that is left out on purpose. */
  records(row: Row & Stamped, context: Context, settings: RecordSettings): Records;
}

export const MICROS = 'toUnixTimestamp64Micro(event_time_microseconds) % 1000000';

/** The table that has to exist and be granted for this one to be read, besides query_log. */
export const neededTable = ({ name, joins }: Pick<TableRead<unknown>, 'name' | 'joins'>): string =>
  joins?.lookUp ?? name;

export function layoutOf(table: TableRead<unknown>, found: SystemTable): RowLayout {
  const { micros, identity } = table;
  const usual = { second: 'toUnixTimestamp(event_time)', micros, identity, sortKey: 'event_date, event_time', between };
  return { ...usual, ...table.layout?.(found) };
}

export const timeOf = ({ second, micros }: Stamped): number => second * 1e6 + micros;

/** The key is printed in halves, because V8 is slow to print a number past 31 bits. */
export const uidOf = ({ second, micros, key, copy }: Stamped): string =>
  `${second}.${micros}-${Math.floor(key / 2 ** 26)}-${key % 2 ** 26}-${copy}`;
