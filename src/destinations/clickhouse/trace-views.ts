import { isSyntaxError } from './failure.js';
import type { TableLayout, Schema } from './schema.js';
import { qualified, TRACE_TIMES } from './tables.js';

const TRACE_VIEW = 'trace_view';
const TIMES_VIEW = `${TRACE_TIMES.name}_mv`;
/** Reading more of somebody's existing spans than this is their decision. */
const MAX_BACKFILL_SPANS = 1_000_000;

function traceTimesSql(spans: TableLayout): string {
  return `SELECT TraceId, min(Timestamp) AS Start, max(Timestamp) AS End
    FROM ${spans.name} WHERE TraceId != '' GROUP BY TraceId`;
}

function tagsSql(spans: TableLayout, column: string): string {
  const pairs = spans.columns.get(column)?.startsWith('JSON')
    ? `JSONExtractKeysAndValues(toJSONString(${column}), 'String')`
    : `arrayZip(mapKeys(${column}), mapValues(${column}))`;
  return `arrayMap(pair -> map('key', toString(pair.1), 'value', pair.2), ${pairs})`;
}

/**
 * The fields of Grafana's trace panel, with times in milliseconds. Dashes are dropped so that a query id finds its trace.
 * It goes by the bloom filter on TraceId alone, and so works without the table of trace times.
 */
function traceViewSql(spans: TableLayout): string {
  return `SELECT
      TraceId AS traceID,
      SpanId AS spanID,
      ParentSpanId AS parentSpanID,
      SpanName AS operationName,
      ServiceName AS serviceName,
      toUnixTimestamp64Micro(Timestamp) / 1000 AS startTime,
      Duration / 1000000 AS duration,
      ${tagsSql(spans, 'SpanAttributes')} AS tags,
      ${tagsSql(spans, 'ResourceAttributes')} AS serviceTags,
      lower(replaceOne(SpanKind, 'SPAN_KIND_', '')) AS kind,
      multiIf(StatusCode IN ('Error', 'STATUS_CODE_ERROR'), 2, StatusCode IN ('Ok', 'STATUS_CODE_OK'), 1, 0) AS statusCode,
      StatusMessage AS statusMessage
    FROM ${spans.name}
    WHERE TraceId = lower(replaceAll({trace_id:String}, '-', ''))
    ORDER BY Timestamp`;
}

/**
 * Creates what readers use to find a trace. Where the table of trace times exists Grafana finds no trace that it lacks,
 * so it is made only together with its view and with the spans already stored.
 */
export async function ensureTraceViews(schema: Schema, spans: TableLayout): Promise<void> {
  const { connection, database } = schema;
  const existing = await schema.engines();
  if ([TRACE_VIEW, TRACE_TIMES.name, TIMES_VIEW].every((name) => existing.has(name))) return;

  // These two come first because they fail for a user who could create the table but not its view.
  const [count] = await connection.select<[string | number]>(`SELECT count() FROM ${spans.name}`);
  await connection.run(`CREATE VIEW IF NOT EXISTS ${qualified(database, TRACE_VIEW)} AS ${traceViewSql(spans)}`);

  const present = [TRACE_TIMES.name, TIMES_VIEW].filter((name) => existing.has(name)).length;
  const canBackfill = Number(count?.[0] ?? 0) <= MAX_BACKFILL_SPANS;
  if (present === 2 || (present === 0 && !canBackfill)) return;

  const times = qualified(database, TRACE_TIMES.name);
  await schema.create(TRACE_TIMES, spans.ttlMs ?? 0);
  const head = `CREATE MATERIALIZED VIEW IF NOT EXISTS ${qualified(database, TIMES_VIEW)} TO ${times}`;
  const body = `AS ${traceTimesSql(spans)}`;
  // Without a definer the view would refuse the spans of any writer who may only INSERT. Old servers lack the clause.
  await connection.run(`${head} DEFINER = CURRENT_USER SQL SECURITY DEFINER ${body}`).catch((error: unknown) => {
    if (!isSyntaxError(error)) throw error;
    return connection.run(`${head} ${body}`);
  });
  if (canBackfill) await connection.run(`INSERT INTO ${times} (TraceId, Start, End) ${traceTimesSql(spans)}`);
}
