import { z } from 'zod';
import { duration, LONGEST_TIMER } from './duration.js';
import { headers } from './endpoint.js';
import { choice, explainChoice, integer, list, text } from './fields.js';
import { isMapping, withoutBlanks } from './sections.js';
import { tls } from './tls.js';

// The keys that backends share. Each backend's own are in its folder under destinations/.

export const SIGNALS = ['traces', 'logs', 'metrics'] as const;
export const PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;

export const commonKeys = {
  name: text
    .refine((name) => !name.startsWith('('), 'may not start with "(", which is reserved. Choose another name.')
    .describe('The key of its positions: under a new name it starts again from `backfill`.'),
  signals: list(choice(SIGNALS), { least: 1 })
    .prefault([...SIGNALS])
    .describe('What it receives.'),
  max_records_per_second: integer(0)
    .optional()
    .describe(
      'The most spans and logs, together, that it is sent in a second. Rows wait in ClickHouse meanwhile. 0 is no limit, which is the default.',
    ),
};

export const remoteKeys = {
  ...commonKeys,
  tls,
  timeout: duration('0', LONGEST_TIMER).prefault('10s').describe('The longest one request may take. 0 is no limit.'),
};

export const otlpRequestKeys = {
  ...remoteKeys,
  headers: headers.prefault({}).describe('Sent with every request.'),
  compression: choice(['gzip', 'none']).prefault('gzip').describe('Compression of requests.'),
  max_request_bytes: integer(1024).prefault(4_000_000).describe('The largest request, before compression.'),
};

export const temporality = choice(['cumulative', 'delta'])
  .prefault('cumulative')
  .describe('Whether sums and histograms hold running totals or the change since the last point.');

/** What the config of every destination has. Only its backend knows the rest. */
export type DestinationConfig = z.output<z.ZodObject<typeof commonKeys>> & { type: string; timeout?: number };

function withPlainType(input: unknown): unknown {
  if (!isMapping(input) || typeof input.type !== 'string') return input;
  return { ...input, type: input.type.trim().toLowerCase().replace(/[- ]/g, '_') };
}

/** `schemas` holds each backend's schema, by the backend's type. */
export function destinationSchema(schemas: Record<string, z.ZodType>): z.ZodType<DestinationConfig> {
  const options = Object.values(schemas) as unknown as [z.ZodObject];
  return z.preprocess(
    (input) => withPlainType(withoutBlanks(input)),
    z.discriminatedUnion('type', options, {
      error: ({ input }) =>
        isMapping(input)
          ? explainChoice(typeof input.type === 'string' ? input.type : '', Object.keys(schemas))
          : 'must hold `key: value` pairs, with at least `name` and `type`.',
    }),
  ) as z.ZodType as z.ZodType<DestinationConfig>;
}
