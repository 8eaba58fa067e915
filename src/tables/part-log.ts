import { SpanKind } from '@opentelemetry/api';
import type { z } from 'zod';
import { count, number, recorded, text, type RowOf } from '../clickhouse/columns.js';
import { cut, list } from '../clickhouse/sql.js';
import { enabled, flag } from '../config/fields.js';
import { keys, section } from '../config/sections.js';
import { spanIdFrom, traceIdFrom } from '../signals/ids.js';
import { exceptionEvents, logIdentity } from '../signals/records.js';
import { ERROR, INFO } from '../signals/severity.js';
import { causedByChtail, knownOf, OWNED_COLUMNS, traceOf } from './owned-row.js';
import { idHashSql } from './query-identity.js';
import { usageAttributes, usageColumns, type Activity } from './resource-usage.js';
import { MICROS, timeOf, uidOf, type HasColumn, type LogTable, type Settings } from './table.js';
import { fullName, stableName } from './table-name.js';
import { exceptionBytes, exceptionText } from './text-policy.js';

const EVENT = 'clickhouse.part';
const NEW_PART = 1;
const REMOVE_PART = 4;
const MUTATE_PART = 5;
const INSERT_WAS_DEDUPLICATED = 389;

/** By number, because a read over tables of different versions loses an enum's names. */
export const PART_EVENTS: Record<number, { type: string; verb: string; activity: Activity }> = {
  1: { type: 'NewPart', verb: 'new part', activity: 'query' },
  2: { type: 'MergeParts', verb: 'merge', activity: 'merge' },
  3: { type: 'DownloadPart', verb: 'fetch', activity: 'replication' },
  4: { type: 'RemovePart', verb: 'remove', activity: 'other' },
  5: { type: 'MutatePart', verb: 'mutation', activity: 'mutation' },
  6: { type: 'MovePart', verb: 'move', activity: 'other' },
};

const MERGE_REASONS: Record<number, string> = {
  2: 'RegularMerge',
  3: 'TTLDeleteMerge',
  4: 'TTLRecompressMerge',
  5: 'TTLDropMerge',
};

const options = keys({
  enabled,
  include_removals: flag.prefault(false).describe('Also send the removal of parts.'),
  include_system_database: flag.prefault(false).describe('Also send the parts of the `system` database.'),
  include_destination_tables: flag
    .prefault(false)
    .describe(
      'Also send the parts of `otel_*` tables in the database of a `clickhouse` destination. Feeds back if that is this server.',
    ),
});

declare module '../config/source.js' {
  interface TableSections {
    part_log: z.output<typeof options>;
  }
}

export const PART_LOG_ROWS = {
  name: 'part_log',
  micros: MICROS,
  identity: 'toInt8(event_type), toString(database), toString(table), part_name, query_id, duration_ms',
} as const;

const columns = (has: HasColumn, { config }: Settings) => ({
  ...OWNED_COLUMNS,
  ...usageColumns(has),
  event: number('toInt8(event_type)'),
  reason: number(has('merge_reason') ? 'toInt8(merge_reason)' : '0'),
  durationMs: number('duration_ms'),
  database: text('database'),
  table: text('table'),
  part: text('part_name'),
  rows: count('rows'),
  bytes: count('size_in_bytes'),
  memory: recorded(has('peak_memory_usage') && 'peak_memory_usage'),
  code: number('error'),
  // A merge or a mutation writes its lines to text_log under its table's UUID and its part's name.
  lineIdHash: number(
    `if(error = 0, 0, ${idHashSql(has('table_uuid') ? "if(query_id = '', concat(toString(table_uuid), '::', part_name), query_id)" : 'query_id')})`,
  ),
  errorName: text("if(error = 0, '', toString(errorCodeToName(error)))"),
  exception: text(cut('exception', exceptionBytes(config))),
});

export type PartRow = RowOf<ReturnType<typeof columns>>;

const hasFailed = ({ code }: PartRow) => code !== 0 && code !== INSERT_WAS_DEDUPLICATED;

export const partLog: LogTable<PartRow> = {
  ...PART_LOG_ROWS,
  config: section(options).prefault({}).describe('Merges, mutations, fetches and new parts, from `system.part_log`.'),
  signals: ['traces', 'logs'],
  relation: 'names a query',
  expected: { existsIf: 'the server config has a <part_log> section' },
  filters({ config: { part_log }, destinationDatabases }) {
    const events = Object.keys(PART_EVENTS)
      .map(Number)
      .filter((event) => event !== REMOVE_PART || part_log.include_removals);
    const conditions = [`toInt8(event_type) IN ${list(events)}`];
    if (!part_log.include_system_database) conditions.push("database != 'system'");
    if (!part_log.include_destination_tables && destinationDatabases.length > 0) {
      conditions.push(`NOT (database IN ${list(destinationDatabases)} AND startsWith(table, 'otel_'))`);
    }
    return [conditions.join(' AND ')];
  },
  columns,
  hasMessage: hasFailed,
  failureOf: (row) => (hasFailed(row) ? { idHash: row.lineIdHash, exception: row.exception } : undefined),
  mutatedPartOf: ({ event, database, table, part, second }) =>
    event === MUTATE_PART ? { database, table, part, second } : undefined,
  records(row, context, settings) {
    const { owner, mutation } = context;
    const event = PART_EVENTS[row.event];
    const failed = hasFailed(row);
    if (!event || causedByChtail(row, context) || owner?.excluded || (owner?.dropped && !failed)) return {};

    const uid = uidOf(row);
    const query = traceOf(row, context);
    const ids = { traceId: query.traceId ?? traceIdFrom('part', uid), spanId: spanIdFrom('part', uid) };
    const name = `${event.verb} ${fullName(stableName(row))}`;
    const cause = owner ?? mutation?.statement;
    // A mutation's error quotes its statement's expressions, and a filter may apply to that statement.
    const hidden = cause?.excluded && { withoutNames: true, withoutQuery: true };
    const known = { ...knownOf(row, { ...context, owner: cause }, settings), ...hidden };
    const exception = failed
      ? exceptionText(row.exception, { ...known, tables: fullName(row) }, settings.config)
      : undefined;
    const statement = mutation?.statement?.excluded ? undefined : mutation?.statement;
    const errorType = failed ? row.errorName || String(row.code) : undefined;
    const endUs = timeOf(row);
    const attributes = [
      {
        'db.system.name': 'clickhouse',
        'clickhouse.database': row.database,
        'clickhouse.table': row.table,
        'clickhouse.part_name': row.part,
        'clickhouse.event_type': event.type,
        'clickhouse.merge_reason': MERGE_REASONS[row.reason],
        'clickhouse.rows': row.rows,
        'clickhouse.size_bytes': row.bytes,
        'clickhouse.duration_ms': row.durationMs,
        'clickhouse.query_id': query.traceId && row.queryId,
        'clickhouse.mutation_id': mutation?.id,
        'clickhouse.user': statement?.user || undefined,
        'clickhouse.deduplicated': row.code === INSERT_WAS_DEDUPLICATED || undefined,
        'clickhouse.exception': exception || undefined,
        'clickhouse.exception_code': failed ? row.code : undefined,
        'error.type': errorType,
      },
      usageAttributes(event.activity, row),
    ];
    const startUs = Math.max(0, endUs - row.durationMs * 1000);
    return {
      span: {
        ...ids,
        parentSpanId: query.spanId,
        name,
        kind: SpanKind.INTERNAL,
        startUs,
        endUs,
        attributes,
        error: exception,
        events: errorType ? exceptionEvents(endUs, errorType, exception ?? '') : undefined,
        links: statement && [{ traceId: statement.traceId, spanId: statement.spanId, unsampled: statement.dropped }],
        sampleRate: failed ? undefined : owner?.sampleRate,
      },
      log:
        row.event === NEW_PART && !failed
          ? undefined
          : {
              ...ids,
              timeUs: endUs,
              severity: failed ? ERROR : INFO,
              eventName: EVENT,
              body: `${name} ${row.part}${exception ? `: ${exception}` : ''}`,
              attributes: [logIdentity(EVENT, uid), ...attributes],
            },
    };
  },
};
