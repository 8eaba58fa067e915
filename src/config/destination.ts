import { z } from 'zod';
import { checkLogin, clickhouseAddress, clickhouseUrl, credentialsOf, loginKeys } from './clickhouse-login.js';
import { duration, LONGEST_TIMER } from './duration.js';
import {
  checkEndpoint,
  checkNoCredentials,
  endpointAddress,
  endpointUrl,
  headers,
  resolveEndpoint,
} from './endpoint.js';
import { choice, explainChoice, flag, integer, list, scalar, text } from './fields.js';
import { InvalidValue } from './problems.js';
import { oneFormOf, token, tokenFile } from './secrets.js';
import { isMapping, keys, rules, withoutBlanks } from './sections.js';
import { tls, usesTls } from './tls.js';

export const SIGNALS = ['traces', 'logs', 'metrics'] as const;
export const PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;
const TYPES = ['otlp', 'clickhouse', 'datadog', 'grafana_cloud', 'stdout'];

const common = {
  name: text
    .refine((name) => !name.startsWith('('), 'may not start with "(", which is reserved. Choose another name.')
    .describe('The key of its positions: under a new name it starts again from `backfill`.'),
  signals: list(choice(SIGNALS), { least: 1 })
    .prefault([...SIGNALS])
    .describe('What it receives.'),
};

const remote = {
  ...common,
  tls,
  timeout: duration('0', LONGEST_TIMER).prefault('10s').describe('The longest one request may take. 0 is no limit.'),
};

const otlpRequest = {
  ...remote,
  headers: headers.prefault({}).describe('Sent with every request.'),
  compression: choice(['gzip', 'none']).prefault('gzip').describe('Compression of requests.'),
  max_request_bytes: integer(1024).prefault(4_000_000).describe('The largest request, before compression.'),
};

const temporality = choice(['cumulative', 'delta'])
  .prefault('cumulative')
  .describe('Whether sums and histograms hold running totals or the change since the last point.');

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

const otlp = keys({
  type: z.literal('otlp').describe('An OpenTelemetry Collector, or any backend that takes OTLP.'),
  ...otlpRequest,
  endpoint: endpointAddress.describe('Over HTTP, a base URL to which `v1/<signal>` is added.'),
  exact_endpoint: flag.prefault(false).describe('Use `endpoint` as it is, for a destination that takes one signal.'),
  protocol: choice(PROTOCOLS, { http: 'http/protobuf' })
    .prefault('http/protobuf')
    .describe('The transport and encoding.'),
  temporality,
})
  .check(rules(checkEndpoint))
  .transform((given) => ({ ...given, ...resolveEndpoint(given) }));

const clickhouse = keys({
  type: z.literal('clickhouse').describe('The `otel_*` tables of a ClickHouse server, written without a Collector.'),
  ...remote,
  url: clickhouseAddress.describe('The HTTP or HTTPS address.'),
  ...loginKeys,
  database: text.prefault('otel').describe('The database of the tables.'),
  ttl: duration().prefault('72h').describe('How long the tables that chtail creates keep rows. 0 is for ever.'),
  temporality,
})
  .check(rules(checkLogin))
  .transform((given) => {
    const { password_file: _file, ...rest } = given;
    return { ...rest, url: clickhouseUrl(given.url, { preferTls: usesTls(given.tls) }), ...credentialsOf(given) };
  });

const datadog = keys({
  type: z.literal('datadog').describe("Datadog's OTLP intake, without an Agent."),
  ...otlpRequest,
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

const grafanaCloud = keys({
  type: z.literal('grafana_cloud').describe("Grafana Cloud's OTLP gateway."),
  ...otlpRequest,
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

const stdout = keys({
  type: z.literal('stdout').describe('OTLP JSON lines on standard output.'),
  ...common,
  temporality,
});

function withPlainType(input: unknown): unknown {
  if (!isMapping(input) || typeof input.type !== 'string') return input;
  return { ...input, type: input.type.trim().toLowerCase().replace(/[- ]/g, '_') };
}

export const destination = z.preprocess(
  (input) => withPlainType(withoutBlanks(input)),
  z.discriminatedUnion('type', [otlp, clickhouse, datadog, grafanaCloud, stdout], {
    error: ({ input }) =>
      isMapping(input)
        ? explainChoice(typeof input.type === 'string' ? input.type : '', TYPES)
        : 'must hold `key: value` pairs, with at least `name` and `type`.',
  }),
);
