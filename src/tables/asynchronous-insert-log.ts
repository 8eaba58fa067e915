import type { z } from 'zod';
import { count, number, recorded, text, type RowOf } from '../clickhouse/columns.js';
import { cut } from '../clickhouse/sql.js';
import { enabled } from '../config/fields.js';
import { keys, section } from '../config/sections.js';
import { logIdentity } from '../signals/records.js';
import { ERROR } from '../signals/severity.js';
import { causedByChtail, isExcludedRow, knownOf, OWNED_COLUMNS, traceOf } from './owned-row.js';
import { idHashSql } from './query-identity.js';
import { fullName } from './table-name.js';
import { MICROS, timeOf, uidOf, type HasColumn, type LogTable, type Settings } from './table.js';
import { exceptionBytes, exceptionText } from './text-policy.js';

// A row is one insert's entry in the server's queue. It has the time of that insert, and is written at the flush.

const EVENT = 'clickhouse.async_insert';

/** By number, because a read over tables of different versions loses an enum's names. */
export const IS_PARSING_ERROR = 'toInt8(status) = 1';
export const ENTRY_STATUS = `if(${IS_PARSING_ERROR}, 'ParsingError', 'FlushError')`;

/** The table has no column for the code, and the text of a parsing error has none either. */
const CODE = String.raw`toInt32OrZero(extract(substring(exception, 1, 20), '^Code: ([0-9]+)[.]'))`;

const options = keys({ enabled });

declare module '../config/source.js' {
  interface TableSections {
    asynchronous_insert_log: z.output<typeof options>;
  }
}

export const FAILED_ENTRIES = {
  name: 'asynchronous_insert_log',
  micros: MICROS,
  identity: 'query_id, flush_query_id, toInt8(status)',
  filters: (): string[] => ['toInt8(status) != 0'],
} as const;

const columns = (has: HasColumn, { config }: Settings) => ({
  ...OWNED_COLUMNS,
  status: text(ENTRY_STATUS),
  database: text('database'),
  table: text('table'),
  format: text('format'),
  statement: text(cut('query', config.max_text_bytes)),
  bytes: count('bytes'),
  rows: recorded(has('rows') && 'rows'),
  flushId: text(cut('flush_query_id', 1024)),
  flushIdHash: number(idHashSql('flush_query_id')),
  code: number(CODE),
  errorName: text(`if(${CODE} = 0, '', toString(errorCodeToName(${CODE})))`),
  exception: text(cut('exception', exceptionBytes(config))),
});

export type EntryRow = RowOf<ReturnType<typeof columns>>;

export const asynchronousInsertLog: LogTable<EntryRow> = {
  ...FAILED_ENTRIES,
  config: section(options)
    .prefault({})
    .describe('Asynchronous inserts that failed, where `system.asynchronous_insert_log` can be read.'),
  signals: ['logs'],
  relation: 'names a query',
  optionalGrant: { gives: 'failed asynchronous inserts' },
  columns,
  hasMessage: () => true,
  // text_log has the format string of a flush's error, and none for an entry that did not parse.
  failureOf: (row) => (row.code === 0 ? undefined : { idHash: row.flushIdHash, exception: row.exception }),
  records(row, context, settings) {
    const { config } = settings;
    const { owner } = context;
    if (causedByChtail(row, context) || isExcludedRow(row, context, config)) return {};
    const known = { ...knownOf(row, context, settings), query: row.statement, tables: fullName(row) };
    const exception = exceptionText(row.exception, known, config).trimEnd();
    return {
      log: {
        timeUs: timeOf(row),
        severity: ERROR,
        eventName: EVENT,
        body: `asynchronous insert into ${fullName(row)} failed${exception && `: ${exception}`}`,
        attributes: [
          logIdentity(EVENT, uidOf(row)),
          {
            'clickhouse.query_id': row.queryId || undefined,
            'clickhouse.user': owner?.user || undefined,
            'clickhouse.database': row.database,
            'clickhouse.table': row.table,
            'clickhouse.rows': row.rows,
            'clickhouse.size_bytes': row.bytes,
            'clickhouse.async_insert.status': row.status,
            'clickhouse.async_insert.format': row.format || undefined,
            'clickhouse.async_insert.flush_query_id': row.flushId || undefined,
            'clickhouse.exception': exception || undefined,
            'clickhouse.exception_code': row.code || undefined,
            'error.type': row.errorName || row.status,
          },
        ],
        ...traceOf(row, context),
      },
    };
  },
};
