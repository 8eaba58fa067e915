import type { Destination } from '../destination.js';
import { createOtlpDestination } from '../otlp/index.js';
import type { DatadogConfig } from './config.js';
import { forDatadog } from './mapping.js';

const HOUR_MS = 3_600_000;

/** The metrics limit is on the compressed size, so holding the plain size to it is safe. */
const MAX_REQUEST_BYTES = { logs: 5_000_000, traces: 15_000_000, metrics: 500_000 };

const MAX_LOGS_PER_REQUEST = 1000;

const HEADERS = {
  logs: {},
  // Without it the service pages have no request, error or latency figures.
  traces: { compute_stats: 'true' },
  // Without the resource as tags, two nodes on one host would overwrite each other's points.
  metrics: {
    'dd-otel-metric-config': JSON.stringify({
      resource_attributes_as_tags: true,
      histograms: { mode: 'distributions' },
    }),
  },
};

export function intakeUrl({ endpoint, site }: DatadogConfig): string {
  return endpoint ?? `https://otlp.${site}`;
}

export async function createDatadogDestination(config: DatadogConfig): Promise<Destination> {
  const intake = (signal: keyof typeof HEADERS) =>
    createOtlpDestination(
      {
        ...config,
        endpoint: intakeUrl(config),
        exact_endpoint: false,
        protocol: 'http/protobuf',
        temporality: 'delta',
        max_request_bytes: Math.min(config.max_request_bytes, MAX_REQUEST_BYTES[signal]),
        headers: { ...HEADERS[signal], ...config.headers, 'dd-api-key': config.api_key },
      },
      'api_key, and that `site` is the one the key belongs to',
    );
  const intakes = { traces: await intake('traces'), logs: await intake('logs'), metrics: await intake('metrics') };
  return {
    name: config.name,
    signals: config.signals,
    temporality: 'delta',
    maxAgeMs: { logs: 18 * HOUR_MS, traces: 18 * HOUR_MS, metrics: HOUR_MS },
    maxRecordsPerRequest: MAX_LOGS_PER_REQUEST,
    oneSampleRatePerRequest: true,
    send: (batch) => intakes[batch.signal].send(forDatadog(batch, config.tags)),
    close: async () => void (await Promise.all(Object.values(intakes).map((each) => each.close()))),
  };
}
