import { z } from 'zod';

const UNIT_MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const duration = (fallback: string) =>
  z
    .string()
    .transform((text) => {
      const match = /^([\d.]+)(ms|s|m|h|d)?$/.exec(text)!;
      return Number(match[1]) * UNIT_MS[(match[2] ?? 's') as 's'];
    })
    .prefault(fallback);
const flag = (fallback: boolean) => z.boolean().default(fallback);
const names = (fallback: string[] = []) => z.array(z.string()).default(fallback);
const pairs = z.record(z.string(), z.string()).default({});

const tls = z
  .strictObject({
    ca_file: z.string().optional(),
    cert_file: z.string().optional(),
    key_file: z.string().optional(),
  })
  .prefault({});

export const TEXT_LOG_LEVELS = [
  'fatal',
  'critical',
  'error',
  'warning',
  'notice',
  'information',
  'debug',
  'trace',
  'test',
] as const;

const source = z.strictObject({
  name: z.string().describe('The key of its positions: changing the URL or password keeps them.'),
  url: z.string().optional().describe('The HTTP or HTTPS address. Required unless `cloud` has an API key.'),
  username: z.string().default('default'),
  password: z.string().default(''),
  cluster: z.string().optional().describe('Read every replica of this cluster through `clusterAllReplicas`.'),
  tls,
  compression: z
    .enum(['auto', 'gzip', 'none'])
    .default('auto')
    .describe('Of answers. `auto` is gzip except on loopback.'),
  cloud: z
    .strictObject({
      service_id: z.string(),
      key_id: z.string(),
      key_secret: z.string(),
      organization_id: z.string().optional(),
      query_url: z.string().default('https://queries.clickhouse.cloud'),
      api_url: z.string().default('https://api.clickhouse.cloud'),
    })
    .optional(),
  exclude_internal_users: z
    .boolean()
    .optional()
    .describe("Leave out ClickHouse Cloud's own users. On by default for a Cloud source."),
  service_name: z.string().default('clickhouse'),
  attributes: pairs.describe('Added to the resource.'),
  poll_interval: duration('5s'),
  backfill: duration('60m').describe('How far back the first run starts.'),
  late_window: duration('15m').describe('How far behind the cursor a row may still appear.'),
  flush_wait: duration('10s').describe(
    "The longest a row waits for the table that holds its trace context. Keep it above the server's flush interval.",
  ),
  batch_size: z.number().int().min(1).max(100_000).default(5000).describe('Rows a page.'),
  timeout: duration('30s').describe('The longest the server may stay silent during a query.'),
  query_text: z.enum(['sanitized', 'raw', 'none']).default('sanitized'),
  max_text_bytes: z
    .number()
    .int()
    .min(256)
    .max(1_000_000)
    .default(16_384)
    .describe('Query text, exceptions and messages are cut to this size on the server.'),
  query_log: z
    .strictObject({
      enabled: flag(true),
      slow_threshold: duration('5s').describe(
        'A query this slow is logged as WARN and never sampled away. 0 turns this off.',
      ),
      exclude_users: names(),
      exclude_databases: names().describe('Leave out a query when every table it uses is in one of these.'),
      exclude_query_kinds: names().describe('Such as `Insert` or `Show`, in any case.'),
      min_duration: duration('0').describe('Leave out successful queries faster than this.'),
      sample_rate: z
        .number()
        .min(0)
        .max(1)
        .default(1)
        .describe('The share of traces kept. Failed and slow queries always are.'),
      comment_keys: names().describe(
        'Keys of sqlcommenter comments and of a JSON `log_comment` to send, unmasked, as `clickhouse.comment.<key>`.',
      ),
      profile_events: z
        .array(z.string())
        .max(60)
        .default([
          'SelectedParts',
          'SelectedMarks',
          'MarkCacheHits',
          'MarkCacheMisses',
          'QueryCacheHits',
          'CachedReadBufferReadFromCacheBytes',
          'CachedReadBufferReadFromSourceBytes',
          'S3ReadRequestsCount',
          'S3WriteRequestsCount',
        ])
        .describe('ProfileEvents to send as `clickhouse.profile_event.<name>`.'),
    })
    .prefault({}),
  text_log: z
    .strictObject({
      enabled: flag(true),
      level: z.enum(TEXT_LOG_LEVELS).default('warning').describe('The least severe level sent.'),
      exclude_loggers: names(),
    })
    .prefault({}),
  part_log: z
    .strictObject({
      enabled: flag(true),
      include_removals: flag(false),
      include_system_database: flag(false),
      include_destination_tables: flag(false).describe(
        'Also send the parts of `otel_*` tables in the database of a `clickhouse` destination. Feeds back if that is this server.',
      ),
    })
    .prefault({}),
  predicate_statistics_log: z.strictObject({ enabled: flag(true) }).prefault({}),
  asynchronous_loader: z.strictObject({ enabled: flag(true) }).prefault({}),
  metrics: z
    .strictObject({
      enabled: flag(true),
      interval: duration('30s').describe('Of attribution, counters and running work.'),
      structure_interval: duration('5m').describe('Of parts, disks, replicas and dictionaries.'),
      include: z
        .string()
        .optional()
        .describe('A regular expression for further server metrics, such as `^ClickHouseProfileEvents_S3`.'),
      max_series: z
        .number()
        .int()
        .min(1)
        .default(500)
        .describe('Per node and metric; the rest go to an overflow series.'),
      top_queries: z.number().int().min(0).max(1000).default(10).describe('Query shapes reported each minute.'),
    })
    .prefault({}),
});

const signals = z.array(z.enum(['traces', 'logs', 'metrics'])).default(['traces', 'logs', 'metrics']);
const temporality = z.enum(['cumulative', 'delta']).default('cumulative');
const common = { name: z.string(), signals };
const remote = { ...common, tls, timeout: duration('10s') };
const otlpRequest = {
  ...remote,
  headers: pairs,
  compression: z.enum(['gzip', 'none']).default('gzip'),
  max_request_bytes: z.number().int().min(1024).default(4_000_000).describe('Before compression.'),
};

const destination = z.discriminatedUnion('type', [
  z.strictObject({
    type: z.literal('otlp'),
    ...otlpRequest,
    endpoint: z.string().describe('Over HTTP, a base URL to which `v1/<signal>` is added.'),
    exact_endpoint: flag(false).describe('Use `endpoint` as it is, for a destination that takes one signal.'),
    protocol: z.enum(['http/protobuf', 'http/json', 'grpc']).default('http/protobuf'),
    temporality,
  }),
  z.strictObject({
    type: z.literal('clickhouse'),
    ...remote,
    url: z.string(),
    username: z.string().default('default'),
    password: z.string().default(''),
    database: z.string().default('otel'),
    ttl: duration('72h').describe('Of the tables that chtail creates. 0 keeps rows for ever.'),
    temporality,
  }),
  z.strictObject({
    type: z.literal('datadog'),
    ...otlpRequest,
    site: z.string().default('datadoghq.com'),
    api_key: z.string(),
    endpoint: z.string().optional().describe('Overrides `site`.'),
    tags: names().describe('Such as `team:data`.'),
  }),
  z.strictObject({
    type: z.literal('grafana_cloud'),
    ...otlpRequest,
    endpoint: z.string(),
    instance_id: z.string(),
    token: z.string(),
  }),
  z.strictObject({ type: z.literal('stdout'), ...common, temporality }),
]);

export const configSchema = z.strictObject({
  state_dir: z.string().default('./state'),
  log_level: z.enum(['debug', 'info', 'warn', 'error']).default('info'),
  sources: z.array(source).min(1),
  destinations: z.array(destination).default([]),
  http: z
    .strictObject({
      listen: z.string().default('127.0.0.1:9464'),
      status_page: z.boolean().optional().describe('On by default only on a loopback address.'),
    })
    .optional(),
  self_telemetry: z
    .strictObject({
      endpoint: z.string().describe('An OTLP/HTTP base URL.'),
      headers: pairs,
      traces: flag(true),
      logs: flag(true),
    })
    .optional(),
});

/** Durations are milliseconds, and secrets are already read from their files. */
export type Config = z.output<typeof configSchema>;
export type SourceConfig = Config['sources'][number];
export type DestinationConfig = Config['destinations'][number];
export type DestinationConfigOf<Type> = Extract<DestinationConfig, { type: Type }>;
export type TlsConfig = SourceConfig['tls'];
