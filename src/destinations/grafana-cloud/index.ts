import type { DestinationConfigOf } from '../../config/schema.js';
import type { Destination } from '../destination.js';
import { createOtlpDestination } from '../otlp/index.js';

const LOKI_MAX_AGE_MS = 7 * 86_400_000;

export async function createGrafanaCloudDestination(
  config: DestinationConfigOf<'grafana_cloud'>,
): Promise<Destination> {
  const login = Buffer.from(`${config.instance_id}:${config.token}`).toString('base64');
  const url = new URL(config.endpoint);
  // The gateway serves under /otlp, which is easily left off when the address is copied.
  if (url.hostname.endsWith('.grafana.net') && url.pathname === '/') url.pathname = '/otlp';
  const otlp = await createOtlpDestination(
    {
      ...config,
      endpoint: url.href,
      exact_endpoint: false,
      protocol: 'http/protobuf',
      temporality: 'cumulative',
      headers: { ...config.headers, authorization: `Basic ${login}` },
    },
    "instance_id (the number on the stack's OpenTelemetry card) and that the token may write logs, traces and metrics",
  );
  return { ...otlp, maxAgeMs: { logs: LOKI_MAX_AGE_MS } };
}
