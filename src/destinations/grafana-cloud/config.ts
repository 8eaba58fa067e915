import { z } from 'zod';
import { otlpRequestKeys } from '../../config/destination.js';
import { checkEndpoint, checkNoCredentials, endpointAddress, endpointUrl } from '../../config/endpoint.js';
import { text } from '../../config/fields.js';
import { oneFormOf, token, tokenFile } from '../../config/secrets.js';
import { keys, rules } from '../../config/sections.js';

/**
 * Tempo holds 10,000 live traces, and discards the spans of further ones after it has accepted them. A trace stays live
 * for up to 15 s: 5 s of idling, and up to 10 s until the next sweep. This rate stays below that even if every record is a trace.
 */
const RECORDS_PER_SECOND_FOR_TEMPO = 600;

export const grafanaCloudConfig = keys({
  type: z.literal('grafana_cloud').describe("Grafana Cloud's OTLP gateway."),
  ...otlpRequestKeys,
  endpoint: endpointAddress.describe("The OTLP endpoint on the stack's OpenTelemetry card. It ends in `/otlp`."),
  instance_id: text.describe('The instance id on that card.'),
  token: token.optional().describe('An access policy token. This or `token_file` is required.'),
  token_file: tokenFile.optional().describe('A file that holds `token`.'),
})
  .check(rules(checkEndpoint, checkNoCredentials, oneFormOf('token', { required: true })))
  .transform(({ endpoint, token, token_file, ...rest }) => ({
    ...rest,
    endpoint: endpointUrl(endpoint, rest),
    max_records_per_second:
      rest.max_records_per_second ?? (rest.signals.includes('traces') ? RECORDS_PER_SECOND_FOR_TEMPO : 0),
    token: (token ?? token_file)!,
  }));

export type GrafanaCloudConfig = z.output<typeof grafanaCloudConfig>;
