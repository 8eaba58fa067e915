import { SpanKind } from '@opentelemetry/api';
import type { z } from 'zod';
import { count, recorded, text, type Column, type Count, type RowOf } from '../clickhouse/columns.js';
import { byUsers, HAS_OWN_ID, IS_SIGNED } from '../clickhouse/own.js';
import { cut } from '../clickhouse/sql.js';
import { duration } from '../config/duration.js';
import { choice, enabled, fraction, list, names, textMatching } from '../config/fields.js';
import type { SourceConfig } from '../config/schema.js';
import { keys, rules, section } from '../config/sections.js';
import type { Tags } from '../signals/caller.js';
import { spanIdFrom } from '../signals/ids.js';
import { exceptionEvents, logIdentity, type AttributeGroup, type Attributes } from '../signals/records.js';
import { rowAttributes, type RowAttributes } from '../signals/row-attributes.js';
import { ERROR, INFO, WARN } from '../signals/severity.js';
import { hasFailed, isDropped, isSlow, sampleRateOf } from './query-filter.js';
import { identityColumns, isPerHostDdl, isShard, place, syntaxOfQuery } from './query-identity.js';
import { nameOf, type QueryName } from './query-name.js';
import { profileEvent, usageAttributes, usageColumns } from './resource-usage.js';
import { MICROS, timeOf, uidOf, type HasColumn, type LogTable, type Settings, type TableRead } from './table.js';
import { exceptionBytes, exceptionText, queryText } from './text-policy.js';

const EVENT = 'clickhouse.query';
const MAX_TAG_LENGTH = 256;
const MAX_EVENTS = 60;
const FINISHED = 'toInt8(type) != 1';

const eventName = textMatching(/^[A-Za-z_]\w*$/, 'must be the plain name of an event, such as SelectedRows.');

const options = keys({
  enabled,
  slow_threshold: duration()
    .prefault('5s')
    .describe('A query this slow is logged as WARN and never sampled away. 0 turns this off.'),
  logs: choice(['all', 'slow_and_failed', 'none'])
    .prefault('all')
    .describe('Which queries are also sent as logs. Their spans are sent either way.'),
  exclude_users: names.describe("Leave out these users' queries."),
  exclude_databases: names.describe('Leave out a query when every table it uses is in one of these.'),
  exclude_query_kinds: names.describe('Leave out these kinds, such as `Insert` or `Show`, in any case.'),
  min_duration: duration().prefault('0').describe('Leave out successful queries faster than this.'),
  sample_rate: fraction.prefault(1).describe('The share of traces kept. Failed and slow queries always are.'),
  comment_keys: names.describe(
    'Keys of sqlcommenter comments and of a JSON `log_comment` to send, unmasked, as `clickhouse.comment.<key>`.',
  ),
  profile_events: list(eventName, { most: MAX_EVENTS })
    .prefault([
      'SelectedParts',
      'SelectedMarks',
      'MarkCacheHits',
      'MarkCacheMisses',
      'QueryCacheHits',
      'CachedReadBufferReadFromCacheBytes',
      'CachedReadBufferReadFromSourceBytes',
      'S3ReadRequestsCount',
      'S3WriteRequestsCount',
    ])
    .describe('Up to 60 ProfileEvents to send as `clickhouse.profile_event.<name>`. A list replaces the default.'),
  extra_profile_events: list(eventName)
    .prefault([])
    .describe('ProfileEvents to send besides those. They count towards the 60.'),
});

const allEvents = ({ profile_events = [], extra_profile_events = [] }: Partial<z.output<typeof options>>) => [
  ...new Set([...profile_events, ...extra_profile_events]),
];

const withExtraEvents = options
  .check(
    rules(({ valid, report }) => {
      const excess = allEvents(valid).length - MAX_EVENTS;
      if (excess > 0)
        report(
          'extra_profile_events',
          `and \`profile_events\` may have ${MAX_EVENTS} items together. Remove ${excess}.`,
        );
    }),
  )
  .transform((written) => ({ ...written, profile_events: allEvents(written) }));

declare module '../config/source.js' {
  interface TableSections {
    query_log: z.output<typeof options>;
  }
}

export const QUERY_LOG_ROWS = {
  name: 'query_log',
  micros: MICROS,
  identity: 'query_id, toInt8(type), query',
  // Apart, so that a recount reads the text of only those queries that chtail's user ran.
  filters: ({ ownUsers }: Settings): string[] => [
    `${FINISHED} AND NOT ${byUsers(ownUsers)}`,
    `${FINISHED} AND ${byUsers(ownUsers)} AND NOT ${IS_SIGNED}`,
  ],
  roughFilter: ({ ownUsers }: Settings): string => `NOT (${byUsers(ownUsers)} AND ${HAS_OWN_ID})`,
} as const satisfies Omit<TableRead<never>, 'columns'>;

type EventField = `event${number}`;

function eventColumns(has: HasColumn, events: readonly string[]): Record<EventField, Column<Count>> {
  return Object.fromEntries(events.map((event, i) => [`event${i}`, recorded(profileEvent(has, event))]));
}

const declaredEvents = new WeakMap<readonly string[], (row: Record<string, Count>) => RowAttributes>();

function eventAttributes(row: object, events: readonly string[]): RowAttributes {
  if (!declaredEvents.has(events)) {
    const sources = events.map((event, i) => [`clickhouse.profile_event.${event}`, `event${i}`] as const);
    declaredEvents.set(events, rowAttributes(Object.fromEntries(sources)));
  }
  return declaredEvents.get(events)!(row as Record<EventField, Count>);
}

const columns = (has: HasColumn, settings: Settings) => ({
  ...identityColumns(has, settings),
  ...usageColumns(has),
  // Empty where it is the initial id, which saves parsing it twice.
  queryId: text(`if(query_id = initial_query_id, '', ${cut('query_id', 1024)})`),
  hash: text('toString(normalized_query_hash)'),
  client: text(cut('client_name', 1024)),
  userAgent: text(has('http_user_agent') ? cut('http_user_agent', 1024) : "''"),
  address: text("replaceOne(toString(address), '::ffff:', '')"),
  memory: count('if(toInt8(type) = 3, NULL, memory_usage)'),
  readRows: count('read_rows'),
  readBytes: count('read_bytes'),
  writtenRows: count('written_rows'),
  writtenBytes: count('written_bytes'),
  resultRows: count('result_rows'),
  errorName: text("if(exception_code = 0, '', toString(errorCodeToName(exception_code)))"),
  exception: text(cut('exception', exceptionBytes(settings.config))),
  ...eventColumns(has, settings.config.query_log.profile_events),
});

export type QueryRow = RowOf<ReturnType<typeof columns>>;

/** What is worked out once for a query's attributes. Its texts are masked. */
interface Derived {
  user: string;
  host: string;
  name: QueryName;
  sql: string | undefined;
  exception: string | undefined;
  /** Only a query that failed has one. */
  errorType: string | undefined;
}

const sharedAttributes = rowAttributes<QueryRow, Derived>({
  'clickhouse.query_id': (row) => row.queryId || row.initialId,
  'clickhouse.initial_query_id': 'initialId',
  'clickhouse.query_hash': 'hash',
  'clickhouse.user': (_, { user }) => user,
  'clickhouse.internal': (row) => row.internal || undefined,
  'clickhouse.client': (row) => row.client || undefined,
  'clickhouse.database': (row) => row.database || undefined,
  'clickhouse.tables': (_, { name }) => name.tables,
  'clickhouse.query_kind': (row) => row.kind || undefined,
  'clickhouse.query_type': (_, { errorType }) => (errorType ? 'exception' : 'finish'),
  'clickhouse.duration_ms': 'durationMs',
  'clickhouse.read_rows': 'readRows',
  'clickhouse.read_bytes': 'readBytes',
  'clickhouse.written_rows': 'writtenRows',
  'clickhouse.written_bytes': 'writtenBytes',
  'clickhouse.result_rows': 'resultRows',
  'clickhouse.exception': (_, { exception }) => exception,
  'clickhouse.exception_code': (row) => row.code || undefined,
  'error.type': (_, { errorType }) => errorType,
});

const spanAttributes = rowAttributes<QueryRow, Derived>({
  'db.system.name': () => 'clickhouse',
  'db.namespace': (row) => row.database || undefined,
  'db.operation.name': (_, { name }) => name.operation,
  'db.collection.name': (_, { name }) => name.table,
  'db.query.text': (_, { sql }) => sql,
  'db.query.summary': (_, { name }) => name.summary,
  'db.response.status_code': (row, { errorType }) => (errorType ? String(row.code) : undefined),
  'server.address': (_, { host }) => host,
  'client.address': (row) => (row.address === '::' ? undefined : row.address),
  'user_agent.original': (row) => row.userAgent || undefined,
});

function commentAttributes(tags: Tags[], { query_log: { comment_keys } }: SourceConfig): Attributes {
  const valueOf = (key: string) =>
    tags
      .find((each) => each.has(key))
      ?.get(key)
      ?.slice(0, MAX_TAG_LENGTH)
      .toWellFormed();
  return Object.fromEntries(comment_keys.map((key) => [`clickhouse.comment.${key}`, valueOf(key)]));
}

/** A per-host query's row has the wrong start time for its statement, so the id made from it is no span's. */
const initiatorOf = (row: QueryRow) => (isPerHostDdl(row) ? undefined : row.initialSpanId);

export const queryLog: LogTable<QueryRow> = {
  ...QUERY_LOG_ROWS,
  config: section(withExtraEvents).prefault({}).describe('Queries, from `system.query_log`.'),
  signals: ['traces', 'logs'],
  relation: 'is a query',
  expected: { existsIf: 'it is configured and log_queries = 1' },
  columns,
  hasMessage: (row) => row.exception !== '',
  failureOf: (row) =>
    row.exception !== '' && hasFailed(row) ? { idHash: row.idHash, exception: row.exception } : undefined,
  flushOf: (row) =>
    row.kind === 'AsyncInsertFlush'
      ? { idHash: row.idHash, startUs: row.startUs, hadRows: Boolean(row.writtenRows) || hasFailed(row) }
      : undefined,
  records(row, context, { config, host, serverNames }) {
    const { cause, format, inserts } = context;
    const { traceId: placedIn, caller, tags } = place(row, context.caller);
    const traceId = cause?.traceId ?? placedIn;
    const user = cause?.user ?? row.user;
    if (cause?.excluded || isDropped(cause ? { ...row, user } : row, traceId, config)) return {};

    const failed = hasFailed(row);
    const shard = isShard(row);
    const syntax = syntaxOfQuery(row);
    const sql = queryText(row.text, syntax, config);
    const exception = row.exception
      ? exceptionText(row.exception, { query: row.text, syntax, tables: row.tables, serverNames, format }, config)
      : undefined;
    const name = nameOf(row, syntax);
    const errorType = failed ? row.errorName || String(row.code || '_OTHER') : undefined;
    const endUs = timeOf(row);
    const spanId = row.copy === 0 ? row.spanId : spanIdFrom(row.spanId, row.copy);

    const derived = { user, host, name, sql, exception, errorType };
    const shared: AttributeGroup[] = [
      sharedAttributes(row, derived),
      usageAttributes('query', row),
      eventAttributes(row, config.query_log.profile_events),
    ];
    if (inserts) shared.push({ 'clickhouse.async_insert.entries': inserts.count });
    if (config.query_log.comment_keys.length > 0) shared.push(commentAttributes(tags, config));

    // A shard sees a header and a log_comment, but not a comment in the SQL. Where another agent reads it, it stays
    // in the query's own trace, and a link leads there.
    const shardsMayStray = caller && !context.caller && !tags[0]!.has('traceparent');
    const parent = caller?.unsampled ? undefined : caller;
    const link = caller?.unsampled ? caller : shardsMayStray && { traceId: row.ownTraceId, spanId };
    const severity = failed ? ERROR : isSlow(row, config) ? WARN : INFO;
    const { logs } = config.query_log;
    const logged = !shard && (logs === 'all' || (logs === 'slow_and_failed' && severity !== INFO));
    return {
      span: {
        traceId,
        spanId,
        parentSpanId: cause?.spanId ?? (shard ? initiatorOf(row) : parent?.spanId),
        remoteParent: shard || parent !== undefined,
        name: name.summary ?? 'clickhouse',
        kind: SpanKind.SERVER,
        startUs: Math.min(endUs, row.startUs || Math.max(0, endUs - row.durationMs * 1000)),
        endUs,
        attributes: [spanAttributes(row, derived), ...shared],
        error: failed ? (exception ?? '') : undefined,
        events: errorType ? exceptionEvents(endUs, errorType, exception ?? '') : undefined,
        links: inserts?.links ?? (link && !shard && !cause ? [link] : undefined),
        sampleRate: sampleRateOf(row, config),
      },
      log: !logged
        ? undefined
        : {
            timeUs: endUs,
            severity,
            eventName: EVENT,
            body: sql ?? name.summary ?? '',
            attributes: [logIdentity(EVENT, uidOf(row)), ...shared],
            traceId,
            spanId,
          },
    };
  },
};
