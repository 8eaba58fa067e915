import { NODE, OF_NODES, ofUser, textOf, where } from './filters.js';
import type { Plugin } from './plugins.js';

// Queries over spans and logs. Events are told apart by their attributes, because older tables have no EventName.

const IS_SHAPE = "mapContains(LogAttributes, 'clickhouse.rank')";
const FAILED = "(StatusCode = 'Error' OR StatusCode = 'STATUS_CODE_ERROR')";
/** Without its dashes a query id is its trace id. */
const IN_TRACE = `TraceId = lower(replaceAll(trimBoth(${textOf('trace')}), '-', '')) AND TraceId != ''`;
/** A span is stored under its start, so this is the longest merge that is still found where it ends. */
const LONGEST_MERGE_SECONDS = 86_400;

const figure = (attributes: string, name: string) => `toFloat64OrZero(${attributes}['clickhouse.${name}'])`;

/** A variable's options. The value is encoded as `chosen` expects. */
export function options(plugin: Plugin, column: string, metric: string, conditions: string[]): string {
  return `SELECT DISTINCT encodeURLComponent(${column}) AS __value, toString(${column}) AS __text
FROM otel_metrics_sum
${where(`MetricName = '${metric}'`, plugin.inRange('TimeUnix'), `${column} != ''`, ...conditions)}
ORDER BY __text
LIMIT 1000`;
}

export function topShapes(plugin: Plugin): string {
  const sum = (name: string) => `sum(${figure('LogAttributes', name)})`;
  return `SELECT any(Body) AS Query,
  ${sum('cpu_us')} / 1000000 AS CPU,
  ${sum('calls')} AS Calls,
  ${sum('errors')} AS Errors,
  ${sum('duration_ms')} / 1000 / Calls AS Average,
  ${sum('read_bytes')} AS Read,
  max(${figure('LogAttributes', 'memory_bytes')}) AS Memory,
  LogAttributes['clickhouse.query_hash'] AS Hash
FROM (
  SELECT Body, LogAttributes
  FROM otel_logs
  ${where(plugin.inRange('Timestamp'), IS_SHAPE, ...OF_NODES).replaceAll('\n', '\n  ')}
  LIMIT 1 BY ServiceName, LogAttributes['log.record.uid']
)
GROUP BY Hash
ORDER BY CPU DESC
LIMIT 50`;
}

/** Requests only: a shard's part has another query id than its initial query, and a part's span has no initial id. */
export function requests(plugin: Plugin, which: 'slowest' | 'failed'): string {
  const isRequest = [
    "mapContains(SpanAttributes, 'clickhouse.initial_query_id')",
    "SpanAttributes['clickhouse.query_id'] = SpanAttributes['clickhouse.initial_query_id']",
    "SpanAttributes['clickhouse.query_kind'] != 'AsyncInsertFlush'",
  ];
  return `SELECT TraceId AS Trace,
  toUnixTimestamp64Milli(Timestamp) AS Started,
  Duration / 1000000000 AS Took,
  SpanAttributes['clickhouse.user'] AS User,
  ${NODE} AS Node,
  SpanAttributes['error.type'] AS Error,
  if(SpanAttributes['db.query.text'] = '', toString(SpanName), SpanAttributes['db.query.text']) AS Query
FROM otel_traces
${where(plugin.inRange('Timestamp'), ...isRequest, ...OF_NODES, ofUser('SpanAttributes'), ...(which === 'failed' ? [FAILED] : []))}
ORDER BY ${which === 'failed' ? 'Timestamp' : 'Duration'} DESC
LIMIT 100`;
}

export function views(plugin: Plugin): string {
  const sum = (name: string) => `sum(${figure('SpanAttributes', name)})`;
  return `SELECT SpanAttributes['clickhouse.view'] AS View,
  any(concat(SpanAttributes['clickhouse.database'], '.', SpanAttributes['clickhouse.table'])) AS Target,
  toFloat64(count()) AS Runs,
  toFloat64(countIf(${FAILED})) AS Failed,
  ${sum('cpu_us')} / 1000000 AS CPU,
  ${sum('duration_ms')} / 1000 / Runs AS Average,
  ${sum('written_rows')} AS Written
FROM (
  SELECT SpanAttributes, StatusCode
  FROM otel_traces
  ${where(plugin.inRange('Timestamp'), "startsWith(SpanName, 'view ')", ...OF_NODES, ofUser('SpanAttributes')).replaceAll('\n', '\n  ')}
  LIMIT 1 BY SpanId
)
GROUP BY View
ORDER BY CPU DESC
LIMIT 50`;
}

/** Altinity's plugin takes the first text column for the line, and needs the time zone in the time's type. */
function logLines(conditions: string[]): string {
  return `SELECT toDateTime64(Timestamp, 3, 'UTC') AS timestamp, Body AS body, lower(toString(SeverityText)) AS level,
  ${NODE} AS node, TraceId AS traceID, LogAttributes
FROM otel_logs
${where(...conditions)}
ORDER BY Timestamp DESC
LIMIT 500`;
}

export function logs(plugin: Plugin): string {
  const severe = `SeverityNumber >= toUInt8OrZero(${textOf('level')})`;
  return logLines([plugin.inRange('Timestamp'), severe, `NOT ${IS_SHAPE}`, ...OF_NODES, ofUser('LogAttributes')]);
}

export function eventLogs(plugin: Plugin, event: string): string {
  const isEvent = `LogAttributes['event.name'] = '${event}'`;
  return logLines([plugin.inRange('Timestamp'), isEvent, ...OF_NODES, ofUser('LogAttributes')]);
}

export const traceLogs = (): string => logLines([IN_TRACE]);

/** Altinity's plugin passes on no status, so a failure is also a tag, which the panel reads as well. */
export function waterfall(plugin: Plugin): string {
  return `SELECT TraceId AS traceID, SpanId AS spanID, ParentSpanId AS parentSpanID,
  toString(SpanName) AS operationName, toString(ServiceName) AS serviceName,
  toUnixTimestamp64Micro(Timestamp) / 1000 AS startTime, Duration / 1000000 AS duration,
  ${plugin.tags('attributes')} AS tags,
  ${plugin.tags('ResourceAttributes')} AS serviceTags,
  if(${FAILED}, 2, 0) AS statusCode, StatusMessage AS statusMessage
FROM (
  SELECT *, mapConcat(CAST(SpanAttributes, 'Map(String, String)'), if(${FAILED}, map('error', 'true'), map())) AS attributes
  FROM otel_traces
  WHERE ${IN_TRACE}
  LIMIT 1 BY SpanId
)
ORDER BY startTime
LIMIT 10000`;
}

export function slowMerges(plugin: Plugin): string {
  const ended = 'toFloat64(Timestamp) + Duration / 1000000000';
  return `SELECT ${plugin.time('toFloat64(Timestamp)')} AS time, ${plugin.time(ended)} AS ${plugin.annotationEnd},
  toString(SpanName) AS title,
  concat(SpanAttributes['clickhouse.part_name'], ': ', formatReadableSize(${figure('SpanAttributes', 'size_bytes')}),
    ', ', toString(round(Duration / 1000000000, 1)), ' s') AS text,
  ${NODE} AS tags
FROM otel_traces
${where(
  "startsWith(SpanName, 'merge ')",
  `Timestamp >= ${plugin.from} - ${LONGEST_MERGE_SECONDS}`,
  `Timestamp <= ${plugin.to}`,
  `${ended} >= toFloat64(${plugin.from})`,
  `Duration >= toFloat64OrZero(${textOf('slow_merge')}) * 1000000000`,
  ...OF_NODES,
)}
ORDER BY Duration DESC
LIMIT 100`;
}
