import { z } from 'zod';
import { otlpRequestKeys } from '../../config/destination.js';
import { checkEndpoint, checkNoCredentials, endpointAddress, endpointUrl } from '../../config/endpoint.js';
import { integer, text } from '../../config/fields.js';
import { oneFormOf, token, tokenFile } from '../../config/secrets.js';
import { keys, rules } from '../../config/sections.js';

/** The default that Grafana Cloud publishes for a stack. */
const TRACE_BYTES_PER_SECOND = 500_000;

export const grafanaCloudConfig = keys({
  type: z.literal('grafana_cloud').describe("Grafana Cloud's OTLP gateway."),
  ...otlpRequestKeys,
  endpoint: endpointAddress.describe("The OTLP endpoint on the stack's OpenTelemetry card. It ends in `/otlp`."),
  instance_id: text.describe('The instance id on that card.'),
  token: token.optional().describe('An access policy token. This or `token_file` is required.'),
  token_file: tokenFile.optional().describe('A file that holds `token`.'),
  max_trace_bytes_per_second: integer(0)
    .optional()
    .describe(
      'The most bytes of spans, before compression, that it is sent in a second. 0 is no limit. The default is [500000](backends/grafana-cloud.md#tempos-limits), or no limit if `max_records_per_second` is set.',
    ),
})
  .check(rules(checkEndpoint, checkNoCredentials, oneFormOf('token', { required: true })))
  .transform(({ endpoint, token, token_file, ...rest }) => ({
    ...rest,
    endpoint: endpointUrl(endpoint, rest),
    // A config that sets a rate in records has chosen its pace, and a default must not lower that.
    max_trace_bytes_per_second:
      rest.max_trace_bytes_per_second ?? (rest.max_records_per_second === undefined ? TRACE_BYTES_PER_SECOND : 0),
    token: (token ?? token_file)!,
  }));

export type GrafanaCloudConfig = z.output<typeof grafanaCloudConfig>;
