import { basicAuth } from '../../config/endpoint.js';
import type { Batch } from '../../signals/records.js';
import type { Destination } from '../destination.js';
import { createOtlpDestination } from '../otlp/index.js';
import type { GrafanaCloudConfig } from './config.js';
import { withinLokiLimits } from './loki-limits.js';
import { MAX_TRACE_REQUEST_BYTES, requestBytesOf, withinTempoLimits } from './tempo-limits.js';

const LOKI_MAX_AGE_MS = 7 * 86_400_000;
const LOKI_MAX_DISORDER_MS = 3_600_000;

/** The gateway serves under /otlp, which is easily left off when the address is copied. */
export function gatewayUrl(endpoint: string): string {
  const url = new URL(endpoint);
  if (url.hostname.endsWith('.grafana.net') && url.pathname === '/') url.pathname = '/otlp';
  return url.href;
}

function withinLimits(batch: Batch): Batch {
  if (batch.signal === 'logs') return { ...batch, records: withinLokiLimits(batch.records, batch.resource) };
  return batch.signal === 'traces' ? withinTempoLimits(batch) : batch;
}

export async function createGrafanaCloudDestination(config: GrafanaCloudConfig): Promise<Destination> {
  const gateway = (max_request_bytes: number) =>
    createOtlpDestination(
      {
        ...config,
        endpoint: gatewayUrl(config.endpoint),
        exact_endpoint: false,
        protocol: 'http/protobuf',
        temporality: 'cumulative',
        max_request_bytes,
        headers: { ...config.headers, authorization: basicAuth(config.instance_id, config.token) },
      },
      "instance_id (the number on the stack's OpenTelemetry card) and that the token may write logs, traces and metrics",
    );
  const maxRequestBytes = Math.min(config.max_request_bytes, MAX_TRACE_REQUEST_BYTES);
  const [traces, others] = [await gateway(maxRequestBytes), await gateway(config.max_request_bytes)];
  const bytesPerSecond = config.max_trace_bytes_per_second;
  const bytesOf = (batch: Batch) => requestBytesOf(withinLimits(batch));
  return {
    ...others,
    maxAgeMs: { logs: LOKI_MAX_AGE_MS },
    maxDisorderMs: LOKI_MAX_DISORDER_MS,
    traceLimit: bytesPerSecond > 0 ? { bytesPerSecond, maxRequestBytes, bytesOf } : undefined,
    send: (batch) => (batch.signal === 'traces' ? traces : others).send(withinLimits(batch)),
    close: async () => void (await Promise.all([traces.close(), others.close()])),
  };
}
