import { gzipSync } from 'node:zlib';
import type { ReceivedLog, ReceivedPoint, ReceivedSpan } from './otlp.js';
import { Receiver, type Answer, type ReceivedRequest } from './receiver.js';

// A stand-in for Datadog's OTLP intake, written from its documentation and from how its Agent maps OTLP. It does only
// what the intake is known to do: it sets no `source`, and takes a status as it comes.

export const DATADOG_KEY = '0123456789abcdef0123456789abcdef';

const MIB = 1 << 20;
const MAX_AGE_US = 18 * 3600e6;

function unifiedTags(resource: Record<string, any>): string[] {
  const env = resource['deployment.environment.name'] ?? resource['deployment.environment'];
  const tags = { env, service: resource['service.name'], version: resource['service.version'] };
  return Object.entries(tags).flatMap(([key, value]) => (value ? [`${key}:${value}`] : []));
}

const hostOf = (resource: Record<string, any>): string =>
  resource['host'] ?? resource['datadog.host.name'] ?? resource['k8s.node.name'] ?? resource['host.name'];

function readLog({ attributes: { ddtags, ...attributes }, resource, severity, body }: ReceivedLog) {
  const first = (names: RegExp) => Object.entries(attributes).find(([key]) => names.test(key))?.[1];
  return {
    service: resource['service.name'],
    host: hostOf(resource),
    status: first(/^(status|severity|level|syslog\.severity)$/i) ?? severity.split(' ')[0],
    message: first(/^(msg|message|log)$/i) ?? body,
    tags: [...unifiedTags(resource), ...(ddtags?.split(',') ?? [])] as string[],
    /** Datadog promises nothing for a key of 50 characters or more, so the stand-in loses it. */
    attributes: Object.fromEntries(Object.entries({ ...attributes, ...resource }).filter(([key]) => key.length < 50)),
  };
}

function readPoint({ name, kind, value, attributes, resource }: ReceivedPoint, resourceAsTags: boolean) {
  const pairs = Object.entries({ host: hostOf(resource), ...(resourceAsTags && resource), ...attributes });
  return { name, kind, value, tags: [...unifiedTags(resource), ...pairs.map(([key, text]) => `${key}:${text}`)] };
}

const INTERNAL = 1;

/**
 * The Agent makes a chunk of the spans of one trace in one request, and weights them all by the chunk's root. Of the
 * internal spans, Datadog documents trace metrics only for those that have no parent or are marked as measured.
 */
function readSpan({ traceId, parentSpanId, kind, name, attributes, resource }: ReceivedSpan, request: ReceivedSpan[]) {
  const chunk = request.filter((span) => span.traceId.slice(16) === traceId.slice(16));
  const root =
    chunk.findLast((span) => !span.parentSpanId) ??
    chunk.find((span) => !chunk.some(({ spanId }) => spanId === span.parentSpanId))!;
  const isCounted = kind !== INTERNAL || !parentSpanId || attributes['_dd.measured'] === 1;
  return {
    operation: attributes['operation.name'] ?? name,
    resource: attributes['resource.name'] ?? attributes['db.query.text'] ?? name,
    /** How many requests the span counts as in the trace statistics. */
    weight: isCounted ? 1 / (root.attributes['_sample_rate'] ?? 1) : 0,
    tags: unifiedTags(resource),
    attributes: { ...resource, ...attributes },
  };
}

export class DatadogIntake {
  /** Bytes: before compression for logs and traces, after it for metrics. */
  limits = { logs: 5.1 * MIB, traces: 15 * MIB, metrics: MIB / 2 };
  statuses: number[] = [];
  points: ReturnType<typeof readPoint>[] = [];
  spans: ReturnType<typeof readSpan>[] = [];

  private constructor(readonly receiver: Receiver) {
    receiver.answer = (request) => {
      const answer = this.answer(request);
      this.statuses.push(answer.status as number);
      return answer;
    };
  }

  static async start(): Promise<DatadogIntake> {
    return new DatadogIntake(await Receiver.start());
  }

  destination(more: object = {}) {
    return { name: 'datadog', type: 'datadog', api_key: DATADOG_KEY, endpoint: this.receiver.url, ...more };
  }

  get logs() {
    return this.receiver.logs.map(readLog);
  }

  private answer({ signal, headers, body, logs, spans, points }: ReceivedRequest): Answer {
    if (headers['dd-api-key'] !== DATADOG_KEY) return { status: 403, body: '{"errors":["Forbidden"]}' };
    const size = signal === 'metrics' && headers['content-encoding'] ? gzipSync(body).length : body.length;
    if (size > this.limits[signal]) return { status: 413 };
    if (points.some(({ temporality }) => temporality === 'cumulative')) return { status: 400, body: 'delta only' };

    const config = JSON.parse(String(headers['dd-otel-metric-config'] ?? '{}'));
    this.points.push(...points.map((point) => readPoint(point, config.resource_attributes_as_tags)));
    // What is too old is dropped without a word.
    const oldestUs = Date.now() * 1000 - MAX_AGE_US;
    const store = {
      logs: logs.filter(({ timeUs }) => timeUs >= oldestUs),
      spans: spans.filter(({ startUs }) => startUs >= oldestUs),
    };
    this.spans.push(...store.spans.map((span) => readSpan(span, store.spans)));
    return { status: 202, store };
  }
}
