import { z } from 'zod';
import { otlpRequestKeys } from '../../config/destination.js';
import { checkEndpoint, checkNoCredentials, endpointAddress, endpointUrl } from '../../config/endpoint.js';
import { text } from '../../config/fields.js';
import { oneFormOf, token, tokenFile } from '../../config/secrets.js';
import { keys, rules } from '../../config/sections.js';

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
    token: (token ?? token_file)!,
  }));

export type GrafanaCloudConfig = z.output<typeof grafanaCloudConfig>;
