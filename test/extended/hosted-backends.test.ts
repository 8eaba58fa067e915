import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { intakeUrl } from '../../src/destinations/datadog/index.js';
import { forDatadog } from '../../src/destinations/datadog/mapping.js';
import { gatewayUrl } from '../../src/destinations/grafana-cloud/index.js';
import { Chtail, sourceOf } from '../support/agent.js';
import { ClickHouse } from '../support/clickhouse.js';
import { load, sourceWith } from '../support/config.js';
import { DATADOG_KEY, DatadogIntake } from '../support/hosted-datadog.js';
import { GrafanaGateway, metadataOf } from '../support/hosted-grafana.js';
import { plantLines, plantParts, plantQueries, secondsAgo } from '../support/plant.js';
import { eventually } from '../support/wait.js';

const HOUR = 3600;
const LOGS_ONLY = { signals: ['logs'] };

let server: ClickHouse;

beforeAll(async () => {
  // The tests count rows, so the server must add no warnings or merges of its own.
  server = await ClickHouse.start({ textLogLevel: 'fatal', with: ['query_views_log'] });
  await server.sql('CREATE TABLE orders (id UInt64) ENGINE = MergeTree ORDER BY id');
  await server.sql('SYSTEM STOP MERGES orders');
  await server.flush();
});

beforeEach(async () => {
  await server.flush();
  for (const table of ['query_log', 'text_log', 'part_log', 'query_views_log', 'opentelemetry_span_log'])
    await server.quietly(`TRUNCATE system.${table}`);
});

afterAll(() => server?.stop());

async function agentFor<Backend extends DatadogIntake | GrafanaGateway>(
  starting: Promise<Backend>,
  source: object = {},
  destination: object = {},
): Promise<[Chtail, Backend]> {
  const backend = await starting;
  const chtail = new Chtail({
    sources: [sourceOf(server.url, source)],
    destinations: [backend.destination(destination)],
  });
  onTestFinished(async () => void (await Promise.all([chtail.dispose(), backend.receiver.stop()])));
  return [chtail, backend];
}

/** An INSERT, a distributed query and a failure. */
async function runQueries(): Promise<void> {
  await server.sql('INSERT INTO orders SELECT number FROM numbers(1000)', { params: { query_id: 'insert' } });
  await server.sql(`SELECT sum(id) FROM remote('127.0.0.1:${server.options.tcpPort}', default.orders)`, {
    params: { query_id: 'distributed', prefer_localhost_replica: 0 },
  });
  await server.sql('SELECT throwIf(1)', { params: { query_id: 'failing' } }).catch(() => {});
  await server.flush();
}

const profileEvents = (names: string[]) => `map(${names.map((name) => `'${name}', 7`).join(', ')})`;

describe('Datadog', () => {
  test('a site and a key name the intake', () => {
    const destinations = [{ name: 'datadog', type: 'datadog', site: 'datadoghq.eu', api_key: DATADOG_KEY }];
    const [config] = load(sourceWith() + stringify({ destinations })).destinations;
    expect(intakeUrl(config as any)).toBe('https://otlp.datadoghq.eu');
  });

  test('all three signals arrive, and read as Datadog reads them', async () => {
    const long = ['CachedReadBufferReadFromCacheBytes', ...['A', 'B'].map((end) => 'Long'.repeat(12) + end)];
    const [chtail, datadog] = await agentFor(
      DatadogIntake.start(),
      { query_log: { profile_events: long } },
      { tags: ['env:production', 'team:data'] },
    );
    // The first run sets the baseline of the deltas.
    await chtail.once();
    await runQueries();
    await plantQueries(server, 'slow', {
      at: secondsAgo(5),
      set: { query_duration_ms: 6000, ProfileEvents: profileEvents(long) },
    });
    await plantParts(server, 'merge', { at: secondsAgo(5) });
    await plantLines(server, 'line', { at: secondsAgo(5), rows: 4, set: { level: 'toInt8(number + 1)' } });
    await chtail.once();
    expect(new Set(datadog.statuses)).toEqual(new Set([202]));

    const logOf = (id: string) => datadog.logs.find(({ attributes }) => attributes['clickhouse.query_id'] === id)!;
    const tags = ['env:production', 'service:clickhouse', expect.stringMatching(/^version:\d/)];
    expect(logOf('insert')).toMatchObject({
      attributes: { 'datadog.log.source': 'clickhouse' },
      service: 'clickhouse',
      host: await server.quietly('SELECT hostName()'),
      status: 'info',
      message: 'INSERT INTO orders SELECT number FROM numbers(?)',
      tags: [...tags, 'team:data'],
    });
    expect([logOf('slow0').status, logOf('failing').status]).toEqual(['warn', 'error']);
    const lines = datadog.logs.filter(({ attributes }) => attributes['logger.name'] === 'Planted');
    expect(lines.map(({ status }) => status).sort()).toEqual(['critical', 'emergency', 'error', 'warn']);
    const events = Object.keys(logOf('slow0').attributes).filter((key) => key.startsWith('profile_event.'));
    expect(events).toEqual([`profile_event.${long[0]}`, expect.any(String), expect.any(String)]);

    const rowSpans = datadog.spans.filter(({ operation }) => operation !== 'clickhouse.startup');
    const named = rowSpans.map(({ operation, resource }) => `${operation} / ${resource}`);
    expect(named).toEqual(
      expect.arrayContaining([
        'clickhouse.query / INSERT default.orders',
        'clickhouse.new_part / new part default.orders',
        'clickhouse.shard_query / SELECT default.orders',
        'clickhouse.merge / merge shop.orders',
      ]),
    );
    const requests = rowSpans.filter(({ operation }) => operation === 'clickhouse.query');
    const ids = requests.map(({ attributes }) => attributes['clickhouse.query_id']);
    expect(ids.sort()).toEqual(['distributed', 'failing', 'insert', 'slow0']);
    expect(requests[0]).toMatchObject({ tags, attributes: { team: 'data' } });
    expect(datadog.receiver.requests.find(({ signal }) => signal === 'traces')!.headers['compute_stats']).toBe('true');

    const cpu = datadog.points.find(({ name }) => name === 'clickhouse.cpu.time')!;
    expect(cpu.tags).toEqual(
      expect.arrayContaining([...tags, 'team:data', expect.stringMatching(/^service\.instance\.id:/)]),
    );
  });

  test('sampled spans are weighted, so that a 1% error rate reads as about 1%', async () => {
    const at = secondsAgo(5);
    await plantQueries(server, 'fine', { at, rows: 4950 });
    await plantQueries(server, 'failed', {
      at,
      rows: 50,
      set: { type: "'ExceptionWhileProcessing'", exception_code: 395 },
    });
    const [chtail, datadog] = await agentFor(
      DatadogIntake.start(),
      { query_log: { sample_rate: 0.01 } },
      { signals: ['traces'] },
    );
    await chtail.once();
    const hits = (prefix: string) =>
      datadog.spans
        .filter(({ attributes }) => attributes['clickhouse.query_id']?.startsWith(prefix))
        .reduce((sum, { weight }) => sum + weight, 0);
    expect(hits('failed')).toBe(50);
    expect(hits('failed') / hits('')).toBeCloseTo(0.01, 2);
  });

  test('each kind of span has its own operation', async () => {
    await server.sql('CREATE TABLE clicks (id UInt64) ENGINE = Null');
    await server.sql('CREATE MATERIALIZED VIEW copied TO orders AS SELECT id FROM clicks');
    await server.sql('INSERT INTO clicks VALUES (1)', {
      headers: { traceparent: `00-${'ab'.repeat(16)}-${'cd'.repeat(8)}-01` },
    });
    await server.flush();
    const at = secondsAgo(5);
    const events = ['MergeParts', 'DownloadPart', 'MutatePart', 'MovePart'];
    await plantParts(server, 'part', { at, rows: 4, set: { event_type: `['${events.join("', '")}'][number + 1]` } });
    const noUser = { user: "''", initial_user: "''" };
    const queries = {
      shard: { is_initial_query: 0, initial_query_id: "'initial'" },
      flush: { ...noUser, query_kind: "'AsyncInsertFlush'" },
      marked: { is_internal: 1 },
      unmarked: noUser,
    };
    for (const [id, set] of Object.entries(queries)) await plantQueries(server, id, { at, set });
    const source = { opentelemetry_span_log: { enabled: true, min_duration: '0' } };
    const [chtail, datadog] = await agentFor(DatadogIntake.start(), source, { signals: ['traces'] });
    await chtail.once();

    const operationsOf = (name: string) => {
      const spans = datadog.spans.filter((span) =>
        [span.resource, span.attributes['clickhouse.query_id']].includes(name),
      );
      return [...new Set(spans.map(({ operation }) => operation))].join();
    };
    const expected = {
      'INSERT default.clicks default.orders': 'clickhouse.query',
      'view default.copied': 'clickhouse.view',
      'new part default.orders': 'clickhouse.new_part',
      'merge shop.orders': 'clickhouse.merge',
      'fetch shop.orders': 'clickhouse.replication',
      'mutation shop.orders': 'clickhouse.mutation',
      'move shop.orders': 'clickhouse.other',
      shard0: 'clickhouse.shard_query',
      flush0: 'clickhouse.async_insert_flush',
      marked0: 'clickhouse.internal_query',
      unmarked0: 'clickhouse.internal_query',
      'server start': 'clickhouse.startup',
    };
    expect(Object.fromEntries(Object.keys(expected).map((name) => [name, operationsOf(name)]))).toEqual(expected);
    const jobs = datadog.spans.filter(({ attributes }) => 'clickhouse.job.status' in attributes);
    expect(new Set(jobs.map(({ operation }) => operation))).toEqual(new Set(['clickhouse.startup']));
    const names = (await server.quietly('SELECT DISTINCT operation_name FROM system.opentelemetry_span_log')).split(
      '\n',
    );
    expect(new Set(names.map(operationsOf).filter(Boolean))).toEqual(new Set(['clickhouse.server_span']));
    expect(new Set(datadog.spans.map(({ weight }) => weight))).toEqual(new Set([1]));
  });

  test('in a trace, a sampled span counts for those that were dropped, and one that is always kept counts once', async () => {
    const [at, rows] = [secondsAgo(5), 24];
    const failure = { type: "'ExceptionWhileProcessing'", exception_code: 395 };
    const slow = { query_duration_ms: 6000 };
    const idOf = (prefix: string) => `concat('${prefix}', toString(number))`;
    const shardOf = (prefix: string) => ({ is_initial_query: 0, initial_query_id: idOf(prefix) });
    // The queries of one request to an application share its trace, with no parent among them.
    const caller = {
      log_comment: `concat('{"traceparent":"00-', lower(hex(sipHash128(number))), '-${'cd'.repeat(8)}-01"}')`,
    };
    const queries: [string, Record<string, string | number>, number][] = [
      ['fine', {}, 4],
      ['failedShard', { ...shardOf('fine'), ...failure }, 1],
      ['slowShard', { ...shardOf('fine'), ...slow }, 1],
      ['slow', slow, 1],
      ['fineShard', shardOf('slow'), 4],
      ['fineCall', caller, 4],
      ['failedCall', { ...caller, ...failure }, 1],
    ];
    for (const [prefix, set] of queries) await plantQueries(server, prefix, { at, rows, set });
    const partOf = (prefix: string) => ({ event_type: "'NewPart'", query_id: idOf(prefix) });
    const parts: typeof queries = [
      ['finePart', partOf('fine'), 4],
      ['failedPart', { ...partOf('fine'), error: 243 }, 1],
      ['partOfSlow', partOf('slow'), 1],
    ];
    for (const [prefix, set] of parts) await plantParts(server, prefix, { at, rows, set });
    const source = { query_log: { sample_rate: 0.25 } };
    const [chtail, datadog] = await agentFor(DatadogIntake.start(), source, { signals: ['traces'] });
    await chtail.once();

    for (const [prefix, , weight] of [...queries, ...parts]) {
      const weights = datadog.spans
        .filter(
          ({ attributes }) =>
            (attributes['clickhouse.part_name'] ?? attributes['clickhouse.query_id'])?.replace(/\d+$/, '') === prefix,
        )
        .map((span) => span.weight);
      expect(new Set(weights), prefix).toEqual(new Set([weight]));
      expect(weights.length === rows, prefix).toBe(weight === 1);
    }
  });

  test("the server's spans are weighted also where chtail has no row for their query", async () => {
    const at = secondsAgo(120);
    await server.quietly(`INSERT INTO system.opentelemetry_span_log (trace_id, span_id, operation_name, start_time_us, finish_time_us, finish_date)
      SELECT reinterpretAsUUID(sipHash128(number)), number + 1, 'background', ${at - 5000}, ${at}, toDate(${at / 1e6}) FROM numbers(40)`);
    const source = { query_log: { sample_rate: 0.25 }, opentelemetry_span_log: { enabled: true } };
    const [chtail, datadog] = await agentFor(DatadogIntake.start(), source, { signals: ['traces'] });
    await chtail.once();
    const spans = datadog.spans.filter(({ resource }) => resource === 'background');
    expect(new Set(spans.map(({ weight }) => weight))).toEqual(new Set([4]));
  });

  test("a source's own environment replaces the env tag", () => {
    const resource = { 'deployment.environment.name': 'staging' };
    const batch = forDatadog({ signal: 'metrics', resource, records: [], temporality: 'delta' }, ['env:production']);
    expect(batch.resource).toEqual(resource);
  });

  test('requests keep to the size limits, and one that still draws 413 is split', async () => {
    const set = { query: "concat('SELECT ', repeat('column, ', 2000))" };
    const [chtail, datadog] = await agentFor(DatadogIntake.start(), {}, { max_request_bytes: 50_000_000 });
    // The first run sets the baseline of the deltas.
    await chtail.once();
    const large = await plantQueries(server, 'large', { at: secondsAgo(20), rows: 400, set });
    await chtail.once();
    expect(datadog.statuses).not.toContain(413);
    expect(datadog.receiver.ids('logs', 'large')).toEqual(large);

    datadog.limits = { logs: 100_000, traces: 100_000, metrics: 1500 };
    const more = await plantQueries(server, 'more', { at: secondsAgo(1), rows: 20, set });
    await chtail.once();
    expect(datadog.statuses).toContain(413);
    expect(datadog.receiver.ids('logs', 'more')).toEqual(more);
    expect(datadog.receiver.ids('spans', 'more')).toEqual(more);
    const counted = datadog.points.filter(({ name }) => name === 'clickhouse.query.duration');
    expect(counted.map(({ value }) => value)).toEqual([400, 20]);
  });

  test('a backlog older than 18 hours is reported, although the intake answers 202', async () => {
    await plantQueries(server, 'old', { at: secondsAgo(20 * HOUR), rows: 3 });
    const recent = await plantQueries(server, 'recent', { at: secondsAgo(17 * HOUR), rows: 2 });
    const [chtail, datadog] = await agentFor(DatadogIntake.start(), { backfill: '22h' }, LOGS_ONLY);
    expect((await chtail.exec('run', '--once')).stderr).toContain('3 records of logs are older than the 18 h');
    expect(datadog.receiver.ids('logs', '')).toEqual(recent);
    expect(await chtail.json('verify')).toMatchObject({ refused: 3, missing: 0, code: 1 });
  });

  test('a wrong key names the settings to check', async () => {
    const [chtail] = await agentFor(DatadogIntake.start(), {}, { api_key: 'f'.repeat(32) });
    const { code, stdout } = await chtail.exec('check');
    expect(stdout).toMatch(/403.*api_key.*site/);
    expect(code).toBe(1);
  });
});

describe('Grafana Cloud', () => {
  test('the gateway is found with or without /otlp', () => {
    const gateway = 'https://otlp-gateway-prod-eu-west-0.grafana.net';
    expect([gateway, `${gateway}/otlp`].map(gatewayUrl)).toEqual([`${gateway}/otlp`, `${gateway}/otlp`]);
  });

  test("the three settings pass `check`, and default records use a fraction of Loki's limits", async () => {
    await runQueries();
    const [chtail, grafana] = await agentFor(GrafanaGateway.start());
    expect((await chtail.exec('check')).stdout).toContain('takes logs');
    await chtail.once();
    const { receiver } = grafana;
    expect(grafana.statuses.slice(1).filter((status) => status !== 204)).toEqual([]);
    expect(receiver.ids('logs', '')).toEqual(['distributed', 'failing', 'insert']);
    expect(receiver.ids('spans', 'insert')).toEqual(['insert']);
    expect(receiver.points.map(({ name }) => name)).toContain('clickhouse.cpu.time');
    expect(Math.max(...receiver.logs.map((log) => metadataOf(log).count))).toBeLessThan(64);
    expect(Math.max(...receiver.logs.map((log) => metadataOf(log).bytes))).toBeLessThan(4000);
  });

  test('the largest record that settings and rows can make is cut to fit', async () => {
    const events = Array.from({ length: 60 }, (_, i) => `Event${i}`);
    const keys = Array.from({ length: 40 }, (_, i) => `key${i}`);
    // Each invalid byte becomes a replacement character of three bytes.
    const invalid = (bytes: number) => `repeat(unhex('FF61FF61'), ${bytes / 4})`;
    await plantQueries(server, 'worst', {
      at: secondsAgo(5),
      set: {
        type: "'ExceptionWhileProcessing'",
        exception_code: 395,
        exception: invalid(100_000),
        query: "repeat('é', 400000)",
        tables: `[${invalid(8000)}]`,
        current_database: invalid(20_000),
        log_comment: `'${JSON.stringify(Object.fromEntries(keys.map((key) => [key, 'x'.repeat(80)])))}'`,
        ProfileEvents: profileEvents(events),
      },
    });
    const [chtail, grafana] = await agentFor(
      GrafanaGateway.start(),
      { query_text: 'raw', max_text_bytes: 1_000_000, query_log: { profile_events: events, comment_keys: keys } },
      LOGS_ONLY,
    );
    await chtail.once();
    expect(new Set(grafana.statuses)).toEqual(new Set([204]));
    const log = grafana.receiver.logs.find(({ event }) => event === 'clickhouse.query')!;
    expect(log.body).toMatch(/^é+…\[cut\]$/);
    expect(metadataOf(log).bytes).toBeGreaterThan(60_000);
    expect(log.attributes).toMatchObject({ 'clickhouse.query_id': 'worst0', 'clickhouse.profile_event.Event59': 7 });
    const comments = Object.keys(log.attributes).filter((key) => key.startsWith('clickhouse.comment.'));
    expect(comments.length + log.attributes['chtail.dropped_attributes']).toBe(keys.length);
  });

  test('a catch-up over four hours of three tables is refused nothing, and waits out the rate limit', async () => {
    const spread = (rows: number) => ({ rows, at: `${secondsAgo(4 * HOUR)} + number * ${(4 * HOUR * 1e6) / rows}` });
    const queries = await plantQueries(server, 'spread', spread(200));
    const burst = await plantQueries(server, 'burst', { at: secondsAgo(2 * HOUR), rows: 1000 });
    await plantLines(server, 'line', spread(24));
    await plantParts(server, 'part', spread(200));
    const [chtail, grafana] = await agentFor(GrafanaGateway.start(), { backfill: '5h' }, LOGS_ONLY);
    grafana.rate = { bytesPerSecond: 500_000, burst: 600_000 };
    await chtail.once();

    expect(new Set(grafana.statuses)).toEqual(new Set([204, 429]));
    expect(grafana.receiver.ids('logs', '')).toEqual([...burst, ...queries]);
    const count = (event: string) => grafana.receiver.logs.filter((log) => log.event === event).length;
    expect([count('clickhouse.server_log'), count('clickhouse.part')]).toEqual([24, 200]);
    expect(await chtail.json('verify')).toMatchObject({ delivered: 1424, refused: 0, missing: 0, code: 0 });
  });

  test.each([{}, { max_records_per_second: 0 }])('with %o, no request of spans is over the burst', async (more) => {
    const ids = await plantQueries(server, 'q', { at: secondsAgo(20), rows: 700 });
    const huge = await plantQueries(server, 'huge', { at: secondsAgo(5), set: { query: "repeat('x ', 300000)" } });
    const source = { query_text: 'raw', max_text_bytes: 1_000_000 };
    const [chtail, grafana] = await agentFor(GrafanaGateway.start(), source, { signals: ['traces'], ...more });
    await chtail.once();
    const { receiver } = grafana;
    expect(receiver.ids('spans', '')).toEqual([...huge, ...ids]);
    expect(Math.max(...receiver.requests.map(({ body }) => body.length))).toBeLessThanOrEqual(500_000);
    expect(receiver.querySpan('huge0').attributes['db.query.text']).toMatch(/^[x ]{2040}…\[cut\]$/);
  });

  test('a backlog of logs does not wait for the limit on spans, and the spans follow', async () => {
    const ids = await plantQueries(server, 'q', { at: `${secondsAgo(2 * HOUR)} + number * 1e6`, rows: 100 });
    // Loki would refuse the queries' logs if this line got there first.
    await plantLines(server, 'line', { at: secondsAgo(5) });
    // At this rate the spans would take a day.
    const [chtail, grafana] = await agentFor(
      GrafanaGateway.start(),
      { backfill: '5h' },
      { max_trace_bytes_per_second: 1 },
    );
    const { receiver } = grafana;
    const running = chtail.start('run');
    await eventually(() => receiver.ids('logs', 'q').length === ids.length);
    expect((await running.stop()).code).toBe(0);
    expect(receiver.spans.length).toBeLessThan(ids.length);

    delete chtail.config.destinations[0].max_trace_bytes_per_second;
    await chtail.once();
    expect([receiver.ids('spans', 'q'), receiver.ids('logs', 'q')]).toEqual([ids, ids]);
    expect(await chtail.json('verify')).toMatchObject({ delivered: 101, refused: 0, missing: 0, code: 0 });
  });

  test('a partial accept is not sent again, and verify counts the rest as refused', async () => {
    const at = secondsAgo(1800);
    await plantQueries(server, 'dropped', { at: at - 120e6, rows: 15 });
    const kept = await plantQueries(server, 'kept', { at: at + 120e6, rows: 5 });
    const [chtail, grafana] = await agentFor(GrafanaGateway.start(), { metrics: { enabled: false } }, LOGS_ONLY);
    grafana.maxAgeUs = 1800e6;
    expect((await chtail.exec('run', '--once')).stderr).toMatch(/15 records of logs were rejected.*too old/);
    await chtail.once();
    expect(grafana.statuses).toEqual([400]);
    expect(grafana.receiver.ids('logs', '')).toEqual(kept);
    expect(await chtail.json('verify')).toMatchObject({ expected: 20, delivered: 5, refused: 15, missing: 0, code: 1 });
  });

  test("rows over a week old, and rows that turn up an hour behind the node's newest, are reported", async () => {
    await plantQueries(server, 'old', { at: secondsAgo(8 * 24 * HOUR), rows: 3 });
    await plantQueries(server, 'new', { at: secondsAgo(5) });
    const [chtail, grafana] = await agentFor(GrafanaGateway.start(), { backfill: '9d', late_window: '3h' }, LOGS_ONLY);
    expect((await chtail.exec('run', '--once')).stderr).toContain('3 records of logs are older than the 168 h');

    await plantParts(server, 'behind', { at: secondsAgo(2 * HOUR), rows: 12 });
    expect((await chtail.exec('run', '--once')).stderr).toMatch(/12 records of logs were rejected.*too far behind/);
    expect(grafana.receiver.ids('logs', '')).toEqual(['new0']);
    expect(await chtail.json('verify')).toMatchObject({ refused: 12, missing: 0 });
  });

  test('260 is no success: rows wait until ingestion is unblocked', async () => {
    const ids = await plantQueries(server, 'held', { at: secondsAgo(5), rows: 3 });
    const [chtail, grafana] = await agentFor(GrafanaGateway.start(), {}, LOGS_ONLY);
    grafana.blocked = true;
    const { code, stderr } = await chtail.exec('run', '--once');
    expect(stderr).toContain('blocked ingestion');
    expect(code).toBe(1);
    grafana.blocked = false;
    await chtail.once();
    expect(grafana.receiver.ids('logs', 'held')).toEqual(ids);
  });
});
