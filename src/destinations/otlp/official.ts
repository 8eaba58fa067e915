import { SpanStatusCode, TraceFlags, ValueType, type HrTime } from '@opentelemetry/api';
import {
  JsonLogsSerializer,
  JsonMetricsSerializer,
  JsonTraceSerializer,
  ProtobufLogsSerializer,
  ProtobufMetricsSerializer,
  ProtobufTraceSerializer,
} from '@opentelemetry/otlp-transformer';
import { mergeAttributes, SCOPE_NAME, type Batch, type Log, type Metric, type Span } from '../../signals/records.js';
import { VERSION } from '../../version.js';

// Records dressed as the SDK's objects, for the exporters' own serialisers. Only the fields that those read are
// filled in, hence the casts.

export type Encoding = 'protobuf' | 'json';

const SERIALIZERS = {
  protobuf: { traces: ProtobufTraceSerializer, logs: ProtobufLogsSerializer, metrics: ProtobufMetricsSerializer },
  json: { traces: JsonTraceSerializer, logs: JsonLogsSerializer, metrics: JsonMetricsSerializer },
};

// The SDK's enums, which differ from the protocol's.
const DATA_POINT_TYPE = { histogram: 0, gauge: 2, sum: 3 };
const TEMPORALITY = { delta: 0, cumulative: 1 };

const scope = { name: SCOPE_NAME, version: VERSION };
const traceFlags = TraceFlags.SAMPLED;

const hrTime = (us: number): HrTime => [Math.floor(us / 1e6), (us % 1e6) * 1000];

function sdkSpan(span: Span, resource: object): object {
  const { traceId, spanId, parentSpanId, error } = span;
  return {
    resource,
    instrumentationScope: scope,
    spanContext: () => ({ traceId, spanId, traceFlags }),
    parentSpanContext: parentSpanId && { traceId, spanId: parentSpanId, traceFlags, isRemote: span.remoteParent },
    name: span.name,
    kind: span.kind,
    startTime: hrTime(span.startUs),
    endTime: hrTime(span.endUs),
    attributes: mergeAttributes(span.attributes),
    status: error === undefined ? { code: SpanStatusCode.UNSET } : { code: SpanStatusCode.ERROR, message: error },
    events: span.events?.map(({ name, timeUs, attributes }) => ({ name, time: hrTime(timeUs), attributes })) ?? [],
    links:
      span.links?.map(({ unsampled, ...ids }) => ({
        context: { ...ids, traceFlags: unsampled ? TraceFlags.NONE : traceFlags },
      })) ?? [],
    droppedAttributesCount: 0,
    droppedEventsCount: 0,
    droppedLinksCount: 0,
  };
}

function sdkLog(log: Log, resource: object): object {
  return {
    resource,
    instrumentationScope: scope,
    hrTime: hrTime(log.timeUs),
    hrTimeObserved: hrTime(log.timeUs),
    severityNumber: log.severity.number,
    severityText: log.severity.text,
    eventName: log.eventName,
    body: log.body,
    attributes: mergeAttributes(log.attributes),
    spanContext: log.traceId && { traceId: log.traceId, spanId: log.spanId, traceFlags },
    droppedAttributesCount: 0,
  };
}

function sdkMetric({ name, unit, description, kind, points }: Metric, aggregationTemporality: number): object {
  return {
    descriptor: { name, unit, description, valueType: ValueType.DOUBLE },
    dataPointType: DATA_POINT_TYPE[kind],
    aggregationTemporality,
    isMonotonic: true,
    dataPoints: points.map(({ attributes, startUs, timeUs, value }) => ({
      attributes: mergeAttributes([attributes]),
      startTime: hrTime(startUs),
      endTime: hrTime(timeUs),
      value:
        typeof value === 'number'
          ? value
          : {
              buckets: { boundaries: value.bounds, counts: value.counts },
              count: value.counts.reduce((total, count) => total + count, 0),
              sum: value.sum,
            },
    })),
  };
}

function sdkRecords(batch: Batch): object {
  const resource = { attributes: mergeAttributes([batch.resource]) };
  if (batch.signal === 'traces') return batch.records.map((span) => sdkSpan(span, resource));
  if (batch.signal === 'logs') return batch.records.map((log) => sdkLog(log, resource));
  const metrics = batch.records.map((metric) => sdkMetric(metric, TEMPORALITY[batch.temporality]));
  return { resource, scopeMetrics: [{ scope, metrics }] };
}

export function serialize(batch: Batch, encoding: Encoding): Uint8Array {
  return SERIALIZERS[encoding][batch.signal].serializeRequest(sdkRecords(batch) as never)!;
}

/** The `partial_success` of an export response. Throws on bytes that are not one. */
export function readPartialSuccess(body: Uint8Array, encoding: Encoding): { rejected: number; message: string } {
  // The three signals' responses have the same field numbers, and differ in JSON only by the count's name.
  const response: { partialSuccess?: object; partial_success?: object } =
    encoding === 'json' ? JSON.parse(Buffer.from(body).toString()) : ProtobufTraceSerializer.deserializeResponse(body);
  const fields = Object.entries(response.partialSuccess ?? response.partial_success ?? {});
  const field = (prefix: string): unknown => fields.find(([name]) => name.startsWith(prefix))?.[1];
  return { rejected: Number(field('rejected') ?? 0), message: String(field('error') ?? '') };
}
