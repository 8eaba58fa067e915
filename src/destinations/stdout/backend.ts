import type { Backend } from '../destination.js';
import { stdoutConfig, type StdoutConfig } from './config.js';

export const stdout: Backend<StdoutConfig> = {
  type: 'stdout',
  config: stdoutConfig,
  create: async (config) => (await import('./index.js')).createStdoutDestination(config),
};
