import { flag, number, text } from '../clickhouse/columns.js';
import { cut, list } from '../clickhouse/sql.js';
import { ENTRY_STATUS, FAILED_ENTRIES } from './asynchronous-insert-log.js';
import { POOL_TASK_ID } from './owned-row.js';
import { PART_LOG_ROWS } from './part-log.js';
import { idHashSql } from './query-identity.js';
import { QUERY_LOG_ROWS } from './query-log.js';
import { SHARED_KINDS } from './query-name.js';
import { QUERY_VIEWS_LOG_ROWS, VIEW_QUERY_ID } from './query-views-log.js';
import { cpuSql, profileEvent } from './resource-usage.js';
import type { TableName } from './table-name.js';
import type { HasColumn, TableRead } from './table.js';

// The narrow reads from which the usage metrics are added up. No filter of the user's applies to them.

export interface Amounts {
  cpuUs: number;
  diskRead: number;
  diskWrite: number;
}

export interface QueryUsage extends Amounts {
  idHash: number;
  startUs: number;
  durationMs: number;
  /** A request from a client, and not a shard's part of one, the flush of asynchronous inserts or the server's own. */
  request: boolean;
  /** The server ran it for another query, whose row has its CPU too. */
  nested: boolean;
  user: string;
  /** For a query that another one caused and that has no user: the `idHash` of that one. Otherwise 0. */
  userFrom: number;
  database: string;
  kind: string;
  /** The start of its text, where the kind alone does not give the operation. */
  textStart: string;
  errorName: string;
  /** `UsedTables` as one string, which many rows share. */
  used: string;
}

export interface UsedTables {
  /** The tables that it names and that it reached through them, as `database.table` with backticks where needed. */
  tables: readonly string[];
  /** The tables whose partitions it read, without backticks. */
  readTables: readonly string[];
  /** The materialized views that it ran. */
  views: readonly string[];
}

export interface PartUsage extends Amounts {
  event: number;
  durationMs: number;
  database: string;
  table: string;
  part: string;
  /** Bytes from and to files, which the server records even where it records nothing from the kernel. */
  fileRead: number;
  fileWrite: number;
}

export interface ViewUsage {
  /** As `database.table`, with backticks where needed. */
  target: string;
  cpuUs: number;
  durationMs: number;
}

export interface FailedEntry extends TableName {
  status: string;
}

export const amountColumns = (has: HasColumn) => ({
  cpuUs: number(cpuSql(has) || '0'),
  diskRead: number(profileEvent(has, 'OSReadBytes') || '0'),
  diskWrite: number(profileEvent(has, 'OSWriteBytes') || '0'),
});

/** The one kind of internal query that no other query causes. */
const isRefresh = (has: HasColumn) => (has('client_name') ? "client_name = 'refreshable materialized view'" : '0');

/** For query_log and system.processes. A dictionary's periodic reload is left out too, and so counts as `other`. */
export const nestedSql = (has: HasColumn): string =>
  has('is_internal') ? `(is_internal AND NOT ${isRefresh(has)})` : '0';

/** The columns that label a query, in query_log and in system.processes. */
export function labelColumns(has: HasColumn) {
  const kind = has('query_kind') ? 'query_kind' : "''";
  return {
    idHash: number(idHashSql('query_id')),
    user: text("if(initial_user = '', user, initial_user)"),
    userFrom: number(
      `if(user = '' AND initial_user = '' AND NOT is_initial_query, ${idHashSql('initial_query_id')}, 0)`,
    ),
    database: text(cut('current_database', 256)),
    kind: text(kind),
    textStart: text(`if(${kind} IN ${list(SHARED_KINDS)}, substring(query, 1, 1024), '')`),
  };
}

/** A query over more tables than this is booked to `(multiple)` whichever of them are read. */
const MAX_NAMES = 50;

const joined = (names: string | false) =>
  names ? `arrayStringConcat(arraySlice(${names}, 1, ${MAX_NAMES}), char(1))` : "''";

export function parseUsed(used: string): UsedTables {
  const [tables = [], readTables = [], views = []] = used
    .split('\x02')
    .map((names) => (names ? names.split('\x01') : []));
  return { tables, readTables, views };
}

/** `used` ends with the views that the query ran. */
export const ranViews = ({ used }: QueryUsage): boolean => !used.endsWith('\x02');

const READ_TABLES = "arrayDistinct(arrayMap(name -> replaceRegexpOne(name, '[.][^.]*$', ''), partitions))";
const TABLES = "arrayFilter(name -> name != 'system.one' AND NOT startsWith(name, '_table_function.'), tables)";

export const queryUsage: TableRead<QueryUsage> = {
  ...QUERY_LOG_ROWS,
  // Without the query's text, which is most of a row's bytes.
  identity: 'query_id, toInt8(type), query_duration_ms',
  columns: (has) => ({
    ...amountColumns(has),
    ...labelColumns(has),
    startUs: number('toUnixTimestamp64Micro(query_start_time_microseconds)'),
    durationMs: number('query_duration_ms'),
    request: flag(
      `(is_initial_query OR initial_query_id = '') AND query_kind != 'AsyncInsertFlush' AND NOT ${nestedSql(has)} AND NOT ${isRefresh(has)}`,
    ),
    nested: flag(nestedSql(has)),
    errorName: text("if(exception_code = 0, '', toString(errorCodeToName(exception_code)))"),
    used: text([TABLES, has('partitions') && READ_TABLES, has('views') && 'views'].map(joined).join(' || char(2) || ')),
  }),
};

/** A window view or a live view may have no target, and then stands for its own. */
export const VIEW_TARGET = "if(view_target = '', view_name, view_target)";

/** The views that no query ran, such as those behind a Kafka or Buffer table. The others are read with their INSERT. */
export const backgroundViewUsage: TableRead<ViewUsage> = {
  ...QUERY_VIEWS_LOG_ROWS,
  filters: () => [`(${VIEW_QUERY_ID} = '' OR match(${VIEW_QUERY_ID}, '${POOL_TASK_ID}'))`],
  columns: (has) => ({
    target: text(VIEW_TARGET),
    cpuUs: number(cpuSql(has) || '0'),
    durationMs: number('view_duration_ms'),
  }),
};

export const failedEntries: TableRead<FailedEntry> = {
  ...FAILED_ENTRIES,
  columns: () => ({ database: text('database'), table: text('table'), status: text(ENTRY_STATUS) }),
};

export const partUsage: TableRead<PartUsage> = {
  ...PART_LOG_ROWS,
  // Merges, fetches and mutations. A new part's work is already in its INSERT's counters.
  filters: () => ['toInt8(event_type) IN (2, 3, 5)'],
  columns: (has) => ({
    ...amountColumns(has),
    event: number('toInt8(event_type)'),
    durationMs: number('duration_ms'),
    database: text('database'),
    table: text('table'),
    part: text('part_name'),
    fileRead: number(profileEvent(has, 'ReadBufferFromFileDescriptorReadBytes') || '0'),
    fileWrite: number(profileEvent(has, 'WriteBufferFromFileDescriptorWriteBytes') || '0'),
  }),
};
