import type { Backend } from '../destination.js';
import { otlpConfig, type OtlpConfig } from './config.js';

export const otlp: Backend<OtlpConfig> = {
  type: 'otlp',
  config: otlpConfig,
  create: async (config) => (await import('./index.js')).createOtlpDestination(config),
};
