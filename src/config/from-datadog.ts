import { isIPv6 } from 'node:net';
import { explainNativePort } from './clickhouse-login.js';
import { type CloudInstance, type ServerInstance, readDatadogCheck } from './datadog-check.js';

const CLOUD_DIFFERENCES = [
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

const SERVER_DIFFERENCES = [
  "Metrics have other names, so the check's dashboards and monitors do not find them. Its clickhouse.query.count",
  '  is ClickHouseProfileEvents_Query here. See docs/metrics.md, and import deploy/datadog/dashboard.json.',
  "About 70 of the server's counters and gauges are sent. `metrics.include` adds others.",
  'Every query and merge is sent as a span and a log, with its literals masked, and Datadog bills for them and for',
  '  custom metrics. For only metrics, set `signals: [metrics]`.',
  "The server's log comes from system.text_log, from level warning, and not from its files.",
  'The user needs more grants than the check did. `chtail check` names them.',
  "The server's certificate is always verified. For a private CA, set `tls.ca_file`.",
  'The clickhouse.can_connect service check is gone. Set `http: {}` and monitor chtail_source_up at /metrics.',
];

interface Converted {
  name: string;
  /** Without its name and its tags. */
  lines: string[];
  tags: string[];
}

/** The chtail config, as YAML with comments, that does the job of the conf.yaml of a Datadog ClickHouse check. */
export function convertDatadogCheck(file: string): string {
  const check = readDatadogCheck(file);
  const [title, secretFile, differences, sources] =
    check.kind === 'cloud'
      ? ['ClickHouse Cloud', 'key_secret_file', CLOUD_DIFFERENCES, cloudSources(check.instances)]
      : ['ClickHouse', 'password_file', SERVER_DIFFERENCES, serverSources(check.instances)];
  const sharedTags = sources[0]!.tags.filter((tag) => sources.every(({ tags }) => tags.includes(tag)));
  return [
    `# chtail's equivalent of a Datadog ${title} check. Set DD_API_KEY (and DD_SITE outside US1), then:`,
    '#   chtail check -c chtail.yaml',
    `# Secrets are copied as they were, so keep this file private or move them to \`${secretFile}\`.`,
    '#',
    '# What will differ:',
    ...differences.map((line) => (line.startsWith(' ') ? `# ${line}` : `# - ${line}`)),
    ...check.leftOver.map((key) => `# - ${key} has no counterpart and is left out.`),
    '',
    'sources:',
    ...sources.flatMap(({ name, lines, tags }) => [
      `  - name: ${quoted(name)}`,
      ...lines,
      ...attributeLines(tags.filter((tag) => !sharedTags.includes(tag))),
      '',
    ]),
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

/** Each is named after its cluster, with the start of the service id where two share that name. */
function cloudSources(instances: readonly CloudInstance[]): Converted[] {
  const names = instances.map(({ cluster_name, service_id }) => {
    const isShared = instances.filter((other) => other.cluster_name === cluster_name).length > 1;
    return isShared ? `${cluster_name}-${service_id.slice(0, 8)}` : cluster_name;
  });
  return numbered(names).map((name, i) => ({ name, lines: cloudLines(instances[i]!, name), tags: instances[i]!.tags }));
}

function cloudLines(instance: CloudInstance, name: string): string[] {
  const threshold = instance.slow_query_threshold_ms;
  return [
    `    service_name: ${quoted(instance.cluster_name)}`,
    '    cloud:',
    ...(['service_id', 'key_id', 'key_secret'] as const).map((key) => `      ${credential(key, instance[key], name)}`),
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
  ];
}

/** Instances for one server, which the check needs for custom queries in several databases, become one source. */
function serverSources(all: readonly ServerInstance[]): Converted[] {
  const instances = all.filter((instance, i) => all.findIndex((other) => urlOf(other) === urlOf(instance)) === i);
  const names = numbered(instances.map(({ server }) => (server.includes('%%') ? 'clickhouse' : server)));
  return names.map((name, i) => ({ name, lines: serverLines(instances[i]!, name), tags: instances[i]!.tags }));
}

/** Older versions of the check use the native protocol, and newer ones HTTP. */
function urlOf({ server, port, tls_verify }: ServerInstance): string {
  const httpPort = port === undefined || explainNativePort(port) ? (tls_verify ? 8443 : 8123) : port;
  // Autodiscovery fills in %%host%%, which chtail has to be told.
  const host = isIPv6(server) ? `[${server}]` : server.replace(/%%host(_\w+)?%%/, '%%env_CLICKHOUSE_HOST%%');
  return `${tls_verify ? 'https' : 'http'}://${host}:${httpPort}`;
}

function serverLines(instance: ServerInstance, name: string): string[] {
  const { port, username, password, tls_verify, tls_ca_cert, read_timeout, service } = instance;
  const native = explainNativePort(port) ? `, in place of the native port ${port}` : '';
  return [
    `url: ${quoted(urlOf(instance))} # must be the HTTP port${native}`,
    credential('username', username, name),
    password !== undefined && credential('password', password, name),
    tls_verify && tls_ca_cert !== undefined && `tls: { ca_file: ${quoted(tls_ca_cert)} }`,
    instance.single_endpoint_mode && 'cluster: default',
    service !== undefined && `service_name: ${quoted(service)}`,
    read_timeout !== undefined && `timeout: ${read_timeout}s`,
    `metrics: { interval: ${instance.min_collection_interval}s }`,
  ].flatMap((line) => (line ? [`    ${line}`] : []));
}

/** Only the Datadog Agent can resolve an `ENC[handle]`, so it becomes a variable. */
function credential(key: string, value: string, sourceName: string): string {
  if (!/^ENC\[.*\]$/.test(value)) return `${key}: ${quoted(value)}`;
  const variable = `CLICKHOUSE_${sourceName}_${key}`.toUpperCase().replace(/\W+/g, '_');
  return `${key}: \${${variable}} # set this variable: chtail cannot read ${value}`;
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

/** Makes each name unique, with a number where it repeats. */
function numbered(names: readonly string[]): string[] {
  const taken = new Set<string>();
  return names.map((base) => {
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
