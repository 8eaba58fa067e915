import { basicAuth } from '../../config/endpoint.js';
import type { Batch } from '../../signals/records.js';
import type { Destination } from '../destination.js';
import { createOtlpDestination } from '../otlp/index.js';
import type { GrafanaCloudConfig } from './config.js';
import { withinLokiLimits } from './loki-limits.js';

const LOKI_MAX_AGE_MS = 7 * 86_400_000;
const LOKI_MAX_DISORDER_MS = 3_600_000;

/** The gateway serves under /otlp, which is easily left off when the address is copied. */
export function gatewayUrl(endpoint: string): string {
  const url = new URL(endpoint);
  if (url.hostname.endsWith('.grafana.net') && url.pathname === '/') url.pathname = '/otlp';
  return url.href;
}

export async function createGrafanaCloudDestination(config: GrafanaCloudConfig): Promise<Destination> {
  const otlp = await createOtlpDestination(
    {
      ...config,
      endpoint: gatewayUrl(config.endpoint),
      exact_endpoint: false,
      protocol: 'http/protobuf',
      temporality: 'cumulative',
      headers: { ...config.headers, authorization: basicAuth(config.instance_id, config.token) },
    },
    "instance_id (the number on the stack's OpenTelemetry card) and that the token may write logs, traces and metrics",
  );

  const send = (batch: Batch) =>
    otlp.send(batch.signal === 'logs' ? { ...batch, records: withinLokiLimits(batch.records, batch.resource) } : batch);

  return { ...otlp, maxAgeMs: { logs: LOKI_MAX_AGE_MS }, maxDisorderMs: LOKI_MAX_DISORDER_MS, send };
}
