import { encodeMessage, type ReceivedLog } from './otlp.js';
import { Receiver, type Answer, type ReceivedRequest } from './receiver.js';

// A stand-in for Grafana Cloud's OTLP gateway with Loki's default limits behind it, and the limit that Grafana Cloud
// publishes for traces. An error has the words that a client can recognise it by.

const LOGIN = { instance_id: '123456', token: 'glc_stand-in-token' };
const HOUR_US = 3600e6;
const STREAM_LABELS = ['service.name', 'service.namespace', 'service.instance.id', 'deployment.environment.name'];
const MAX_LISTED_ERRORS = 10;

const failure = (status: number, message: string, logs: ReceivedLog[] = []): Answer => ({
  status,
  body: encodeMessage('RpcStatus', { message }),
  store: { logs },
});

const streamOf = ({ resource }: ReceivedLog) => STREAM_LABELS.map((label) => resource[label]).join();

/** What Loki counts against its limits on structured metadata. */
export function metadataOf(log: ReceivedLog): { count: number; bytes: number } {
  const [severity_text, severity_number] = log.severity.split(' ');
  const fields = {
    severity_text,
    severity_number,
    observed_timestamp: `${log.observedUs}000`,
    event_name: log.event,
    scope_name: 'chtail',
    scope_version: '0.0.0',
    ...(log.traceId && { trace_id: log.traceId, span_id: log.spanId, flags: 1 }),
  };
  const resource = Object.entries(log.resource).filter(([key]) => !STREAM_LABELS.includes(key));
  const pairs = [...resource, ...Object.entries(log.attributes), ...Object.entries(fields)];
  return { count: pairs.length, bytes: Buffer.byteLength(pairs.flat().join('')) };
}

/** A request larger than the burst never passes. */
class TokenBucket {
  private spent = { bytes: 0, at: 0 };

  spend(bytes: number, { bytesPerSecond, burst }: { bytesPerSecond: number; burst: number }): boolean {
    const at = Date.now();
    const owed = Math.max(0, this.spent.bytes - ((at - this.spent.at) / 1000) * bytesPerSecond);
    if (owed + bytes > burst) return false;
    this.spent = { bytes: owed + bytes, at };
    return true;
  }
}

export class GrafanaGateway {
  maxAgeUs = 7 * 24 * HOUR_US;
  rate = { bytesPerSecond: 4 << 20, burst: 6 << 20 };
  traceRate = { bytesPerSecond: 500_000, burst: 500_000 };
  blocked = false;
  /** Of the requests for logs. */
  statuses: number[] = [];
  private readonly newest = new Map<string, number>();
  private readonly buckets = { logs: new TokenBucket(), traces: new TokenBucket() };

  private constructor(readonly receiver: Receiver) {
    receiver.answer = (request) => {
      const answer = this.answer(request);
      if (request.signal === 'logs') this.statuses.push(answer.status as number);
      return answer;
    };
  }

  static async start(): Promise<GrafanaGateway> {
    return new GrafanaGateway(await Receiver.start());
  }

  destination(more: object = {}) {
    return { name: 'grafana', type: 'grafana_cloud', endpoint: `${this.receiver.url}/otlp`, ...LOGIN, ...more };
  }

  private answer({ path, signal, headers, body, logs, points }: ReceivedRequest): Answer {
    if (path !== `/otlp/v1/${signal}`) return { status: 404 };
    if (headers.authorization !== `Basic ${btoa(`${LOGIN.instance_id}:${LOGIN.token}`)}`) return { status: 401 };
    if (headers['content-type'] !== 'application/x-protobuf') return failure(400, 'content type is not supported');
    if (points.some(({ temporality }) => temporality === 'delta')) return failure(400, 'invalid temporality');
    if (signal === 'traces' && !this.buckets.traces.spend(body.length, this.traceRate)) {
      const limit = `(local: ${this.traceRate.bytesPerSecond} bytes/s)`;
      return failure(429, `RATE_LIMITED: ingestion rate limit ${limit} exceeded while adding ${body.length} bytes`);
    }
    return signal === 'logs' ? this.push(logs) : { status: 200 };
  }

  private push(logs: ReceivedLog[]): Answer {
    if (logs.length === 0) return failure(422, 'error at least one valid stream is required for ingestion');
    if (this.blocked) return failure(260, 'ingestion blocked for user 123456');

    const faults = logs.map((log) => this.faultOf(log));
    const valid = logs.filter((_, i) => !faults[i]);
    const bytes = valid.reduce((sum, log) => sum + Buffer.byteLength(log.body) + metadataOf(log).bytes, 0);
    if (!this.buckets.logs.spend(bytes, this.rate)) {
      const limit = `(limit: ${this.rate.bytesPerSecond} bytes/sec)`;
      return failure(429, `ingestion rate limit exceeded ${limit}: '${valid.length}' lines totaling '${bytes}' bytes`);
    }

    const stored = valid.filter((log) => this.append(log));
    const behind = valid.length - stored.length;
    if (behind > 0) {
      const listed = "entry ignored, reason: 'entry too far behind',\n".repeat(Math.min(behind, MAX_LISTED_ERRORS));
      return failure(400, `${listed}total ignored: ${behind} out of ${valid.length}`, stored);
    }
    if (valid.length === logs.length) return { status: 204 };
    const groups = [...new Set(faults.filter(Boolean))].map(
      (fault) => `${faults.filter((each) => each === fault).length} errors like: ${fault}`,
    );
    return failure(400, groups.join('; '), stored);
  }

  private faultOf(log: ReceivedLog): string | undefined {
    const ageUs = Date.now() * 1000 - log.timeUs;
    const { count, bytes } = metadataOf(log);
    if (ageUs > this.maxAgeUs) return 'entry has timestamp too old';
    if (ageUs < -600e6) return 'entry has timestamp too new';
    if (Buffer.byteLength(log.body) > 256_000) return 'max entry size exceeded';
    if (bytes > 64_000) return 'stream has structured metadata too large';
    return count > 128 ? 'stream has too many structured metadata labels' : undefined;
  }

  private append(log: ReceivedLog): boolean {
    const newest = this.newest.get(streamOf(log)) ?? 0;
    this.newest.set(streamOf(log), Math.max(newest, log.timeUs));
    return log.timeUs >= newest - HOUR_US;
  }
}
