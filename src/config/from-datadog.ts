import { type CheckInstance, readDatadogCheck } from './datadog-check.js';

const DIFFERENCES = [
  'Literals in query text and messages are masked. For the text that the check sent, set `query_text: raw`.',
  'Every replica is read, and late rows and whole backlogs arrive, so expect more logs.',
  'Spans, part_log events and metrics are sent too, and Datadog bills for them. For only what the check',
  '  sent, set `signals: [logs]`, and `enabled: false` under part_log and predicate_statistics_log.',
  'A query that mentions system.query_log or system.text_log is no longer dropped.',
  'A Fatal server message has the status emergency instead of critical.',
  'The clickhouse_cloud.*.rows_collected gauges and can_connect service checks are gone. Set `http: {}`',
  '  and move their monitors to the chtail_* series at /metrics.',
  "The check's cursors are not taken over, so the first run repeats what it sent within `backfill`.",
];

/** The chtail config, as YAML with comments, that does the job of a Datadog ClickHouse Cloud check's conf.yaml. */
export function convertDatadogCheck(file: string): string {
  const { instances, leftOver } = readDatadogCheck(file);
  const sharedTags = instances[0]!.tags.filter((tag) => instances.every(({ tags }) => tags.includes(tag)));
  const names = sourceNames(instances);
  return [
    "# chtail's equivalent of a Datadog ClickHouse Cloud check. Set DD_API_KEY (and DD_SITE outside US1), then:",
    '#   chtail check -c chtail.yaml',
    '# Secrets are copied as they were, so keep this file private or move them to `key_secret_file`.',
    '#',
    '# What will differ:',
    ...DIFFERENCES.map((line) => (line.startsWith(' ') ? `# ${line}` : `# - ${line}`)),
    ...leftOver.map((key) => `# - ${key} has no counterpart and is left out.`),
    '',
    'sources:',
    ...instances.flatMap((instance, index) => [...sourceLines(instance, names[index]!, sharedTags), '']),
    'destinations:',
    '  - name: datadog',
    '    type: datadog',
    '    site: ${DD_SITE:-datadoghq.com}',
    '    api_key: ${DD_API_KEY}',
    '    signals: [traces, logs, metrics]',
    ...(sharedTags.length > 0 ? [`    tags: [${sharedTags.map(quoted).join(', ')}]`] : []),
    '',
  ].join('\n');
}

function sourceLines(instance: CheckInstance, name: string, sharedTags: readonly string[]): string[] {
  const threshold = instance.slow_query_threshold_ms;
  return [
    `  - name: ${quoted(name)}`,
    `    service_name: ${quoted(instance.cluster_name)}`,
    '    cloud:',
    ...(['service_id', 'key_id', 'key_secret'] as const).map((key) => credentialLine(key, instance[key], name)),
    '      # Without this, polling keeps the service from idling, as the check did. With it, chtail also',
    "      # sends the service's Prometheus metrics, which replaces an OpenMetrics check.",
    '      # organization_id:',
    `    exclude_internal_users: ${instance.exclude_internal_users}`,
    `    poll_interval: ${instance.min_collection_interval}s`,
    `    backfill: ${instance.initial_backfill_minutes}m`,
    `    batch_size: ${instance.log_batch_size} # rows a page, no longer a limit for each run`,
    `    timeout: ${instance.query_timeout_seconds}s`,
    '    query_text: sanitized',
    '    query_log:',
    `      enabled: ${instance.collect_query_logs}`,
    `      slow_threshold: ${threshold === 0 ? '0 # off; the check made every query a warning' : `${threshold}ms`}`,
    '    text_log:',
    `      enabled: ${instance.collect_text_logs}`,
    '      level: warning',
    '      exclude_loggers: [QueryProfiler, GlobalProfiler]',
    ...attributeLines(instance.tags.filter((tag) => !sharedTags.includes(tag))),
  ];
}

/** Only the Datadog Agent can resolve an `ENC[handle]`, so it becomes a variable. */
function credentialLine(key: string, value: string, sourceName: string): string {
  if (!/^ENC\[.*\]$/.test(value)) return `      ${key}: ${quoted(value)}`;
  const variable = `CLICKHOUSE_${sourceName}_${key}`.toUpperCase().replace(/\W+/g, '_');
  return `      ${key}: \${${variable}} # set this variable: chtail cannot read ${value}`;
}

/** A destination's tags go on every source's records, so the tags of one instance become attributes of its source. */
function attributeLines(tags: readonly string[]): string[] {
  if (tags.length === 0) return [];
  const attributes = new Map<string, string[]>();
  for (const tag of tags) {
    const [key = '', ...value] = tag.split(':');
    const name = key === 'env' ? 'deployment.environment.name' : key;
    attributes.set(name, [...(attributes.get(name) ?? []), value.join(':') || 'true']);
  }
  return [
    '    # Tags of this instance alone. Apart from env, search logs for them as attributes: @key:value.',
    '    attributes:',
    ...[...attributes].map(([name, values]) => `      ${JSON.stringify(name)}: ${quoted(values.join(','))}`),
  ];
}

/** The cluster name, made unique by the start of the service id, and by a number if even that repeats. */
function sourceNames(instances: readonly CheckInstance[]): string[] {
  const taken = new Set<string>();
  return instances.map(({ cluster_name, service_id }) => {
    const isShared = instances.filter((other) => other.cluster_name === cluster_name).length > 1;
    const base = isShared ? `${cluster_name}-${service_id.slice(0, 8)}` : cluster_name;
    let name = base;
    for (let count = 2; taken.has(name); count++) name = `${base}-${count}`;
    taken.add(name);
    return name;
  });
}

/** A JSON string is also a YAML one. The Agent's `%%env_NAME%%` is chtail's `${NAME}`. */
function quoted(value: string): string {
  const escaped = value.replaceAll('${', () => '$${');
  return JSON.stringify(escaped.replace(/%%env_(\w+)%%/g, (_, name: string) => `\${${name}}`));
}
