import {
  mergeAttributes,
  SCOPE_NAME,
  type Attributes,
  type Batch,
  type Log,
  type Metric,
  type Point,
  type Span,
  type Temporality,
} from '../../signals/records.js';
import { VERSION } from '../../version.js';
import { LOGS, METRICS, TRACES, type Table } from './tables.js';

export type Cell = string | number | boolean | bigint | Attributes | Cell[];

/** Values by column name, for a table of any generation. A time is in microseconds. A column left out gets its default. */
export type Row = Record<string, Cell>;

const SPAN_KINDS = ['Internal', 'Server', 'Client', 'Producer', 'Consumer'];
const TEMPORALITIES: Record<Temporality, number> = { delta: 1, cumulative: 2 };
const SAMPLED = 1;

function spanRow(span: Span, common: Row): Row {
  const { events = [], links = [] } = span;
  return {
    ...common,
    Timestamp: span.startUs,
    TraceId: span.traceId,
    SpanId: span.spanId,
    ParentSpanId: span.parentSpanId ?? '',
    SpanName: span.name,
    SpanKind: SPAN_KINDS[span.kind]!,
    SpanAttributes: mergeAttributes(span.attributes),
    Duration: BigInt(Math.max(0, Math.round(span.endUs - span.startUs))) * 1000n,
    StatusCode: span.error === undefined ? 'Unset' : 'Error',
    StatusMessage: span.error ?? '',
    'Events.Timestamp': events.map((event) => event.timeUs),
    'Events.Name': events.map((event) => event.name),
    'Events.Attributes': events.map((event) => event.attributes),
    'Links.TraceId': links.map((link) => link.traceId),
    'Links.SpanId': links.map((link) => link.spanId),
    'Links.TraceState': links.map(() => ''),
    'Links.Attributes': links.map(() => ({})),
  };
}

function logRow(log: Log, common: Row): Row {
  return {
    ...common,
    Timestamp: log.timeUs,
    TraceId: log.traceId ?? '',
    SpanId: log.spanId ?? '',
    TraceFlags: log.traceId ? SAMPLED : 0,
    SeverityText: log.severity.text,
    SeverityNumber: log.severity.number,
    Body: log.body,
    LogAttributes: mergeAttributes(log.attributes),
    EventName: log.eventName,
  };
}

function metricRows(metric: Metric, temporality: Temporality, common: Row): Row[] {
  const pointRow = (point: Point<unknown>): Row => ({
    ...common,
    MetricName: metric.name,
    MetricDescription: metric.description,
    MetricUnit: metric.unit,
    Attributes: point.attributes,
    StartTimeUnix: point.startUs,
    TimeUnix: point.timeUs,
    AggregationTemporality: TEMPORALITIES[temporality],
    IsMonotonic: true,
  });
  if (metric.kind !== 'histogram') return metric.points.map((point) => ({ ...pointRow(point), Value: point.value }));
  return metric.points.map((point) => ({
    ...pointRow(point),
    Count: point.value.counts.reduce((total, count) => total + count, 0),
    Sum: point.value.sum,
    BucketCounts: point.value.counts,
    ExplicitBounds: point.value.bounds,
  }));
}

/** Every table of the batch's signal, with the rows that belong in it. */
export function rowsByTable(batch: Batch): [Table, Row[]][] {
  const common: Row = {
    ServiceName: String(batch.resource['service.name'] ?? ''),
    ResourceAttributes: batch.resource,
    ScopeName: SCOPE_NAME,
    ScopeVersion: VERSION,
  };
  switch (batch.signal) {
    case 'traces':
      return [[TRACES, batch.records.map((span) => spanRow(span, common))]];
    case 'logs':
      return [[LOGS, batch.records.map((log) => logRow(log, common))]];
    case 'metrics':
      return Object.entries(METRICS).map(([kind, table]) => [
        table,
        batch.records
          .filter((metric) => metric.kind === kind)
          .flatMap((metric) => metricRows(metric, batch.temporality, common)),
      ]);
  }
}
