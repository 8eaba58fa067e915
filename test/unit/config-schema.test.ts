import { relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import { load, refusalOf, scratchFile } from '../support/config.js';

const sources = [{ name: 'main', url: 'localhost' }];
const source = (keys: object) => parseConfig({ sources: [{ ...sources[0], ...keys }] }).sources[0]!;
const destination = (keys: object) =>
  parseConfig({ sources, destinations: [{ name: 'out', type: 'otlp', endpoint: 'localhost', ...keys }] })
    .destinations[0]!;
const cloud = { service_id: 's', key_id: 'k', key_secret: 'x' };

describe('a source', () => {
  test('has defaults, with durations in milliseconds', () => {
    expect(source({})).toMatchObject({
      username: 'default',
      password: '',
      service_name: 'clickhouse',
      poll_interval: 5000,
      backfill: 3_600_000,
      late_window: 900_000,
      batch_size: 5000,
      query_text: 'sanitized',
      query_log: { enabled: true, slow_threshold: 5000, sample_rate: 1 },
      text_log: { level: 'warning' },
      metrics: { interval: 30_000 },
    });
  });

  test.each<[object, object]>([
    [{ text_log: { level: 'WARN' } }, { text_log: { level: 'warning' } }],
    [{ text_log: { level: 'Information', enabled: 'No' } }, { text_log: { level: 'information', enabled: false } }],
    [{ batch_size: '0100' }, { batch_size: 100 }],
    [{ batch_size: '10_000' }, { batch_size: 10_000 }],
    [
      { backfill: 0, poll_interval: '50ms' },
      { backfill: 0, poll_interval: 50 },
    ],
    [
      { backfill: '1h 30m', timeout: '1.5 Minutes' },
      { backfill: 5_400_000, timeout: 90_000 },
    ],
    [
      { query_log: { sample_rate: '25%', exclude_users: 'a, b' } },
      { query_log: { sample_rate: 0.25, exclude_users: ['a', 'b'] } },
    ],
    [{ attributes: { shard: 1 } }, { attributes: { shard: '1' } }],
    [{ url: 'http://me:p%40ss%@db:8123' }, { url: 'http://db:8123', username: 'me', password: 'p@ss%' }],
    [{ url: 'me:p@ss@db' }, { url: 'http://db:8123', username: 'me', password: 'p@ss' }],
    [{ url: 'http://db:8123/?user=me&password=x' }, { url: 'http://db:8123', username: 'me', password: 'x' }],
  ])('reads %j', (written, expected) => expect(source(written)).toMatchObject(expected));

  test.each([
    ['HTTP://DB:8123/', 'http://db:8123'],
    ['https://db/proxy/', 'https://db/proxy'],
    ['db:80', 'http://db'],
    ['db:443', 'https://db'],
    ['db:8443', 'https://db:8443'],
    ['[::1]', 'http://[::1]:8123'],
    ['x.aws.clickhouse.cloud', 'https://x.aws.clickhouse.cloud:8443'],
  ])('completes the URL %s', (url, expected) => expect(source({ url }).url).toBe(expected));

  test('in the Cloud reads every replica and leaves out internal users, unless told otherwise', () => {
    const defaults = { cluster: 'default', exclude_internal_users: true };
    expect(source({ url: 'https://x.clickhouse.cloud:8443' })).toMatchObject(defaults);
    expect(source({ url: undefined, cloud })).toMatchObject({
      ...defaults,
      cloud: { api_url: 'https://api.clickhouse.cloud' },
    });
    const own = { cluster: 'all_groups.default', exclude_internal_users: false };
    expect(source({ url: 'private.test', cloud, ...own })).toMatchObject({ ...own, url: 'https://private.test:8443' });
    expect(source({})).not.toHaveProperty('cluster');
  });

  test('resolves TLS files against the working directory, and then prefers https', () => {
    const file = scratchFile('', 'ca.pem');
    expect(source({ tls: { ca_file: relative(process.cwd(), file) } })).toMatchObject({
      url: 'https://localhost:8443',
      tls: { ca_file: file },
    });
    expect(refusalOf(() => source({ tls: { cert_file: file } }))).toContain('Set `key_file` too');
  });

  test.each(['^ClickHouseProfileEvents_(S3|Disk)', '(?i)s3', '(?P<n>a)\\d{2}', '[[:alpha:]]+\\Q(\\E', '[(?=]'])(
    'takes the RE2 pattern %s',
    (include) => expect(source({ metrics: { include } }).metrics.include).toBe(include),
  );

  test.each<[object, string]>([
    [{ url: 'db:9000' }, "url: has port 9000, which is ClickHouse's native protocol"],
    [{ url: 'clickhouse://db' }, 'url: must start with http://'],
    [{ url: 'http:/db' }, 'url: is not a valid address'],
    [{ url: 'a:8123,b:8123' }, 'url: is not a valid address'],
    [{ url: 'http://me:12#3@db' }, 'url: has /, ? or # before an @'],
    [{ url: 'db?database=x' }, 'url: has the parameter database, which chtail cannot work with'],
    [{ url: 'me@db', username: 'you' }, 'url: names another user'],
    [{ user: 'me' }, 'Did you mean `username`?'],
    [{ pollInterval: '5s' }, 'Did you mean `poll_interval`?'],
    [{ poll_interval: '10ms' }, 'must be 50ms or more'],
    [{ poll_interval: '30d' }, 'must be 24d or less'],
    [{ late_window: 0 }, 'must be 1s or more'],
    [{ backfill: '-5m' }, 'must be a duration'],
    [{ backfill: '1 month' }, 'must be a duration'],
    [{ batch_size: '5.000' }, 'must be a whole number'],
    [{ query_log: { sample_rate: 25 } }, 'must be a number from 0 to 1'],
    [{ query_log: { enabled: 'maybe' } }, 'must be true or false'],
    [{ query_log: { profile_events: ["a']"] } }, 'profile_events[0]: must be the plain name'],
    [
      { query_log: { extra_profile_events: Array.from({ length: 53 }, (_, i) => `Event${i}`) } },
      'extra_profile_events: and `profile_events` may have 60 items together. Remove 2.',
    ],
    [{ metrics: { include: '*S3' } }, 'is not a valid regular expression'],
    [{ metrics: { include: 'a(?!b)' } }, 'uses a lookaround'],
    [{ metrics: { include: '(a)\\1' } }, 'backreference'],
    [{ attributes: { a: { b: 'c' } } }, 'attributes.a: must be a single value'],
    [{ tls: { ca_file: '/missing/ca.pem' } }, '/missing/ca.pem does not exist'],
    [{ cloud: { ...cloud, key_secret: '' } }, 'key_secret: is required'],
    [{ cloud: { ...cloud, api_url: 'https://api.test/v1' } }, 'must be an origin'],
  ])('refuses %j', (written, message) => expect(refusalOf(() => source(written))).toContain(message));
});

describe('a destination', () => {
  test.each<[object, object]>([
    [
      { type: 'OTLP', signals: 'Logs, logs' },
      { type: 'otlp', signals: ['logs'], endpoint: 'http://localhost:4318' },
    ],
    [
      { endpoint: 'collector', protocol: 'gRPC' },
      { endpoint: 'http://collector:4317', protocol: 'grpc' },
    ],
    [{ endpoint: 'otlp.example.com/otlp/' }, { endpoint: 'https://otlp.example.com/otlp' }],
    [
      { endpoint: 'https://me:pw@o.test' },
      { endpoint: 'https://o.test', headers: { Authorization: 'Basic bWU6cHc=' } },
    ],
    [
      { endpoint: 'http://o/v1/logs/?a=1', exact_endpoint: true, signals: ['logs'] },
      { endpoint: 'http://o/v1/logs/?a=1' },
    ],
    [
      { type: 'datadog', endpoint: null, api_key: ' k\n', site: 'https://app.datadoghq.eu/' },
      { api_key: 'k', site: 'datadoghq.eu' },
    ],
    [
      { type: 'clickhouse', endpoint: null, url: 'me:pw@db' },
      { url: 'http://db:8123', password: 'pw', ttl: 259_200_000 },
    ],
  ])('reads %j', (written, expected) => expect(destination(written)).toMatchObject(expected));

  test.each<[object, string]>([
    [{ name: '(own)' }, 'name: may not start with "("'],
    [{ type: 'otpl' }, 'Did you mean `otlp`?'],
    [{ signals: [] }, 'signals: needs at least 1'],
    [{ endpoint: 'http://o:4318/v1/traces' }, 'ends in /v1/traces, but chtail adds'],
    [{ endpoint: 'otlp.example.com:4317' }, 'may or may not use TLS'],
    [{ endpoint: 'http://o/path', protocol: 'grpc' }, 'has a path'],
    [{ exact_endpoint: true }, 'is for one signal'],
    [{ headers: { 'a b': 'c' } }, 'is not a valid header name'],
    [{ headers: { a: 'b\nc: d' } }, 'headers.a: holds a line break'],
    [{ headers: { 'Content-Type': 'x' } }, 'is set by chtail'],
    [{ endpoint: 'me:pw@o', headers: { authorization: 'x' } }, 'has an Authorization too'],
    [{ type: 'datadog', api_key: 'k', site: 'datadog.com' }, 'must be a Datadog site'],
    [{ type: 'grafana_cloud', instance_id: 1 }, 'token: is required'],
  ])('refuses %j', (written, message) => expect(refusalOf(() => destination(written))).toContain(message));

  test('needs a name of its own, though a source may share it', () => {
    const one = { name: 'main', type: 'stdout' };
    expect(refusalOf(() => parseConfig({ sources, destinations: [one, one] }))).toMatch(
      /^destinations\[1\].name: is already/,
    );
  });
});

describe('http.listen', () => {
  test.each([
    [9464, '127.0.0.1:9464'],
    [':9464', ':9464'],
    ['[::1]:9464', '[::1]:9464'],
    ['localhost:0', 'localhost:0'],
  ])('%s is %s', (listen, expected) => expect(parseConfig({ sources, http: { listen } }).http?.listen).toBe(expected));

  test.each(['localhost', '::1:9464', ':70000', '[x]:1'])('%s is refused', (listen) => {
    expect(refusalOf(() => parseConfig({ sources, http: { listen } }))).toContain('must be a port or host:port');
  });
});

test('ports that usually belong to another protocol are warned about', () => {
  const { warnings } = load(
    'sources: [{name: a, url: "http://db:9000"}]\ndestinations: [{name: b, type: otlp, endpoint: "http://o:4317"}]',
  );
  expect(warnings).toEqual([
    expect.stringMatching(/:1: sources\[0\].url: has port 9000.*usually 8123/),
    expect.stringMatching(/:2: destinations\[0\].endpoint: has port 4317, which is usually for grpc/),
  ]);
});
