import type { Backend } from '../destination.js';
import { otlpConfig, type OtlpConfig } from './config.js';

export const otlp: Backend<OtlpConfig> = {
  type: 'otlp',
  config: otlpConfig,
  pathAdvice:
    'Some backends have a base path: /api/v1/otlp for Prometheus, /insert/opentelemetry for VictoriaLogs, /otlp for Loki and Mimir.',
  mayStoreInClickHouse: true,
  create: async (config) => (await import('./index.js')).createGenericDestination(config),
};
