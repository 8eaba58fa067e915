// What a competent user would write: one streamed query, JSONEachRow, the SDK's tracer and logger, the official
// exporters, and a flush after each page so that the batch processors drop nothing. It keeps no position.
import { createClient } from '@clickhouse/client';
import { ROOT_CONTEXT, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { OTLPLogExporter } from '@opentelemetry/exporter-logs-otlp-proto';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import { logs, resources, tracing } from '@opentelemetry/sdk-node';

const [url, endpoint] = process.argv.slice(2);

const PAGE = 5000;
const EVENTS = [
  'SelectedParts',
  'SelectedMarks',
  'MarkCacheHits',
  'MarkCacheMisses',
  'QueryCacheHits',
  'CachedReadBufferReadFromCacheBytes',
  'CachedReadBufferReadFromSourceBytes',
  'S3ReadRequestsCount',
  'S3WriteRequestsCount',
];
const USAGE = {
  cpu_us: 'OSCPUVirtualTimeMicroseconds',
  cpu_wait_us: 'OSCPUWaitMicroseconds',
  io_wait_us: 'OSIOWaitMicroseconds',
  disk_read_bytes: 'OSReadBytes',
  disk_write_bytes: 'OSWriteBytes',
  network_receive_bytes: 'NetworkReceiveBytes',
  network_send_bytes: 'NetworkSendBytes',
};
const FIGURES = [...Object.entries(USAGE), ...EVENTS.map((event) => [`profile_event.${event}`, event])].map(
  ([name, event]) => [`clickhouse.${name}`, event],
);

let row;
const resource = resources.resourceFromAttributes({ 'service.name': 'clickhouse' });
const batching = { maxQueueSize: 4 * PAGE, maxExportBatchSize: 1000 };
const exporting = (signal) => ({ url: `${endpoint}/v1/${signal}`, compression: 'gzip' });
const tracers = new tracing.BasicTracerProvider({
  resource,
  idGenerator: { generateTraceId: () => row.initial_query_id.replaceAll('-', ''), generateSpanId: () => row.span_id },
  spanProcessors: [new tracing.BatchSpanProcessor(new OTLPTraceExporter(exporting('traces')), batching)],
});
const loggers = new logs.LoggerProvider({
  resource,
  processors: [new logs.BatchLogRecordProcessor({ exporter: new OTLPLogExporter(exporting('logs')), ...batching })],
});
const [tracer, logger] = [tracers.getTracer('baseline'), loggers.getLogger('baseline')];
const hrTime = (us) => [Math.floor(us / 1e6), (us % 1e6) * 1000];

function emit() {
  const failed = row.exception_code !== 0;
  const shared = {
    'clickhouse.query_id': row.query_id,
    'clickhouse.initial_query_id': row.initial_query_id,
    'clickhouse.query_hash': row.hash,
    'clickhouse.user': row.user,
    'clickhouse.database': row.current_database,
    'clickhouse.tables': row.tables.join(', '),
    'clickhouse.query_kind': row.query_kind,
    'clickhouse.query_type': failed ? 'exception' : 'finish',
    'clickhouse.duration_ms': row.query_duration_ms,
    'clickhouse.read_rows': row.read_rows,
    'clickhouse.read_bytes': row.read_bytes,
    'clickhouse.written_rows': row.written_rows,
    'clickhouse.written_bytes': row.written_bytes,
    'clickhouse.result_rows': row.result_rows,
    'clickhouse.activity': 'query',
    'clickhouse.memory_bytes': row.memory_usage,
  };
  for (const [name, event] of FIGURES) if (row[event]) shared[name] = row[event];
  if (failed)
    Object.assign(shared, {
      'clickhouse.exception': row.exception,
      'clickhouse.exception_code': row.exception_code,
      'error.type': row.error,
    });
  const operation = row.query_kind.toUpperCase();
  const summary = [operation, ...row.tables].join(' ');
  const attributes = {
    'db.system.name': 'clickhouse',
    'db.namespace': row.current_database,
    'db.operation.name': operation,
    'db.collection.name': row.tables.length === 1 ? row.tables[0] : undefined,
    'db.query.text': row.text,
    'db.query.summary': summary,
    'client.address': row.address,
    'user_agent.original': row.http_user_agent,
    ...shared,
  };
  const span = tracer.startSpan(summary, { kind: SpanKind.SERVER, startTime: hrTime(row.start_us), attributes });
  if (failed) span.setStatus({ code: SpanStatusCode.ERROR, message: row.exception });
  span.end(hrTime(row.end_us));
  logger.emit({
    timestamp: hrTime(row.end_us),
    severityNumber: failed ? 17 : 9,
    severityText: failed ? 'ERROR' : 'INFO',
    eventName: 'clickhouse.query',
    body: row.text,
    attributes: { 'log.record.uid': row.span_id, ...shared },
    context: trace.setSpan(ROOT_CONTEXT, span),
  });
}

const result = await createClient({ url, clickhouse_settings: { log_queries: 0 } }).query({
  format: 'JSONEachRow',
  query: `SELECT query_id, initial_query_id, substring(lower(hex(sipHash128(query_id, query_start_time_microseconds))), 1, 16) AS span_id,
    toString(normalized_query_hash) AS hash, user, current_database, tables, query_kind, query_duration_ms, read_rows, read_bytes, written_rows,
    written_bytes, result_rows, memory_usage, exception, exception_code, errorCodeToName(exception_code) AS error, address, http_user_agent,
    normalizeQueryKeepNames(query) AS text, toUnixTimestamp64Micro(query_start_time_microseconds) AS start_us,
    toUnixTimestamp64Micro(event_time_microseconds) AS end_us, ${FIGURES.map(([, event]) => `materialize(ProfileEvents)['${event}'] AS ${event}`).join(', ')}
    FROM system.query_log WHERE type != 'QueryStart' AND user IN ('alice', 'bob')`,
});
let unflushed = 0;
for await (const rows of result.stream()) {
  for (const each of rows) {
    row = each.json();
    emit();
    if (++unflushed % PAGE === 0) await Promise.all([tracers.forceFlush(), loggers.forceFlush()]);
  }
}
await Promise.all([tracers.shutdown(), loggers.shutdown()]);
