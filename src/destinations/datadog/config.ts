import { z } from 'zod';
import { otlpRequestKeys } from '../../config/destination.js';
import { checkEndpoint, checkNoCredentials, endpointAddress, endpointUrl } from '../../config/endpoint.js';
import { list, scalar, text } from '../../config/fields.js';
import { InvalidValue } from '../../config/problems.js';
import { oneFormOf, token, tokenFile } from '../../config/secrets.js';
import { keys, rules } from '../../config/sections.js';

/** Only Datadog's own domains, so that a slip of the finger cannot send the API key to someone else. */
const datadogSite = scalar({ 'x-kind': 'text', type: 'string' }, (input) => {
  const site =
    /^(?:https?:\/\/)?(?:(?:app|api|otlp)\.)?((?:[a-z]+\d\.)?(?:datadoghq\.(?:com|eu)|ddog-gov\.com))\/?$/.exec(
      input.trim().toLowerCase(),
    )?.[1];
  if (site) return site;
  throw new InvalidValue(
    'must be a Datadog site, such as datadoghq.com, datadoghq.eu or us5.datadoghq.com. For another address set `endpoint`.',
  );
});

export const datadogConfig = keys({
  type: z.literal('datadog').describe("Datadog's OTLP intake, without an Agent."),
  ...otlpRequestKeys,
  site: datadogSite.prefault('datadoghq.com').describe('The site of the organization, such as `datadoghq.eu`.'),
  api_key: token.optional().describe('An API key. This or `api_key_file` is required.'),
  api_key_file: tokenFile.optional().describe('A file that holds `api_key`.'),
  endpoint: endpointAddress.optional().describe('A base URL that overrides `site`.'),
  tags: list(text).prefault([]).describe('Datadog tags, such as `team:data`.'),
})
  .check(rules(checkEndpoint, checkNoCredentials, oneFormOf('api_key', { required: true })))
  .transform(({ endpoint, api_key, api_key_file, ...rest }) => ({
    ...rest,
    ...(endpoint && { endpoint: endpointUrl(endpoint, rest) }),
    api_key: (api_key ?? api_key_file)!,
  }));

export type DatadogConfig = z.output<typeof datadogConfig>;
