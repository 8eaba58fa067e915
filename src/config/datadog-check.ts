import { z } from 'zod';
import { flag, integer, list, text } from './fields.js';
import { formatPath, problemsOf, usageError } from './problems.js';
import { token } from './secrets.js';
import { isBlank, isMapping, section } from './sections.js';
import { readYamlFile } from './yaml-file.js';

/** The keys of the Datadog ClickHouse Cloud check with its defaults, and those that the Agent gives every check. */
const instance = z.object(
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
    min_collection_interval: integer(1, 86_400).prefault(15),
    tags: list(text).prefault([]),
  },
  { error: 'must hold `key: value` pairs, with at least `service_id`, `key_id` and `key_secret`.' },
);

const NOT_THE_CHECK =
  "must list at least one service. Give the conf.yaml of Datadog's ClickHouse Cloud check, usually in conf.d/clickhouse_cloud.d.";
const check = z.object(
  { instances: z.array(section(instance), { error: NOT_THE_CHECK }).min(1, NOT_THE_CHECK) },
  { error: `\`instances\` ${NOT_THE_CHECK}` },
);

export type CheckInstance = z.output<typeof instance>;

export interface DatadogCheck {
  instances: CheckInstance[];
  /** Keys in the file that have no counterpart in chtail. */
  leftOver: string[];
}

export function readDatadogCheck(file: string): DatadogCheck {
  const yaml = readYamlFile(file);
  const result = check.safeParse(yaml.value);
  if (!result.success) throw usageError(yaml.describe(problemsOf(result.error)));

  const keysOf = (value: unknown) => (isMapping(value) ? Object.keys(value).filter((key) => !isBlank(value[key])) : []);
  const root = yaml.value as { instances: unknown[]; init_config?: unknown };
  const leftOver = [
    ...keysOf(root)
      .filter((key) => key !== 'instances' && key !== 'init_config')
      .map((key) => [key]),
    ...keysOf(root.init_config).map((key) => ['init_config', key]),
    ...root.instances.flatMap((written, index) =>
      keysOf(written)
        .filter((key) => !Object.hasOwn(instance.shape, key))
        .map((key) => ['instances', index, key]),
    ),
  ];
  return { instances: result.data.instances, leftOver: leftOver.map(formatPath) };
}
