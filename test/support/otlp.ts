import protobuf from 'protobufjs';

// An OTLP decoder that shares no code with the agent's encoders. The layout is written from the protocol's field numbers.

const { root } = protobuf.parse(`syntax = "proto3";
  message AnyValue { oneof v { string stringValue = 1; bool boolValue = 2; int64 intValue = 3; double doubleValue = 4; List arrayValue = 5; } }
  message List { repeated AnyValue values = 1; }
  message KeyValue { string key = 1; AnyValue value = 2; }
  message Resource { repeated KeyValue attributes = 1; }
  message Scope { string name = 1; string version = 2; }
  message Link { bytes traceId = 1; bytes spanId = 2; fixed32 flags = 6; }
  message Event { fixed64 timeUnixNano = 1; string name = 2; repeated KeyValue attributes = 3; }
  message Status { string message = 2; int32 code = 3; }
  message Span {
    bytes traceId = 1; bytes spanId = 2; bytes parentSpanId = 4; string name = 5; int32 kind = 6; fixed64 startTimeUnixNano = 7;
    fixed64 endTimeUnixNano = 8; repeated KeyValue attributes = 9; repeated Event events = 11; repeated Link links = 13;
    Status status = 15; fixed32 flags = 16;
  }
  message Log {
    fixed64 timeUnixNano = 1; int32 severityNumber = 2; string severityText = 3; AnyValue body = 5; repeated KeyValue attributes = 6;
    fixed32 flags = 8; bytes traceId = 9; bytes spanId = 10; fixed64 observedTimeUnixNano = 11; string eventName = 12;
  }
  message NumberPoint { fixed64 startTimeUnixNano = 2; fixed64 timeUnixNano = 3; double asDouble = 4; repeated KeyValue attributes = 7; }
  message HistogramPoint {
    fixed64 startTimeUnixNano = 2; fixed64 timeUnixNano = 3; fixed64 count = 4; double sum = 5; repeated fixed64 bucketCounts = 6;
    repeated double explicitBounds = 7; repeated KeyValue attributes = 9;
  }
  message Numbers { repeated NumberPoint dataPoints = 1; int32 aggregationTemporality = 2; bool isMonotonic = 3; }
  message Histograms { repeated HistogramPoint dataPoints = 1; int32 aggregationTemporality = 2; }
  message Metric { string name = 1; string unit = 3; Numbers gauge = 5; Numbers sum = 7; Histograms histogram = 9; }
  message ScopeSpans { Scope scope = 1; repeated Span spans = 2; }
  message ScopeLogs { Scope scope = 1; repeated Log logRecords = 2; }
  message ScopeMetrics { Scope scope = 1; repeated Metric metrics = 2; }
  message ResourceSpans { Resource resource = 1; repeated ScopeSpans scopeSpans = 2; }
  message ResourceLogs { Resource resource = 1; repeated ScopeLogs scopeLogs = 2; }
  message ResourceMetrics { Resource resource = 1; repeated ScopeMetrics scopeMetrics = 2; }
  message traces { repeated ResourceSpans resourceSpans = 1; }
  message logs { repeated ResourceLogs resourceLogs = 1; }
  message metrics { repeated ResourceMetrics resourceMetrics = 1; }
  message Partial { int64 rejected = 1; string message = 2; }
  message Response { Partial partialSuccess = 1; }
  message Any { string type = 1; bytes value = 2; }
  message Duration { int64 seconds = 1; int32 nanos = 2; }
  message RetryInfo { Duration delay = 1; }
  message RpcStatus { int32 code = 1; string message = 2; repeated Any details = 3; }`);

export const encodeMessage = (type: string, value: object) => Buffer.from(root.lookupType(type).encode(value).finish());

export function decodeProtobuf(signal: string, body: Uint8Array): any {
  const type = root.lookupType(signal);
  return type.toObject(type.decode(Buffer.from(body)), { longs: String, defaults: true });
}

const hex = (id: any) => (typeof id === 'string' ? id : Buffer.from(id ?? []).toString('hex'));
const micros = (nanos: any) => Number(BigInt(nanos ?? 0) / 1000n);

function valueOf(value: any): any {
  if (value.arrayValue) return (value.arrayValue.values ?? []).map(valueOf);
  return value.intValue === undefined
    ? (value.stringValue ?? value.doubleValue ?? value.boolValue)
    : Number(value.intValue);
}

const attributesOf = (holder: any): Record<string, any> =>
  Object.fromEntries((holder.attributes ?? []).map(({ key, value }) => [key, valueOf(value)]));

const flatSpan = (span: any, resource: any) => ({
  traceId: hex(span.traceId),
  spanId: hex(span.spanId),
  parentSpanId: hex(span.parentSpanId),
  name: span.name as string,
  kind: span.kind as number,
  startUs: micros(span.startTimeUnixNano),
  endUs: micros(span.endTimeUnixNano),
  status: (span.status?.code ?? 0) as number,
  statusMessage: (span.status?.message ?? '') as string,
  events: (span.events ?? []).map((event) => ({
    name: event.name as string,
    timeUs: micros(event.timeUnixNano),
    attributes: attributesOf(event),
  })),
  links: (span.links ?? []).map((link) => ({ traceId: hex(link.traceId), spanId: hex(link.spanId) })),
  attributes: attributesOf(span),
  resource: attributesOf(resource),
});

const flatLog = (log: any, resource: any) => ({
  timeUs: micros(log.timeUnixNano),
  observedUs: micros(log.observedTimeUnixNano),
  severity: `${log.severityText} ${log.severityNumber}`,
  event: log.eventName as string,
  body: valueOf(log.body) as string,
  traceId: hex(log.traceId),
  spanId: hex(log.spanId),
  attributes: attributesOf(log),
  resource: attributesOf(resource),
});

function flatPoints(metric: any, resource: any) {
  const kind = ['gauge', 'sum', 'histogram'].find((each) => metric[each])!;
  return (metric[kind].dataPoints as any[]).map((point) => ({
    name: metric.name as string,
    unit: metric.unit as string,
    kind,
    temporality: [undefined, 'delta', 'cumulative'][metric[kind].aggregationTemporality ?? 0],
    startUs: micros(point.startTimeUnixNano),
    timeUs: micros(point.timeUnixNano),
    /** A histogram's count. */
    value: Number(point.asDouble ?? point.count ?? 0),
    attributes: attributesOf(point),
    resource: attributesOf(resource),
  }));
}

export type ReceivedSpan = ReturnType<typeof flatSpan>;
export type ReceivedLog = ReturnType<typeof flatLog>;
export type ReceivedPoint = ReturnType<typeof flatPoints>[number];

export interface Received {
  spans: ReceivedSpan[];
  logs: ReceivedLog[];
  points: ReceivedPoint[];
}

/** The records of an export request, decoded from protobuf or parsed from JSON, each with its resource. */
export function flatten(request: any): Received {
  const all = (outer: string, scopes: string, records: string, convert: (record: any, resource: any) => any) =>
    (request[outer] ?? []).flatMap((group) =>
      group[scopes].flatMap((scope) => (scope[records] ?? []).flatMap((record) => convert(record, group.resource))),
    );
  return {
    spans: all('resourceSpans', 'scopeSpans', 'spans', flatSpan),
    logs: all('resourceLogs', 'scopeLogs', 'logRecords', flatLog),
    points: all('resourceMetrics', 'scopeMetrics', 'metrics', flatPoints),
  };
}
