import { z } from 'zod';
import { flag, integer, list, text } from './fields.js';
import { formatPath, problemsOf, usageError } from './problems.js';
import { password, token } from './secrets.js';
import { isBlank, isMapping, section } from './sections.js';
import { readYamlFile } from './yaml-file.js';

/** The keys that the Agent gives every check. */
const agentKeys = { min_collection_interval: integer(1, 86_400).prefault(15), tags: list(text).prefault([]) };

/** The keys of the Datadog ClickHouse Cloud check, with its defaults. */
const cloudInstance = z.object(
  {
    service_id: text,
    key_id: text,
    key_secret: token,
    cluster_name: text.prefault('clickhouse'),
    collect_query_logs: flag.prefault(true),
    collect_text_logs: flag.prefault(true),
    exclude_internal_users: flag.prefault(true),
    log_batch_size: integer(1, 10_000).prefault(1000),
    slow_query_threshold_ms: integer(0, 3_600_000).prefault(5000),
    initial_backfill_minutes: integer(1, 1440).prefault(60),
    query_timeout_seconds: integer(5, 300).prefault(30),
    ...agentKeys,
  },
  { error: 'must hold `key: value` pairs, with at least `server`, or `service_id`, `key_id` and `key_secret`.' },
);

/** The keys of the Agent's own ClickHouse check, in its versions for both the native protocol and HTTP. */
const serverInstance = z.object({
  server: text,
  port: integer(1, 65_535).optional(),
  username: text.prefault('default'),
  password: password.optional(),
  /** In spite of its name, this turns TLS on. `verify` is what checks the certificate. */
  tls_verify: flag.prefault(false),
  tls_ca_cert: text.optional(),
  read_timeout: integer(1, 86_400).optional(),
  single_endpoint_mode: flag.prefault(false),
  service: text.optional(),
  ...agentKeys,
});

export type CloudInstance = z.output<typeof cloudInstance>;
export type ServerInstance = z.output<typeof serverInstance>;

export type DatadogCheck = {
  /** Keys in the file that have no counterpart in chtail. */
  leftOver: string[];
} & ({ kind: 'cloud'; instances: CloudInstance[] } | { kind: 'server'; instances: ServerInstance[] });

const NOT_THE_CHECK =
  "must list at least one service or server. Give the conf.yaml of one of Datadog's ClickHouse checks, usually in conf.d/clickhouse.d or conf.d/clickhouse_cloud.d.";

const keysOf = (value: unknown) => (isMapping(value) ? Object.keys(value).filter((key) => !isBlank(value[key])) : []);
const valueAt = (value: unknown, key: string) => (isMapping(value) && !isBlank(value[key]) ? value[key] : undefined);

/** The check still reads `host` and `user`, its former names for two keys, and takes `service` from `init_config` too. */
const withFallbacks = (instance: unknown, shared: unknown) => ({
  ...(instance as object),
  server: valueAt(instance, 'server') ?? valueAt(instance, 'host'),
  username: valueAt(instance, 'username') ?? valueAt(instance, 'user'),
  service: valueAt(instance, 'service') ?? valueAt(shared, 'service'),
});

export function readDatadogCheck(file: string): DatadogCheck {
  const yaml = readYamlFile(file);
  const shared = valueAt(yaml.value, 'init_config');
  const written = [valueAt(yaml.value, 'instances')].flat();

  function parse<Instance>(instance: z.ZodType<Instance>): Instance[] {
    const instances = z.array(instance, { error: NOT_THE_CHECK }).min(1, NOT_THE_CHECK);
    const result = z.object({ instances }, { error: `\`instances\` ${NOT_THE_CHECK}` }).safeParse(yaml.value);
    if (!result.success) throw usageError(yaml.describe(problemsOf(result.error)));
    return result.data.instances;
  }

  function leftOver(instanceKeys: string[], sharedKeys: string[]): string[] {
    const others = (value: unknown, known: string[], ...path: (string | number)[]) =>
      keysOf(value).flatMap((key) => (known.includes(key) ? [] : [formatPath([...path, key])]));
    return [
      ...others(yaml.value, ['instances', 'init_config']),
      ...others(shared, sharedKeys, 'init_config'),
      ...written.flatMap((instance, index) => others(instance, instanceKeys, 'instances', index)),
    ];
  }

  if (!written.some((instance) => valueAt(instance, 'server') ?? valueAt(instance, 'host'))) {
    const instances = parse(section(cloudInstance));
    return { kind: 'cloud', instances, leftOver: leftOver(Object.keys(cloudInstance.shape), []) };
  }
  const instances = parse(z.preprocess((instance) => withFallbacks(instance, shared), section(serverInstance)));
  return {
    kind: 'server',
    instances,
    leftOver: leftOver([...Object.keys(serverInstance.shape), 'host', 'user'], ['service']),
  };
}
