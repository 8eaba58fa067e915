import { SpanKind } from '@opentelemetry/api';
import type { z } from 'zod';
import { count, number, recorded, text, type RowOf } from '../clickhouse/columns.js';
import { cut, identifier, literal } from '../clickhouse/sql.js';
import { enabled } from '../config/fields.js';
import { keys, section } from '../config/sections.js';
import { spanIdFrom, traceIdFrom } from '../signals/ids.js';
import { exceptionEvents, logIdentity } from '../signals/records.js';
import { ERROR } from '../signals/severity.js';
import { causedByChtail, isExcludedRow, knownOf, namesQuery, ownedColumns, traceOf } from './owned-row.js';
import { usageAttributes, usageColumns } from './resource-usage.js';
import { fullName, parseTable, stableName } from './table-name.js';
import { MICROS, timeOf, uidOf, type HasColumn, type LogTable, type Settings } from './table.js';
import { exceptionBytes, exceptionText } from './text-policy.js';

const EVENT = 'clickhouse.view';
const FAILED = '(toInt8(status) > 2 OR exception_code != 0)';

/** Despite its name, this column has the id of the query that ran the view, also where that is a shard's part of another. */
export const VIEW_QUERY_ID = 'initial_query_id';

const options = keys({ enabled });

declare module '../config/source.js' {
  interface TableSections {
    query_views_log: z.output<typeof options>;
  }
}

export const QUERY_VIEWS_LOG_ROWS = {
  name: 'query_views_log',
  micros: MICROS,
  identity: 'initial_query_id, view_name, toInt8(status), view_duration_ms',
} as const;

const columns = (has: HasColumn, { config }: Settings) => ({
  ...ownedColumns(VIEW_QUERY_ID),
  ...usageColumns(has),
  view: text('view_name'),
  target: text('view_target'),
  durationMs: number('view_duration_ms'),
  readRows: count('read_rows'),
  readBytes: count('read_bytes'),
  writtenRows: count('written_rows'),
  writtenBytes: count('written_bytes'),
  memory: recorded('greatest(peak_memory_usage, 0)'),
  code: number('exception_code'),
  errorType: text(`multiIf(exception_code != 0, toString(errorCodeToName(exception_code)), ${FAILED}, '_OTHER', '')`),
  exception: text(cut('exception', exceptionBytes(config))),
  // It is never sent. It tells the masking which words of the exception are names, and which are the view's literals.
  definition: text(`if(${FAILED}, ${cut('view_query', config.max_text_bytes)}, '')`),
});

export type ViewRow = RowOf<ReturnType<typeof columns>>;

const hasFailed = ({ code, errorType }: ViewRow) => code !== 0 || errorType !== '';

/** Each export to a `clickhouse` destination runs its views. The server puts some names in backticks, so both spellings are sought. */
function withoutDestinationViews({ destinationDatabases }: Settings): string {
  const starts = destinationDatabases.flatMap((name) => [`${name}.otel_`, `${identifier(name)}.otel_`]);
  return starts.map((start) => `NOT startsWith(view_name, ${literal(start)})`).join(' AND ') || '1';
}

export const queryViewsLog: LogTable<ViewRow> = {
  ...QUERY_VIEWS_LOG_ROWS,
  config: section(options)
    .prefault({})
    .describe('Each run of a materialized view, where `system.query_views_log` can be read.'),
  signals: ['traces', 'logs'],
  relation: 'names a query',
  optionalGrant: { gives: 'materialized views' },
  filters: (settings) => [withoutDestinationViews(settings)],
  columns,
  hasMessage: hasFailed,
  failureOf: (row) => (row.exception && namesQuery(row) ? { idHash: row.idHash, exception: row.exception } : undefined),
  records(row, context, settings) {
    const { config } = settings;
    const { owner } = context;
    const failed = hasFailed(row);
    const view = parseTable(row.view);
    if (causedByChtail(row, context) || isExcludedRow(view, context, config) || (owner?.dropped && !failed)) return {};

    const uid = uidOf(row);
    const query = traceOf(row, context);
    const ids = { traceId: query.traceId ?? traceIdFrom('view', uid), spanId: spanIdFrom('view', uid) };
    const name = `view ${fullName(stableName(view))}`;
    const target = row.target ? parseTable(row.target) : undefined;
    // The definition comes first, because all that follows an INSERT's FORMAT counts as its data.
    const known = {
      ...knownOf(row, context, settings),
      query: `${row.definition};\n${owner?.text ?? ''}`,
      tables: `${row.view}, ${row.target}, ${owner?.tables ?? ''}`,
    };
    const exception = failed ? exceptionText(row.exception, known, config) : undefined;
    const errorType = failed ? row.errorType || String(row.code) : undefined;
    const endUs = timeOf(row);
    const attributes = [
      {
        'db.system.name': 'clickhouse',
        'clickhouse.view': fullName(view),
        'clickhouse.database': target?.database,
        'clickhouse.table': target?.table,
        'clickhouse.query_id': query.traceId && row.queryId,
        'clickhouse.user': owner?.user || undefined,
        'clickhouse.duration_ms': row.durationMs,
        'clickhouse.read_rows': row.readRows,
        'clickhouse.read_bytes': row.readBytes,
        'clickhouse.written_rows': row.writtenRows,
        'clickhouse.written_bytes': row.writtenBytes,
        'clickhouse.exception': exception || undefined,
        'clickhouse.exception_code': row.code || undefined,
        'error.type': errorType,
      },
      usageAttributes(namesQuery(row) ? 'query' : 'other', row),
    ];
    return {
      span: {
        ...ids,
        parentSpanId: query.spanId,
        name,
        kind: SpanKind.INTERNAL,
        startUs: Math.max(0, endUs - row.durationMs * 1000),
        endUs,
        attributes,
        error: exception,
        events: errorType ? exceptionEvents(endUs, errorType, exception ?? '') : undefined,
        sampleRate: failed ? undefined : owner?.sampleRate,
      },
      log: !failed
        ? undefined
        : {
            ...ids,
            timeUs: endUs,
            severity: ERROR,
            eventName: EVENT,
            body: `${name} failed${exception ? `: ${exception}` : ''}`,
            attributes: [logIdentity(EVENT, uid), ...attributes],
          },
    };
  },
};
