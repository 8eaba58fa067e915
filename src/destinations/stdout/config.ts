import { z } from 'zod';
import { commonKeys, temporality } from '../../config/destination.js';
import { keys } from '../../config/sections.js';

export const stdoutConfig = keys({
  type: z.literal('stdout').describe('OTLP JSON lines on standard output.'),
  ...commonKeys,
  temporality,
});

export type StdoutConfig = z.output<typeof stdoutConfig>;
