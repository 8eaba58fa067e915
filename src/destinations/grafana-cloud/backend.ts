import type { Backend } from '../destination.js';
import { grafanaCloudConfig, type GrafanaCloudConfig } from './config.js';

export const grafanaCloud: Backend<GrafanaCloudConfig> = {
  type: 'grafana_cloud',
  config: grafanaCloudConfig,
  create: async (config) => (await import('./index.js')).createGrafanaCloudDestination(config),
};
