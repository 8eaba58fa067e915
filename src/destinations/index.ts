import type { DestinationConfig } from '../config/schema.js';
import { clickhouse } from './clickhouse/backend.js';
import { datadog } from './datadog/backend.js';
import type { Backend, Destination } from './destination.js';
import { grafanaCloud } from './grafana-cloud/backend.js';
import { otlp } from './otlp/backend.js';
import { stdout } from './stdout/backend.js';

/** Every kind of destination. A new one is its own folder and one line here. */
export const BACKENDS: Backend[] = [otlp, clickhouse, datadog, grafanaCloud, stdout];

export const backendOf = ({ type }: DestinationConfig): Backend => BACKENDS.find((backend) => backend.type === type)!;

export async function createDestination(config: DestinationConfig): Promise<Destination> {
  const destination = await backendOf(config).create(config);
  return Object.assign(destination, { maxRecordsPerSecond: config.max_records_per_second });
}
