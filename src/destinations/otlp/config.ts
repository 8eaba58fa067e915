import { z } from 'zod';
import { otlpRequestKeys, PROTOCOLS, temporality } from '../../config/destination.js';
import { checkEndpoint, endpointAddress, resolveEndpoint } from '../../config/endpoint.js';
import { choice, flag } from '../../config/fields.js';
import { keys, rules } from '../../config/sections.js';

export const otlpConfig = keys({
  type: z.literal('otlp').describe('An OpenTelemetry Collector, or any backend that takes OTLP.'),
  ...otlpRequestKeys,
  endpoint: endpointAddress.describe('Over HTTP, a base URL to which `v1/<signal>` is added.'),
  exact_endpoint: flag.prefault(false).describe('Use `endpoint` as it is, for a destination that takes one signal.'),
  protocol: choice(PROTOCOLS, { http: 'http/protobuf' })
    .prefault('http/protobuf')
    .describe('The transport and encoding.'),
  temporality,
})
  .check(rules(checkEndpoint))
  .transform((given) => ({ ...given, ...resolveEndpoint(given) }));

export type OtlpConfig = z.output<typeof otlpConfig>;
