import type { Backend } from '../destination.js';
import { datadogConfig, type DatadogConfig } from './config.js';

export const datadog: Backend<DatadogConfig> = {
  type: 'datadog',
  config: datadogConfig,
  create: async (config) => (await import('./index.js')).createDatadogDestination(config),
};
