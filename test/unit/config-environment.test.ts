import { expect, test } from 'vitest';
import { loadConfig } from '../../src/load-config.js';
import { load, refusalOf, scratchFile } from '../support/config.js';

const CLICKHOUSE_URL = 'http://db:8123';
const fromEnv = (env: NodeJS.ProcessEnv) => load(undefined, { CLICKHOUSE_URL, ...env });
const otlp = (options: Record<string, string>) =>
  fromEnv(Object.fromEntries(Object.entries(options).map(([name, value]) => [`OTEL_EXPORTER_OTLP_${name}`, value])));

test('a URL is enough', () => {
  const { config, source, destinations } = fromEnv({ OTEL_EXPORTER_OTLP_ENDPOINT: '' });
  expect(source).toMatchObject({ name: 'default', url: CLICKHOUSE_URL, username: 'default' });
  expect(destinations).toMatchObject([
    { name: 'otlp', endpoint: 'http://localhost:4318', signals: ['traces', 'logs', 'metrics'], timeout: 10_000 },
  ]);
  expect(config.http).toBeUndefined();
});

test("chtail's own variables are taken as they are", () => {
  const { config, source } = fromEnv({
    CLICKHOUSE_USER: 'me',
    CLICKHOUSE_PASSWORD: '${x}',
    CLICKHOUSE_CLUSTER: 'all',
    STATE_DIRECTORY: '/var/lib/chtail',
    CHTAIL_HTTP_LISTEN: ':9464',
  });
  expect(source).toMatchObject({ username: 'me', password: '${x}', cluster: 'all' });
  expect(config).toMatchObject({ state_dir: '/var/lib/chtail', http: { listen: ':9464' } });
  expect(fromEnv({ CLICKHOUSE_PASSWORD_FILE: scratchFile('pw\n') }).source.password).toBe('pw');
});

test.each<[Record<string, string>, object]>([
  [{ ENDPOINT: 'https://o.test/base/' }, { endpoint: 'https://o.test/base', exact_endpoint: false }],
  [{ PROTOCOL: 'GRPC' }, { endpoint: 'http://localhost:4317', protocol: 'grpc' }],
  [{ PROTOCOL: 'grpc', ENDPOINT: 'o:4317' }, { endpoint: 'https://o:4317' }],
  [{ PROTOCOL: 'grpc', ENDPOINT: 'o:4317', INSECURE: 'True' }, { endpoint: 'http://o:4317' }],
  [{ PROTOCOL: 'grpc', ENDPOINT: 'https://o:4317', INSECURE: 'true' }, { endpoint: 'https://o:4317' }],
  [{ HEADERS: 'Authorization=Basic YQ==, b = c%2Cd%20e' }, { headers: { Authorization: 'Basic YQ==', b: 'c,d e' } }],
  [
    { TIMEOUT: '2500', COMPRESSION: 'None' },
    { timeout: 2500, compression: 'none' },
  ],
  [{ TIMEOUT: '0' }, { timeout: 0 }],
  [{ LOGS_TIMEOUT: '10000' }, { timeout: 10_000 }],
  [{ METRICS_TEMPORALITY_PREFERENCE: 'Delta' }, { temporality: 'delta' }],
])('%j gives one destination', (options, expected) => {
  expect(otlp(options)).toMatchObject({ destinations: [{ name: 'otlp', ...expected }], warnings: [] });
});

test('signals that differ get a destination each', () => {
  const ca_file = scratchFile('', 'ca.pem');
  const { destinations } = otlp({
    ENDPOINT: 'https://all.test',
    HEADERS: 'a=1',
    TRACES_ENDPOINT: 'https://traces.test/v1/traces',
    TRACES_HEADERS: 'b=2',
    METRICS_PROTOCOL: 'grpc',
    METRICS_CERTIFICATE: ca_file,
  });
  expect(destinations).toMatchObject([
    { name: 'otlp-traces', signals: ['traces'], endpoint: 'https://traces.test/v1/traces', exact_endpoint: true },
    { name: 'otlp-logs', signals: ['logs'], endpoint: 'https://all.test', exact_endpoint: false, headers: { a: '1' } },
    { name: 'otlp-metrics', signals: ['metrics'], protocol: 'grpc', tls: { ca_file } },
  ]);
  expect(destinations[0]).toHaveProperty('headers', { b: '2' });
});

test('a signal can be turned off or printed', () => {
  const env = { OTEL_TRACES_EXPORTER: 'otlp,console', OTEL_LOGS_EXPORTER: 'Console', OTEL_METRICS_EXPORTER: 'none' };
  expect(fromEnv(env).destinations).toMatchObject([
    { name: 'otlp', signals: ['traces'] },
    { name: 'console', type: 'stdout', signals: ['traces', 'logs'] },
  ]);
  expect(refusalOf(() => loadConfig(undefined, { env: { CLICKHOUSE_URL, OTEL_SDK_DISABLED: 'true' } }))).toContain(
    'nowhere to send',
  );
});

test.each([
  ['OTEL_EXPORTER_OTLP_TIMEOUT', '-1'],
  ['OTEL_EXPORTER_OTLP_LOGS_TIMEOUT', '5s'],
  ['OTEL_EXPORTER_OTLP_PROTOCOL', 'thrift'],
  ['OTEL_EXPORTER_OTLP_HEADERS', 'a=1,Bearer hunter2'],
  ['OTEL_TRACES_EXPORTER', 'zipkin'],
  ['OTEL_RESOURCE_ATTRIBUTES', 'a=1,b=100%'],
])('%s=%s is ignored with one warning', (name, value) => {
  const { config, warnings } = fromEnv({ [name]: value });
  expect(config).toEqual(fromEnv({}).config);
  expect(warnings).toEqual([expect.stringContaining(name)]);
  expect(warnings[0]).not.toContain('hunter2');
});

test('OTEL_SERVICE_NAME beats the resource attribute', () => {
  const OTEL_RESOURCE_ATTRIBUTES = 'service.name=attribute,team=a%2Cb';
  expect(fromEnv({ OTEL_RESOURCE_ATTRIBUTES }).source.service_name).toBe('attribute');
  const { source } = fromEnv({ OTEL_RESOURCE_ATTRIBUTES, OTEL_SERVICE_NAME: 'name' });
  expect([source.service_name, source.attributes]).toEqual(['name', { team: 'a,b' }]);
});

test.each<[NodeJS.ProcessEnv, RegExp]>([
  [{ CLICKHOUSE_URL: '' }, /^There is no configuration. Pass -c FILE/],
  [{ CLICKHOUSE_URL: 'db:9000' }, /^CLICKHOUSE_URL: has port 9000/],
  [
    { CLICKHOUSE_PASSWORD: 'a', CLICKHOUSE_PASSWORD_FILE: 'package.json' },
    /_FILE: cannot be used together with CLICKHOUSE_PASSWORD\./,
  ],
  [{ CHTAIL_HTTP_LISTEN: 'on' }, /^CHTAIL_HTTP_LISTEN: must be a port/],
  [
    { OTEL_EXPORTER_OTLP_ENDPOINT: 'http://o/v1/logs' },
    /^OTEL_EXPORTER_OTLP_ENDPOINT: ends in .* use OTEL_EXPORTER_OTLP_<SIGNAL>_ENDPOINT/,
  ],
  [
    { OTEL_EXPORTER_OTLP_LOGS_CERTIFICATE: '/missing' },
    /^OTEL_EXPORTER_OTLP_LOGS_CERTIFICATE: \/missing does not exist/,
  ],
])('%j is refused in terms of variables', (env, message) => expect(refusalOf(() => fromEnv(env))).toMatch(message));
