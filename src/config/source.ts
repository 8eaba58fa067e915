import type { z } from 'zod';
import { basePathOf, hasCredentials, originOf, parseAddress, URL_KIND } from './address.js';
import { checkLogin, clickhouseUrl, credentialsOf, isCloudHost, loginKeys, sourceAddress } from './clickhouse-login.js';
import { duration, LONGEST_TIMER } from './duration.js';
import { choice, enabled, flag, integer, pairs, scalar, text } from './fields.js';
import { InvalidValue } from './problems.js';
import { oneFormOf, token, tokenFile } from './secrets.js';
import { keys, rules, section } from './sections.js';
import { metrics } from './source-metrics.js';
import { tls, usesTls } from './tls.js';

const origin = scalar(URL_KIND, (input) => {
  const address = parseAddress(input, 'Leave the key out for the default.');
  if (basePathOf(address) || address.query || hasCredentials(address)) {
    throw new InvalidValue('must be an origin, such as https://host. Remove its path and credentials.');
  }
  return originOf(address.scheme ?? 'https', address.host, address.port);
});

const cloud = keys({
  service_id: text.describe('The id of the service.'),
  key_id: text.describe('The id of a Cloud API key.'),
  key_secret: token.optional().describe('The secret of that key. This or `key_secret_file` is required.'),
  key_secret_file: tokenFile.optional().describe('A file that holds `key_secret`.'),
  organization_id: text
    .optional()
    .describe("Lets chtail read the service's state, so that it can idle, and its Prometheus metrics."),
  query_url: origin.prefault('https://queries.clickhouse.cloud').describe('The origin of the Query API.'),
  api_url: origin.prefault('https://api.clickhouse.cloud').describe('The origin of the Cloud API.'),
})
  .check(rules(oneFormOf('key_secret', { required: true })))
  .transform(({ key_secret, key_secret_file, ...rest }) => ({ ...rest, key_secret: (key_secret ?? key_secret_file)! }));

const connectionKeys = {
  name: text.describe('The key of its positions: changing the URL or password keeps them.'),
  url: sourceAddress
    .optional()
    .describe(
      'The HTTP or HTTPS address. Required unless `cloud` is set. Parameters after a `?` go with every request.',
    ),
  ...loginKeys,
  cluster: text
    .optional()
    .describe(
      'Read every replica of this cluster through `clusterAllReplicas`. It may hold macros, such as `{cluster}`. `default` for a Cloud source.',
    ),
  tls,
  compression: choice(['auto', 'gzip', 'none'])
    .prefault('auto')
    .describe("Compression of the server's answers. `auto` is gzip except on loopback."),
  cloud: section(cloud)
    .optional()
    .describe(
      "A ClickHouse Cloud API key. Rows come through the Query API, or with `url` over SQL and the key only checks the service's state.",
    ),
  exclude_internal_users: flag
    .optional()
    .describe("Leave out ClickHouse Cloud's own users. On by default for a Cloud source."),
  service_name: text.optional().meta({ description: 'The `service.name` of its records.', 'x-default': 'clickhouse' }),
  attributes: pairs().prefault({}).describe('Added to the resource of its records.'),
  poll_interval: duration('50ms', LONGEST_TIMER).prefault('5s').describe('How often to look for new rows.'),
  backfill: duration().prefault('60m').describe('How far back the first run starts.'),
  late_window: duration('1s').prefault('15m').describe('How far behind the cursor a row may still appear.'),
  flush_wait: duration('0', LONGEST_TIMER)
    .prefault('10s')
    .describe(
      "The longest a row waits for the table that holds its trace context. Keep it above the server's flush interval.",
    ),
  batch_size: integer(1, 100_000)
    .prefault(5000)
    .describe(
      'The most rows in a page: those sent between two commits, which a crash can repeat. Pages follow each other until caught up.',
    ),
  timeout: duration('50ms', LONGEST_TIMER)
    .prefault('30s')
    .describe('The longest the server may stay silent during a query.'),
  query_text: choice(['sanitized', 'raw', 'none'], { sanitised: 'sanitized' })
    .prefault('sanitized')
    .describe('Send query text with its literals masked, as it is, or not at all.'),
  max_text_bytes: integer(256, 1_000_000)
    .prefault(16_384)
    .describe('Query text, exceptions and messages are cut to this size on the server.'),
};

const otherKeys = {
  asynchronous_loader: section(keys({ enabled }))
    .prefault({})
    .describe("The jobs of the server's start, where it has `system.asynchronous_loader`."),
  metrics: section(metrics).prefault({}).describe("Resource use by activity, and the server's counters and gauges."),
};

/** Each table's file adds the type of its own section to this interface. */
export interface TableSections {}

const written = (tableKeys: object) =>
  keys({ ...connectionKeys, ...tableKeys, ...otherKeys }).check(
    rules(checkLogin, ({ has, report }) => {
      if (!has('url') && !has('cloud'))
        report('url', 'is required. Set it, as in http://localhost:8123, or set `cloud`.');
    }),
  );

const source = (tableKeys: object) =>
  section(
    written(tableKeys).transform((given) => {
      const { url, password_file: _file, service_name, attributes: allAttributes, ...rest } = given;
      const { 'service.name': serviceAttribute, ...attributes } = allAttributes;
      const isCloud = given.cloud !== undefined || isCloudHost(url);
      return {
        ...(isCloud && { cluster: 'default', exclude_internal_users: true }),
        ...rest,
        ...(url && { url: clickhouseUrl(url, { preferTls: isCloud || usesTls(given.tls) }) }),
        ...credentialsOf(given),
        service_name: service_name ?? serviceAttribute ?? 'clickhouse',
        attributes,
      };
    }),
  );

export type SourceConfig = z.output<ReturnType<typeof source>> & TableSections;

/** `tables` holds each table's section, by the table's name. */
export const sourceSchema = (tables: z.ZodRawShape) => source(tables) as unknown as z.ZodType<SourceConfig>;
