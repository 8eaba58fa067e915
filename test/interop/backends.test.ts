import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { gauge } from '../../src/metrics/gauge.js';
import { Chtail, otlpTo, sourceOf } from '../support/agent.js';
import { startJaeger, startPrometheus, startVictoriaLogs } from '../support/backends.js';
import { ClickHouse } from '../support/clickhouse.js';
import { newAgent } from '../support/scene.js';
import { eventually, freePort } from '../support/wait.js';
import { deliver, openDestination } from './destinations.js';
import { runWorkload } from './workload.js';

// One agent ships a real server to all three backends. Each is then asked what its page in docs/backends says to ask.

const ALERTS = resolve('deploy/prometheus/clickhouse-alerts.yaml');
const SLOW_ID = 'nightly-report';
const HEAVY_ID = '0b1e55ed-0000-4000-8000-00000000cafe';
const BY_USERS = "user IN ('alice', 'bob', 'carol') AND type != 'QueryStart'";

let server: ClickHouse;
let chtail: Chtail;
let agentLog: string;
let jaeger: Awaited<ReturnType<typeof startJaeger>>;
let prometheus: Awaited<ReturnType<typeof startPrometheus>>;
let victoriaLogs: Awaited<ReturnType<typeof startVictoriaLogs>>;
/** What the server itself logged of the users' queries. */
let logged: { id: string; user: string; error: string; ms: number; cpu: number }[];

const pageOf = (backend: string) => readFileSync(`docs/backends/${backend}.md`, 'utf8');

/** The queries in a page's code block, by the question in the comment above each. */
function examples(backend: string, language: string): Record<string, string> {
  const block = pageOf(backend).split(`\`\`\`${language}\n`)[1].split('```')[0];
  return Object.fromEntries(block.split('\n\n').map((example) => /^# (.*)\n([^]*)$/.exec(example)!.slice(1)));
}

/** A replicated table, a dictionary, a partition with too many parts, a mutation that cannot succeed, and a dropped insert. */
async function makeTrouble(): Promise<void> {
  for (const statement of [
    "CREATE TABLE copied (id UInt64, name String) ENGINE = ReplicatedMergeTree('/copied', 'one') ORDER BY id",
    "CREATE DICTIONARY names (id UInt64, name String) PRIMARY KEY id SOURCE(CLICKHOUSE(TABLE 'copied')) LAYOUT(FLAT()) LIFETIME(0)",
    'SYSTEM RELOAD DICTIONARY names',
    'CREATE TABLE crumbs (id UInt64) ORDER BY id',
    'SYSTEM STOP MERGES crumbs',
    'INSERT INTO crumbs SELECT number FROM numbers(700) SETTINGS max_block_size = 1, min_insert_block_size_rows = 1',
    'CREATE TABLE stuck (id UInt64, n UInt64) ORDER BY id',
    'INSERT INTO stuck VALUES (1, 1)',
    'ALTER TABLE stuck UPDATE n = throwIf(id = 1) WHERE 1 SETTINGS mutations_sync = 0',
    'INSERT INTO stuck SETTINGS async_insert = 1, wait_for_async_insert = 0 FORMAT CSV one,two',
    'SYSTEM FLUSH ASYNC INSERT QUEUE',
  ])
    await server.quietly(statement);
}

const countInPrometheus = async () =>
  (await prometheus.query('sum(clickhouse_query_duration_seconds_count{clickhouse_user=~"alice|bob|carol"})'))[0]
    ?.value;

async function untilCounted(): Promise<void> {
  await server.flush();
  const count = Number(await server.quietly(`SELECT count() FROM system.query_log WHERE ${BY_USERS}`));
  await eventually(async () => (await countInPrometheus()) === count);
}

beforeAll(async () => {
  [server, jaeger, prometheus, victoriaLogs] = await Promise.all([
    ClickHouse.start({
      version: '25.8',
      interserverPort: await freePort(),
      users: { carol: {} },
      with: ['asynchronous_insert_log'],
    }),
    startJaeger(),
    startPrometheus([ALERTS]),
    startVictoriaLogs(),
  ]);
  await makeTrouble();
  await runWorkload(server, 100);
  await server.sql('SELECT 1', { user: 'carol' });
  await server.sql('SELECT missing', { user: 'bob' }).catch(() => {});
  chtail = new Chtail({
    sources: [sourceOf(server.url, { poll_interval: '500ms', metrics: { interval: '1s' } })],
    destinations: [
      otlpTo(jaeger.endpoint, { name: 'jaeger', signals: ['traces'] }),
      otlpTo(prometheus.endpoint, { name: 'prometheus', signals: ['metrics'] }),
      otlpTo(victoriaLogs.endpoint, { name: 'victorialogs', signals: ['logs'] }),
    ],
  });
  const running = chtail.start('run');
  // A rate needs a point of each series from before the work that it is to show.
  await untilCounted();
  await server.sql('SELECT sleep(1.2)', { user: 'alice', params: { query_id: SLOW_ID } });
  await server.sql('SELECT sum(sipHash64(number)) FROM numbers(1e8)', {
    user: 'carol',
    params: { query_id: HEAVY_ID },
  });
  for (let i = 0; i < 20; i++) await server.sql('SELECT missing', { user: 'bob' }).catch(() => {});
  await untilCounted();
  await eventually(
    async () =>
      (await prometheus.query('rate(clickhouse_cpu_time_seconds_total{clickhouse_activity="query"}[5m]) > 0')).length >
      0,
  );
  ({ stderr: agentLog } = await running.stop());
  await chtail.once();
  logged = await server.rows(`SELECT query_id AS id, user, query_duration_ms AS ms,
    if(exception_code = 0, '', errorCodeToName(exception_code)) AS error, ProfileEvents['OSCPUVirtualTimeMicroseconds'] AS cpu
    FROM system.query_log WHERE ${BY_USERS}`);
}, 300_000);

afterAll(() =>
  Promise.all([chtail?.dispose(), server?.stop(), jaeger?.stop(), prometheus?.stop(), victoriaLogs?.stop()]),
);

const idsWhere = (matches: (query: (typeof logged)[number]) => unknown) =>
  logged
    .filter(matches)
    .map(({ id }) => id)
    .sort();

test('no backend refused anything', () => expect(agentLog).not.toMatch(/"level":"(warn|error)".*"destination"/));

describe('Jaeger', () => {
  const searches = Object.fromEntries(
    [...pageOf('jaeger').matchAll(/^\| (.*\?) \| (.*) \| `(.*)` \|$/gm)].map(([, question, field, value]) => [
      question,
      field === 'Tags' ? { tags: JSON.stringify(Object.fromEntries([value.split('=')])) } : { minDuration: value },
    ]),
  );
  const tagsOf = (traces: any[]) =>
    traces.flatMap(({ spans }) =>
      spans.map(({ tags }) => Object.fromEntries(tags.map(({ key, value }) => [key, value]))),
    );
  const search = async (params: object) =>
    tagsOf(await jaeger.api('traces', { service: 'clickhouse', limit: '5000', ...params }));
  const queryIds = (spans: any[]) =>
    spans
      .filter((tags) => tags['span.kind'] === 'server' && logged.some(({ user }) => user === tags['clickhouse.user']))
      .map((tags) => tags['clickhouse.query_id'])
      .sort();

  test('has every query once', async () => {
    expect(logged).toHaveLength(124);
    expect(queryIds(await search({}))).toEqual(idsWhere(() => true));
  });

  test('finds the slow queries, those of a user, and the merges', async () => {
    const slow = queryIds(await search(searches['Which queries were slow?']));
    expect(slow).toEqual(expect.arrayContaining([SLOW_ID, ...idsWhere(({ ms }) => ms > 1100)]));
    expect(idsWhere(({ ms }) => ms > 900)).toEqual(expect.arrayContaining(slow));
    expect(queryIds(await search(searches['What did one user run?']))).toEqual(
      idsWhere(({ user }) => user === 'alice'),
    );
    expect(await search(searches['Which merges ran?'])).toContainEqual(
      expect.objectContaining({ 'clickhouse.table': 'orders' }),
    );
  });

  test('says why a query failed, and who ran it', async () => {
    const failed = await search(searches['Which queries failed?']);
    expect(queryIds(failed)).toEqual(idsWhere(({ error }) => error));
    expect(failed).toContainEqual(
      expect.objectContaining({
        error: true,
        'clickhouse.user': 'bob',
        'error.type': 'UNKNOWN_IDENTIFIER',
        'clickhouse.exception': expect.stringContaining('Unknown expression identifier'),
      }),
    );
  });

  test('finds a query by its tag, and by its UUID only without the dashes', async () => {
    expect(queryIds(await search(searches['Where is this query?']))).toEqual([SLOW_ID]);
    await expect(jaeger.api(`traces/${HEAVY_ID}`)).rejects.toThrow(/^400/);
    expect(tagsOf(await jaeger.api(`traces/${HEAVY_ID.replaceAll('-', '')}`))).toMatchObject([
      { 'clickhouse.user': 'carol', 'clickhouse.cpu_us': logged.find(({ id }) => id === HEAVY_ID)!.cpu },
    ]);
  });
});

describe('VictoriaLogs', () => {
  const queries = examples('victorialogs', 'logsql');
  const ask = (question: string) => victoriaLogs.query(queries[question]);

  test('has every query once', async () => {
    const ids = async () =>
      (await victoriaLogs.query('event.name:="clickhouse.query" clickhouse.user:in(alice, bob, carol)')).map(
        (log) => log['clickhouse.query_id'],
      );
    // What it has acknowledged can be searched about a second later.
    await eventually(async () => (await ids()).length >= logged.length);
    expect((await ids()).sort()).toEqual(idsWhere(() => true));
    expect(await ask('How many queries arrived, counting a resent one once?')).toEqual([
      { queries: String(logged.length) },
    ]);
  });

  test('says which queries were slow, and who ran them', async () => {
    const slow = await ask('Which queries were slow, and who ran them?');
    expect(slow.map((log) => log['clickhouse.query_id']).sort()).toEqual(idsWhere(({ ms }) => ms >= 1000));
    expect(slow).toContainEqual(expect.objectContaining({ _msg: 'SELECT sleep(?)', 'clickhouse.user': 'alice' }));
  });

  test('says why queries failed', async () => {
    expect(await ask('Why did queries fail?')).toContainEqual({
      'error.type': 'UNKNOWN_IDENTIFIER',
      'clickhouse.user': 'bob',
      failures: String(idsWhere(({ user, error }) => user === 'bob' && error).length),
      example: expect.stringContaining('Unknown expression'),
    });
  });

  test('says what used the CPU', async () => {
    const cpu = logged.filter(({ user }) => user === 'carol').reduce((sum, query) => sum + query.cpu, 0);
    expect((await ask('Whose queries used the CPU?'))[0]).toEqual({ 'clickhouse.user': 'carol', cpu_us: String(cpu) });
    expect(await ask('Which tables were merged?')).toContainEqual(
      expect.objectContaining({ 'clickhouse.table': 'orders' }),
    );
  });
});

describe('Prometheus', () => {
  const queries = examples('prometheus', 'promql');
  const largest = async (question: string) =>
    (await prometheus.query(queries[question])).filter(({ value }) => value > 0).sort((a, b) => b.value - a.value);

  test('has counted every query', async () => expect(await countInPrometheus()).toBe(logged.length));

  test("shows the names that its page lists, and the page lists all of chtail's", async () => {
    const table = pageOf('prometheus').split('| Prometheus shows |')[1].split('\n\n')[0];
    const listed = table.match(/(?<=`)\w+(?=`)/g)!;
    const shown: string[] = await prometheus.api('label/__name__/values');
    expect(shown).toEqual(expect.arrayContaining(listed));
    expect(shown.filter((name) => name.startsWith('clickhouse_') && !listed.includes(name))).toEqual([]);
  });

  test('says what used the CPU, whose queries were slow, and why they failed', async () => {
    expect(await largest('What uses the CPU, in cores?')).toContainEqual(
      expect.objectContaining({ clickhouse_activity: 'query' }),
    );
    expect((await largest('Whose queries use it?'))[0]).toMatchObject({ clickhouse_user: 'carol' });
    const slow = await largest('Whose queries are slow?');
    expect(slow.find(({ clickhouse_user }) => clickhouse_user === 'alice').value).toBeGreaterThan(1);
    expect(await largest('Why do queries fail?')).toMatchObject([
      { error_type: 'UNKNOWN_IDENTIFIER', clickhouse_user: 'bob' },
    ]);
  });

  describe('the dashboard', () => {
    const dashboard = JSON.parse(readFileSync('deploy/grafana/dashboards/overview-prometheus.json', 'utf8'));
    const variables = dashboard.templating.list.filter(({ type }) => type === 'query');
    const expand = (expression: string, chosen: Record<string, string> = {}) =>
      expression.replace(/\$(\w+)/g, (_, name) =>
        name === '__rate_interval' ? '4m' : (chosen[name] ?? variables.find((each) => each.name === name).allValue),
      );

    test('each panel has lines, with the labels that name them, and follows the node', async () => {
      expect(dashboard.panels).toHaveLength(14);
      for (const { title, targets } of dashboard.panels) {
        const [{ expr, legendFormat }] = targets;
        const lines = await prometheus.query(expand(expr));
        expect(
          lines.filter(({ value }) => Number.isFinite(value)),
          title,
        ).not.toEqual([]);
        const labels = lines.flatMap((line) => Object.keys(line));
        expect(labels, title).toEqual(expect.arrayContaining(legendFormat.match(/\w+/g)));
        expect(await prometheus.query(expand(expr, { instance: 'another' })), title).toEqual([]);
      }
    });

    test('each variable has its options', async () => {
      const options = await Promise.all(
        variables.map(({ query }) => {
          const [, series, label] = /^label_values\((.*), (\w+)\)$/.exec(expand(query))!;
          return prometheus.api(`label/${label}/values`, { 'match[]': series });
        }),
      );
      const node = await server.quietly("SELECT concat(hostName(), ':', toString(tcpPort()))");
      expect(options).toEqual([['clickhouse'], [node], expect.arrayContaining(['alice', 'bob', 'carol'])]);
    });
  });

  describe('the alert rules', () => {
    async function alertsOn(instance: RegExp): Promise<Record<string, string>> {
      const { alerts } = await prometheus.api('alerts');
      const own = alerts.filter(({ labels }) => instance.test(labels.instance));
      return Object.fromEntries(own.map(({ labels, annotations }) => [labels.alertname, annotations.summary]));
    }

    test("the server's real troubles trip theirs, and its healthy replica trips none", async () => {
      const alerts = await eventually(async () => {
        const found = await alertsOn(/:\d+$/);
        return 'ClickHouseQueryErrors' in found ? found : undefined;
      });
      // The disk is this machine's, and may really be full.
      delete alerts.ClickHouseDiskAlmostFull;
      expect(alerts).toEqual({
        ClickHouseQueryErrors: expect.stringMatching(/^[\d.]+% of the queries on \S+:\d+ fail/),
        ClickHouseTooManyParts: expect.stringMatching(/^A partition of default.crumbs on \S+ has 700 parts/),
        ClickHouseMutationFailing: expect.stringContaining('system.mutations'),
      });
    });

    test('a late, read-only replica on a full disk trips the rest', async () => {
      const table = { 'clickhouse.database': 'shop', 'clickhouse.table': 'orders' };
      const disk = { 'clickhouse.disk': 'default' };
      const now = Date.now() * 1000;
      const records = [
        gauge('clickhouse.replica.delay', 's', '', now, [[600, table]]),
        gauge('clickhouse.replica.readonly', '', '', now, [[1, table]]),
        gauge('clickhouse.disk.total', 'By', '', now, [[100, disk]]),
        gauge('clickhouse.disk.free', 'By', '', now, [[5, disk]]),
      ];
      const resource = { 'service.name': 'other', 'service.instance.id': 'sick' };
      const destination = await openDestination({ type: 'otlp', endpoint: prometheus.endpoint });
      await deliver(destination, [{ signal: 'metrics', resource, records, temporality: 'cumulative' }]);
      await eventually(async () => Object.keys(await alertsOn(/^sick$/)).length === 3);
      expect(await alertsOn(/^sick$/)).toEqual({
        ClickHouseReplicaDelay: expect.stringContaining('shop.orders on sick is 10m 0s behind'),
        ClickHouseReplicaReadOnly: expect.stringContaining('shop.orders on sick takes no inserts'),
        ClickHouseDiskAlmostFull: expect.stringContaining('Disk default on sick has 5% free'),
      });
      const names = parse(readFileSync(ALERTS, 'utf8')).groups[0].rules.map(({ alert }) => alert);
      expect(Object.keys(await alertsOn(/./)).sort()).toEqual(names.sort());
    });
  });
});

describe('check', () => {
  const check = (destination: object) =>
    newAgent({ sources: [sourceOf(server.url)], destinations: [destination] }).exec('check');

  test('passes the three recipes', async () => {
    const { code, stdout } = await chtail.exec('check');
    expect(stdout).toMatch(
      /jaeger\n +ok +takes traces\n.*prometheus\n +ok +takes metrics\n.*victorialogs\n +ok +takes logs\n/,
    );
    expect(code, stdout).toBe(0);
  });

  test('without a file, says which variable turns off a signal that Jaeger does not take', async () => {
    const env = { CLICKHOUSE_URL: server.url, OTEL_EXPORTER_OTLP_ENDPOINT: jaeger.endpoint };
    const { code, stdout } = await newAgent(undefined, env).exec('check');
    expect(stdout).toMatch(/takes traces[^]*OTEL_LOGS_EXPORTER=none[^]*OTEL_METRICS_EXPORTER=none/);
    expect(code).toBe(1);
  });

  test.each<[string, () => object, RegExp]>([
    [
      'VictoriaLogs without its path',
      () => otlpTo(victoriaLogs.origin, { signals: ['logs'] }),
      /logs: .*unsupported path[^]*\/insert\/opentelemetry/,
    ],
    [
      'JSON to VictoriaLogs',
      () => otlpTo(victoriaLogs.endpoint, { signals: ['logs'], protocol: 'http/json' }),
      /logs: .*Check `protocol`/,
    ],
    [
      'spans to VictoriaLogs',
      () => otlpTo(victoriaLogs.endpoint, { signals: ['traces', 'logs'] }),
      /traces: [^]*`?signals/,
    ],
    [
      'Prometheus without its path',
      () => otlpTo(prometheus.origin, { signals: ['metrics'] }),
      /metrics: .*404[^]*\/api\/v1\/otlp/,
    ],
    [
      'deltas to Prometheus',
      () => otlpTo(prometheus.endpoint, { signals: ['metrics'], temporality: 'delta' }),
      /metrics: .*set `temporality` to cumulative/,
    ],
    ['logs to Jaeger', () => otlpTo(jaeger.endpoint), /logs: .*404[^]*`?signals/],
    [
      'logs to Jaeger over gRPC',
      () => otlpTo(jaeger.grpcEndpoint, { protocol: 'grpc' }),
      /logs: .*UNIMPLEMENTED[^]*`?signals/,
    ],
    ["Jaeger's UI", () => otlpTo(jaeger.queryUrl, { signals: ['traces'] }), /traces: .*not an OTLP endpoint/],
  ])('fails for %s', async (_, destination, reason) => {
    const { code, stdout } = await check(destination());
    expect(stdout).toMatch(new RegExp(`FAIL +${reason.source}`));
    expect(code).toBe(1);
  });
});
