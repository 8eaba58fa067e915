import type { DestinationConfig } from '../config/schema.js';
import { createDatadogDestination } from './datadog/index.js';
import type { Destination } from './destination.js';
import { createGrafanaCloudDestination } from './grafana-cloud/index.js';
import { createOtlpDestination } from './otlp/index.js';
import { createStdoutDestination } from './stdout/index.js';

export async function createDestination(config: DestinationConfig): Promise<Destination> {
  switch (config.type) {
    case 'otlp':
      return createOtlpDestination(config);
    case 'datadog':
      return createDatadogDestination(config);
    case 'grafana_cloud':
      return createGrafanaCloudDestination(config);
    case 'stdout':
      return createStdoutDestination(config);
    case 'clickhouse':
      return (await import('./clickhouse/index.js')).createClickHouseDestination(config);
  }
}
