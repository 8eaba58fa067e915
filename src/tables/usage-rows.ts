import { flag, number, text } from '../clickhouse/columns.js';
import { cut } from '../clickhouse/sql.js';
import { PART_LOG_ROWS } from './part-log.js';
import { idHashSql } from './query-identity.js';
import { QUERY_LOG_ROWS } from './query-log.js';
import { cpuSql, profileEvent } from './resource-usage.js';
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
  /** A request from a client, and not a shard's part of one or the flush of asynchronous inserts. */
  request: boolean;
  user: string;
  database: string;
  kind: string;
  errorName: string;
  /** `database.table`, `MULTIPLE_TABLES`, or empty. */
  table: string;
}

export interface PartUsage extends Amounts {
  event: number;
  durationMs: number;
  database: string;
  table: string;
}

export const MULTIPLE_TABLES = '(multiple)';

export const amountColumns = (has: HasColumn) => ({
  cpuUs: number(cpuSql(has) || '0'),
  diskRead: number(profileEvent(has, 'OSReadBytes') || '0'),
  diskWrite: number(profileEvent(has, 'OSWriteBytes') || '0'),
});

const TABLES = "arrayFilter(name -> name != 'system.one' AND NOT startsWith(name, '_table_function.'), tables)";

export const queryUsage: TableRead<QueryUsage> = {
  ...QUERY_LOG_ROWS,
  // Without the query's text, which is most of a row's bytes.
  identity: 'query_id, toInt8(type), query_duration_ms',
  columns: (has) => ({
    ...amountColumns(has),
    idHash: number(idHashSql('query_id')),
    startUs: number('toUnixTimestamp64Micro(query_start_time_microseconds)'),
    durationMs: number('query_duration_ms'),
    request: flag("(is_initial_query OR initial_query_id = '') AND query_kind != 'AsyncInsertFlush'"),
    user: text("if(initial_user = '', user, initial_user)"),
    database: text(cut('current_database', 256)),
    kind: text('query_kind'),
    errorName: text("if(exception_code = 0, '', toString(errorCodeToName(exception_code)))"),
    table: text(`if(length(${TABLES}) > 1, '${MULTIPLE_TABLES}', ${TABLES}[1])`),
  }),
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
  }),
};
