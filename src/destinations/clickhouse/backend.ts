import type { Backend } from '../destination.js';
import { clickhouseConfig, type ClickHouseConfig } from './config.js';

export const clickhouse: Backend<ClickHouseConfig> = {
  type: 'clickhouse',
  config: clickhouseConfig,
  create: async (config) => (await import('./index.js')).createClickHouseDestination(config),
  clickHouseWriter: ({ username, database }) => ({ username, database }),
};
