import { describe, expect, test, vi } from 'vitest';
import { init } from '../../src/cli/init.js';
import { load, refusalOf, scratchFile } from '../support/config.js';

function printedBy(options: Parameters<typeof init>[0]): string {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  try {
    expect(init(options)).toBe(0);
    return write.mock.calls.map(([text]) => text).join('');
  } finally {
    write.mockRestore();
  }
}

describe('the starter', () => {
  test('loads with no variables set', () => {
    expect(load(printedBy({}))).toMatchObject({
      source: { url: 'http://localhost:8123' },
      destinations: [{ endpoint: 'http://localhost:4318' }],
      warnings: [],
    });
  });

  test('loads with every commented-out key switched on', () => {
    const text = printedBy({}).replace(/^( *)# (?=[ -]*[a-z_]+:)/gm, '$1');
    const env = Object.fromEntries([...text.matchAll(/\$\{(\w+)\}/g)].map(([, variable]) => [variable, '123']));
    const { config } = load(text, env);
    expect(config.sources.map(({ cluster }) => cluster)).toEqual(['default', 'default']);
    expect(config.destinations.map(({ type }) => type)).toEqual(['otlp', 'datadog', 'grafana_cloud', 'clickhouse']);
  });
});

describe('--from-datadog', () => {
  const convert = (text: string) => printedBy({ fromDatadog: scratchFile(text, 'conf.yaml') });
  const env = { DD_API_KEY: 'dd' };
  const required = 'key_id: k, key_secret: s';

  test('carries every key over', () => {
    const { source, destinations, warnings } = load(
      convert(`
init_config:
instances:
  - service_id: 11111111-2222-3333-4444-555555555555
    key_id: 012345
    key_secret: 'a"b\\c \${d} #e'
    cluster_name: shop
    collect_query_logs: no
    collect_text_logs: False
    exclude_internal_users: false
    log_batch_size: "250"
    slow_query_threshold_ms: 1500
    initial_backfill_minutes: 5
    query_timeout_seconds: 45
    min_collection_interval: 20
    tags: ["env:prod", team:data]
`),
      env,
    );
    expect(source).toMatchObject({
      name: 'shop',
      service_name: 'shop',
      cloud: { service_id: '11111111-2222-3333-4444-555555555555', key_id: '012345', key_secret: 'a"b\\c ${d} #e' },
      exclude_internal_users: false,
      batch_size: 250,
      backfill: 300_000,
      timeout: 45_000,
      poll_interval: 20_000,
      query_log: { enabled: false, slow_threshold: 1500 },
      text_log: { enabled: false, level: 'warning', exclude_loggers: ['QueryProfiler', 'GlobalProfiler'] },
    });
    expect(destinations).toMatchObject([{ type: 'datadog', api_key: 'dd', tags: ['env:prod', 'team:data'] }]);
    expect(warnings).toEqual([]);
  });

  test("keeps the check's defaults, and each instance's own tags", () => {
    const { config } = load(
      convert(`instances:
        - {service_id: aaaaaaaa-1, ${required}, tags: ["team:data", "env:prod", "role:a", "role:b", critical]}
        - {service_id: aaaaaaaa-2, ${required}, tags: ["team:data", "env:test"]}`),
      env,
    );
    const defaults = { service_name: 'clickhouse', batch_size: 1000, exclude_internal_users: true };
    expect(config.sources).toMatchObject([
      { ...defaults, name: 'clickhouse-aaaaaaaa' },
      { ...defaults, name: 'clickhouse-aaaaaaaa-2' },
    ]);
    expect(config.sources.map(({ attributes }) => attributes)).toEqual([
      { 'deployment.environment.name': 'prod', role: 'a,b', critical: 'true' },
      { 'deployment.environment.name': 'test' },
    ]);
    expect(config.destinations[0]).toHaveProperty('tags', ['team:data']);
  });

  test("turns the Agent's secret references into variables", () => {
    const text = convert('instances: [{service_id: a, key_id: "%%env_KEY%%", key_secret: "ENC[handle]"}]');
    const { source } = load(text, { ...env, KEY: 'id', CLICKHOUSE_CLICKHOUSE_KEY_SECRET: 'secret' });
    expect(source.cloud).toMatchObject({ key_id: 'id', key_secret: 'secret' });
  });

  test('says what will differ and what is left out', () => {
    const text = convert(`logs: [{type: integration}]\ninstances: [{service_id: a, ${required}, proxy: x}]`);
    expect(text).toContain('set `query_text: raw`');
    expect(text).toContain('# - logs has no counterpart');
    expect(text).toContain('# - instances[0].proxy has no counterpart');
  });

  test('converts the check for a self-hosted server', () => {
    const ca = scratchFile('', 'ca.pem');
    const text = convert(`
init_config: {service: shop, global_custom_queries: [{query: SELECT 1}]}
instances:
  - server: ch-1.internal
    port: 9440
    username: datadog
    password: 'p#ss \${x}'
    tls_verify: true
    tls_ca_cert: ${ca}
    read_timeout: 20
    min_collection_interval: 60
    single_endpoint_mode: true
    dbm: true
    tags: [env:prod, shard:1]
  - {host: ch-2, user: dd, password: "ENC[ch]", service: stock, tags: [env:prod]}
  - {server: ch-2, port: 9000, db: other}
logs: [{type: file, path: /var/log/clickhouse-server/clickhouse-server.log}]
`);
    const { config, warnings } = load(text, { ...env, CLICKHOUSE_CH_2_PASSWORD: 'second' });
    expect(config.sources).toMatchObject([
      {
        name: 'ch-1.internal',
        url: 'https://ch-1.internal:8443',
        username: 'datadog',
        password: 'p#ss ${x}',
        tls: { ca_file: ca },
        cluster: 'default',
        service_name: 'shop',
        timeout: 20_000,
        metrics: { interval: 60_000 },
        attributes: { shard: '1' },
      },
      { name: 'ch-2', url: 'http://ch-2:8123', username: 'dd', password: 'second', service_name: 'stock' },
    ]);
    expect(config.destinations).toMatchObject([{ type: 'datadog', tags: ['env:prod'] }]);
    expect(warnings).toEqual([]);
    expect(text.match(/\S+(?= has no counterpart)/g)).toEqual([
      'logs',
      'init_config.global_custom_queries',
      'instances[0].dbm',
      'instances[2].db',
    ]);
  });

  test.each([
    ['{server: ch, port: 18123}', 'http://ch:18123'],
    ['{server: ch, port: 8443, tls_verify: yes}', 'https://ch:8443'],
    ['{server: "::1"}', 'http://[::1]:8123'],
    ['{server: "%%host%%", port: "9000"}', 'http://pod:8123'],
  ])('%s is at %s', (instance, url) => {
    expect(load(convert(`instances: [${instance}]`), { ...env, CLICKHOUSE_HOST: 'pod' }).source.url).toBe(url);
  });

  test.each([
    ['sources: []', 'conf.yaml:1: instances: must list at least one service'],
    ['', 'conf.yaml:1: `instances` must list'],
    ['instances:\n  - key_id: k', 'conf.yaml:2: instances[0].service_id: is required'],
    ['instances:\n  - server: a\n  - port: 9000', 'conf.yaml:3: instances[1].server: is required'],
    ['instances:\n  - server: a\n    port: http', 'conf.yaml:3: instances[0].port: must be a whole number'],
    [
      `instances: [{service_id: a, ${required}, log_batch_size: 0}]`,
      'log_batch_size: must be a whole number, 1 to 10000',
    ],
  ])('refuses %j', (text, message) => expect(refusalOf(() => convert(text))).toContain(message));
});
