import { readdirSync, readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { DEPLOY, renderDashboards } from '../../scripts/dashboards/generate.js';
import { Chtail, sourceOf } from '../support/agent.js';
import { ClickHouse } from '../support/clickhouse.js';
import { expandedSql, type View } from '../support/hosted-dashboards.js';
import { DatadogIntake } from '../support/hosted-datadog.js';
import { plantEntry, plantLines, plantParts, plantQueries, secondsAgo } from '../support/plant.js';

const read = (path: string) => readFileSync(new URL(path, DEPLOY), 'utf8');

const ODD_USER = "o'neil\\, {$from} (50%)";
const DISTRIBUTED_ID = '0b1e55ed-0000-4000-8000-00000000cafe';
const STEP = 60;

let server: ClickHouse;
let chtail: Chtail;
let datadog: DatadogIntake;
let lastHour: View;

beforeAll(async () => {
  [server, datadog] = await Promise.all([
    ClickHouse.start({ with: ['query_views_log', 'asynchronous_insert_log', 'processors_profile_log'] }),
    DatadogIntake.start(),
  ]);
  const warehouse = (database: string, temporality: string) => ({
    name: database,
    type: 'clickhouse',
    url: server.url,
    database,
    temporality,
  });
  chtail = new Chtail({
    sources: [
      sourceOf(server.url, { backfill: '10m', query_log: { slow_threshold: '300ms' }, metrics: { top_queries: 0 } }),
    ],
    destinations: [
      warehouse('otel', 'cumulative'),
      warehouse('otel_delta', 'delta'),
      datadog.destination({ tags: ['env:test'] }),
    ],
  });
  // The first run sets the baseline of the deltas. It must leave the past minutes' top queries open.
  await server.flush();
  await chtail.once();
  delete chtail.config.sources[0].metrics;

  await server.sql('CREATE TABLE orders (id UInt64) ENGINE = MergeTree ORDER BY id');
  await server.quietly('CREATE TABLE large (id UInt64) ENGINE = Null');
  await server.quietly('CREATE MATERIALIZED VIEW picky TO large AS SELECT id FROM orders WHERE NOT throwIf(id = 1e6)');
  await server.sql('INSERT INTO orders SELECT number FROM numbers(100000)');
  await server.sql('INSERT INTO orders SELECT 1e6', {
    params: { materialized_views_ignore_errors: 1, query_id: 'queued' },
  });
  await server.sql('SELECT sleep(0.3)', { params: { query_id: 'slow' } });
  await server.sql(`SELECT sum(id) FROM remote('127.0.0.1:${server.options.tcpPort}', default.orders)`, {
    user: 'bob',
    params: { query_id: DISTRIBUTED_ID, prefer_localhost_replica: 0 },
  });
  await server.sql('SELECT throwIf(1)', { params: { query_id: 'failing' } }).catch(() => {});
  await server.flush();
  await plantEntry(server, 'default.orders', { queryId: 'queued', flushId: 'flush', status: 'ParsingError' });
  const at = secondsAgo(300);
  const odd = `unhex('${Buffer.from(ODD_USER).toString('hex')}')`;
  await plantQueries(server, 'alice', { at, rows: 100 });
  await plantQueries(server, 'odd', { at, rows: 7, set: { user: odd, initial_user: odd, normalized_query_hash: 43 } });
  await plantParts(server, 'slow', { at, set: { duration_ms: 45_000, size_in_bytes: 1 << 30 } });
  await plantParts(server, 'quick', { at });
  await plantLines(server, 'line', { at });

  await chtail.once();
  await plantQueries(server, 'alice-again', { at: secondsAgo(1), rows: 20 });
  await chtail.once();
  const now = Math.ceil(Date.now() / 1000);
  lastHour = { from: now - 3600, to: now, step: STEP };
});

afterAll(() => Promise.all([chtail?.dispose(), datadog?.receiver.stop(), server?.stop()]));

test('the dashboards in deploy/ are what `npm run dashboards` writes', () => {
  const rendered = renderDashboards();
  for (const [path, text] of rendered) expect(read(path), path).toBe(text);
  const present = readdirSync(new URL('grafana/dashboards', DEPLOY)).map((name) => `grafana/dashboards/${name}`);
  expect(present.filter((path) => !rendered.has(path))).toEqual([]);
});

describe.each(['official', 'altinity'])('Grafana, %s plugin', (plugin) => {
  const overview = JSON.parse(read(`grafana/dashboards/overview-${plugin}.json`));
  const trace = JSON.parse(read(`grafana/dashboards/trace-${plugin}.json`));
  const variables = overview.templating.list.filter(({ type }) => type === 'query');
  const panel = (title: string) => [...overview.panels, ...trace.panels].find((each) => each.title === title);

  async function run(item: any, view: Partial<View> = {}, database = 'otel'): Promise<{ meta: any[]; data: any[] }> {
    const dashboard = trace.panels.includes(item) ? trace : overview;
    const sql = expandedSql(dashboard, item, { ...lastHour, ...view });
    return JSON.parse(await server.quietly(`${sql} FORMAT JSON`, { database, readonly: 1 }));
  }
  const rows = async (...args: Parameters<typeof run>) => (await run(...args)).data;
  const secondsOf = (time: any) => (plugin === 'official' ? Date.parse(`${time}Z`) : Number(time)) / 1000;

  /** The area under each line of a rate, up to the newest point. */
  async function areas(title: string, view: Partial<View> = {}, database = 'otel'): Promise<Record<string, number>> {
    const newest = Number(await server.quietly(`SELECT toFloat64(max(TimeUnix)) FROM ${database}.otel_metrics_gauge`));
    const totals: Record<string, number> = {};
    for (const { time, series, value } of await rows(panel(title), view, database))
      totals[series] = (totals[series] ?? 0) + value * Math.min(STEP, newest - secondsOf(time));
    return totals;
  }

  test('its data source is provisioned', () => {
    const { datasources } = parse(read('grafana/provisioning/datasources/clickhouse.yaml'));
    const provisioned = datasources.find(({ type }) => type === overview.templating.list[0].query);
    expect(provisioned.jsonData.defaultDatabase).toBe('otel');
  });

  test('every panel, variable and annotation gets rows from what chtail shipped', async () => {
    const items = [...overview.panels, ...variables, ...overview.annotations.list, ...trace.panels];
    expect(items).toHaveLength(21);
    for (const item of items) {
      const { meta, data } = await run(item, { values: { trace: DISTRIBUTED_ID } });
      expect(data.length, item.title ?? item.name).toBeGreaterThan(0);
      const columns = meta.map(({ name }) => name);
      for (const { matcher } of item.fieldConfig?.overrides ?? []) expect(columns).toContain(matcher.options);
      if (item.type !== 'timeseries') continue;
      expect(columns).toEqual(['time', 'series', 'value']);
      expect(data.filter(({ series, value }) => !series || !(value >= 0) || value === null)).toEqual([]);
    }
  });

  test.each(['otel', 'otel_delta'])('rates add up to what ran, in %s', async (database) => {
    const selects = async (user: string) => (await areas('Queries', { values: { user: [user] } }, database))['SELECT'];
    expect(await selects('alice')).toBeCloseTo(120, 1);
    expect(await selects('bob'), "a shard's part is no request").toBeCloseTo(1, 1);
    expect((await areas('CPU by user', {}, database))['alice']).toBeCloseTo(0.12, 3);
  });

  test('a variable takes several names, whatever signs they hold', async () => {
    const offered = await Promise.all(variables.map((variable) => rows(variable)));
    const [service, node] = offered.map((options) => [options[0].__value]);
    const user = offered[2].filter(({ __text }) => [ODD_USER, 'bob'].includes(__text)).map(({ __value }) => __value);
    const values = { service, node, user };
    expect(Object.keys(await areas('CPU by user', { values })).sort()).toEqual(['bob', ODD_USER]);
    expect(await rows(panel('Slowest queries'), { values })).toHaveLength(8);
    for (const name of ['service', 'node', 'user'])
      expect(await rows(panel('Slowest queries'), { values: { [name]: ODD_USER } }), name).toEqual([]);
    expect(await rows(panel('Waterfall'), { values: { trace: ODD_USER } })).toEqual([]);
  });

  test('the trace list opens a waterfall with the shard under its query', async () => {
    const list = panel('Slowest queries');
    const [request, ...others] = await rows(list, { values: { user: ['bob'] } });
    expect(others).toEqual([]);
    const [link] = list.fieldConfig.overrides[0].properties.find(({ id }) => id === 'links').value;
    const url = new URL(link.url.replace('${__value.raw}', request.Trace), 'http://grafana');
    expect(url.pathname).toBe(`/d/${trace.uid}`);

    const [root, ...children] = await rows(panel('Waterfall'), {
      values: { trace: url.searchParams.get('var-trace')! },
    });
    expect(root).toMatchObject({ traceID: request.Trace, parentSpanID: '', serviceName: 'clickhouse' });
    expect(root.duration).toBeCloseTo(request.Took * 1000);
    expect(Math.floor(root.startTime)).toBe(Number(request.Started));
    expect(children.map(({ parentSpanID }) => parentSpanID)).toContain(root.spanID);

    const [{ Trace }] = await rows(panel('Latest failed queries'));
    const [{ tags }] = await rows(panel('Waterfall'), { values: { trace: Trace } });
    if (plugin === 'official') expect(tags).toContainEqual({ key: 'error', value: 'true' });
    else expect(tags).toMatchObject({ error: 'true', 'clickhouse.query_id': 'failing' });
  });

  test('shapes, logs and slow merges show the planted rows', async () => {
    const shapes = await rows(panel('Top query shapes'));
    expect(shapes.find(({ Hash }) => Hash === '43')).toMatchObject({ Calls: 7, CPU: 0.007, Average: 0.005 });

    const { meta, data } = await run(panel('Logs'));
    expect(meta.slice(0, 3).map(({ name }) => name)).toEqual(['timestamp', 'body', 'level']);
    expect(new Set(data.map(({ level }) => level))).toEqual(new Set(['warn', 'error']));

    const merges = await rows(overview.annotations.list[0]);
    expect(merges).toMatchObject([{ title: 'merge shop.orders', text: 'slow0: 1.00 GiB, 45 s' }]);
    const end = merges[0][plugin === 'official' ? 'timeEnd' : 'time_end'];
    expect(secondsOf(end) - secondsOf(merges[0].time)).toBe(45);
  });

  test('views, failed inserts and the steps of a slow query are shown', async () => {
    expect(await rows(panel('Materialized views'))).toMatchObject([
      { View: 'default.picky', Target: 'default.large', Runs: 2, Failed: 1, Written: 100_000 },
    ]);
    expect((await areas('Failed asynchronous inserts'))['default.orders']).toBeCloseTo(1, 1);
    const plans = await rows(panel('Steps of slow queries'));
    expect(plans.map(({ LogAttributes }) => LogAttributes['clickhouse.query_id'])).toContain('slow');
  });

  describe('on staged points', () => {
    const database = `staged_${plugin}`;
    const T = 1_800_000_000;
    const view = { from: T, to: T + 180 };
    const lines = async (title: string) =>
      (await rows(panel(title), view, database)).map(({ time, series, value }) => [
        secondsOf(time) - T,
        series,
        Number(value.toFixed(4)),
      ]);

    async function stage(table: string, metric: string, points: object[]): Promise<void> {
      const lines = points.map(({ node = 'a', start, time, ...values }: any) =>
        JSON.stringify({
          MetricName: metric,
          ResourceAttributes: { 'clickhouse.source': 'staged', 'service.instance.id': node },
          Attributes: { 'clickhouse.activity': 'merge' },
          AggregationTemporality: 2,
          StartTimeUnix: `${T + start}`,
          TimeUnix: `${T + time}`,
          ...values,
        }),
      );
      await server.quietly(`CREATE DATABASE IF NOT EXISTS ${database}`);
      await server.quietly(`CREATE TABLE IF NOT EXISTS ${database}.${table} AS otel.${table} ENGINE = Memory`);
      await server.quietly(`INSERT INTO ${database}.${table} FORMAT JSONEachRow ${lines.join('\n')}`);
    }

    beforeAll(() =>
      stage('otel_metrics_gauge', 'clickhouse.running.count', [
        { start: 170, time: 170, Value: 0, AggregationTemporality: undefined },
      ]),
    );

    test('a delta early in a step is spread over the step, although no later delta follows', async () => {
      await stage('otel_metrics_sum', 'clickhouse.table.cpu.time', [
        { start: 60, time: 62, Value: 30, AggregationTemporality: 1 },
      ]);
      expect(await lines('CPU by table')).toEqual([[60, '(none)', 0.5]]);
    });

    test('a rate is level across old totals, a duplicate, a gap, a reset, two nodes and a last half step', async () => {
      await stage('otel_metrics_sum', 'clickhouse.cpu.time', [
        ...[-30, 30, 30, 60].map((time) => ({ start: -86_400, time, Value: 5000 + time })),
        ...[90, 150].map((time) => ({ start: 60, time, Value: time - 60 })),
        ...[-10, 150].map((time) => ({ node: 'b', start: -86_400, time, Value: 100 + 2 * time })),
      ]);
      expect(await lines('CPU by activity')).toEqual([0, 60, 120].map((time) => [time, 'merge', 3]));
    });

    test('lines past the tenth are added up', async () => {
      const users = Array.from({ length: 13 }, (_, i) => ({ 'clickhouse.user': `user${i}` }));
      const points = users.map((Attributes, i) => ({ Attributes, start: 0, time: 60, Value: 60 * (i + 1) }));
      await stage('otel_metrics_sum', 'clickhouse.query.cpu.time', points);
      const shown = await lines('CPU by user');
      expect(shown).toHaveLength(11);
      expect(shown).toContainEqual([0, '(others)', 1 + 2 + 3]);
    });

    test("percentiles come from each step's own queries", async () => {
      const point = (time: number, BucketCounts: number[]) => ({
        start: 0,
        time,
        BucketCounts,
        ExplicitBounds: [1, 5],
      });
      await stage('otel_metrics_histogram', 'clickhouse.query.duration', [
        point(60, [100, 0, 0]),
        point(120, [100, 90, 10]),
        point(180, [100, 90, 10]),
      ]);
      expect(await lines('Query duration')).toEqual([
        [0, 'p50', 0.5],
        [0, 'p99', 0.99],
        [60, 'p50', 3.2222],
        [60, 'p99', 5],
      ]);
    });
  });
});

describe('Datadog', () => {
  const dashboard = JSON.parse(read('datadog/dashboard.json'));
  const requests = dashboard.widgets.flatMap(({ definition }) => definition.requests);
  const queries = requests.flatMap((request) => request.queries ?? [{ ...request.query, columns: request.columns }]);
  const withPrefixes = (query: string) =>
    query.replace(/\$(\w+)(\.value)?/g, (_, name, valueOnly) => {
      const { prefix } = dashboard.template_variables.find((variable) => variable.name === name);
      return valueOnly ? '*' : `${prefix}:*`;
    });

  test('each metric is sent, with the tags that its query names', () => {
    const metricQueries = queries.filter(({ data_source }) => data_source === 'metrics');
    expect(metricQueries).toHaveLength(10);
    for (const { query } of metricQueries) {
      const [, aggregation, name, scope, by] = /^(\w+):([\w.]+)\{(.*?)\}(?: by \{(.*?)\})?/.exec(withPrefixes(query))!;
      const keys = [...scope!.split(','), ...(by?.split(',') ?? [])].map((tag) => tag.split(':')[0]);
      const kind = aggregation !== 'sum' ? 'histogram' : query.endsWith('.as_rate()') ? 'sum' : 'gauge';
      const matching = datadog.points.filter(
        (point) => point.name === name && keys.every((key) => point.tags.some((tag) => tag.startsWith(`${key}:`))),
      );
      expect(new Set(matching.map((point) => point.kind)), query).toEqual(new Set([kind]));
    }
  });

  test('each log search finds a log that has the attributes it shows', () => {
    const logQueries = queries.filter(({ data_source }) => data_source !== 'metrics');
    expect(logQueries).toHaveLength(10);
    for (const query of logQueries) {
      const search = withPrefixes(query.search?.query ?? query.query_string);
      const shown = JSON.stringify(query).match(/(?<=")@[\w.]+(?=")/g)!;
      const terms = [...search.match(/\S+?:(\(.*?\)|\S+)/g)!, ...shown.map((attribute) => `${attribute}:*`)];
      const matches = (log: any, term: string) => {
        const [key, wanted] = term.split(':') as [string, string];
        const tag = log.tags.find((each: string) => each.startsWith(`${key}:`));
        const value = key.startsWith('@') ? log.attributes[key.slice(1)] : (log[key] ?? tag?.slice(key.length + 1));
        if (wanted === '*') return value !== undefined;
        if (wanted.startsWith('>')) return value > Number(wanted.slice(1));
        return wanted.replace(/[()]/g, '').split(' OR ').includes(value);
      };
      expect(
        datadog.logs.some((log) => terms.every((term) => matches(log, term))),
        terms.join(' '),
      ).toBe(true);
    }
  });
});
