import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { FULL_VERSIONS, READER, type ClickHouse } from '../support/clickhouse.js';
import type { ReceivedSpan } from '../support/otlp.js';
import type { Receiver } from '../support/receiver.js';
import { logged, ownServers, scene, sharedServers } from '../support/scene.js';
import { runSqlFiles, WITHOUT_READER } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

const SECRET = /hunter2|\b4711\b/;
const SLOW = `SELECT shop, uniqExact(email), sleep(0.6) FROM orders JOIN (SELECT number AS id FROM numbers(1000)) AS n USING id
  WHERE email != 'hunter2' AND id < 4711 GROUP BY shop ORDER BY concat(shop, 'hunter2')`;

const plansOf = ({ logs }: Receiver, id: string) =>
  logs.filter(({ event, attributes }) => event === 'clickhouse.query_plan' && attributes['clickhouse.query_id'] === id);

const textsOf = (records: { attributes: object }[]) =>
  JSON.stringify(records, (key, value) =>
    typeof value === 'number' || /Id$|uid$/.test(key) ? undefined : value,
  ).replace(/[\da-f-]{36}|"\d+"|[\d.]+ m?s\b|:\d+/g, '');

/** Runs a query in a trace of its own, and returns the trace's id. */
async function traced(server: ClickHouse, query_id: string, sql: string, user = 'alice'): Promise<string> {
  const traceId = randomBytes(16).toString('hex');
  const headers = { traceparent: `00-${traceId}-${'cd'.repeat(8)}-01` };
  await server.sql(sql, { user, headers, params: { query_id, param_secret: 'hunter2' } }).catch(() => {});
  return traceId;
}

/** A request's span is logged only after its answer has been sent. */
const flushSpans = (server: ClickHouse, traceIds: string[]) =>
  eventually(async () => {
    await server.flush();
    const ended =
      await server.quietly(`SELECT replaceAll(toString(trace_id), '-', '') FROM system.opentelemetry_span_log
      WHERE operation_name = 'HTTPHandler'`);
    return traceIds.every((id) => ended.includes(id));
  }, 60_000);

describe.each([...FULL_VERSIONS, '26.7'] as const)('on %s', (version) => {
  // Only the test flushes, so it decides which tables have a query's rows.
  const servers = sharedServers({
    version: version === '26.7' ? undefined : version,
    with: ['processors_profile_log'],
    flushMs: 600_000,
  });

  test('each slow query gets one log with its steps, and processors_profile_log is read for no other', async () => {
    const [server] = servers;
    await server.quietly(`CREATE TABLE orders ENGINE = MergeTree ORDER BY id
      AS SELECT number AS id, toString(number) AS email, toString(number % 7) AS shop FROM numbers(5000)`);
    const traceId = await traced(server, 'slow', SLOW);
    await server.flush();
    await server.sql('SELECT count() FROM numbers(10)', { params: { query_id: 'slow' } });
    await server.sql('INSERT INTO orders SELECT sleep(0.6), 1, 1', { params: { query_id: 'insert' } });
    await server.sql('SELECT sleep(0.6)', { user: 'bob', params: { query_id: 'excluded' } });
    await server.sql('SELECT sleep(0.6)', { params: { query_id: 'unprofiled', log_processors_profiles: 0 } });
    await flushSpans(server, [traceId]);

    const query_log = { slow_threshold: '590ms', exclude_users: ['bob'] };
    const { agent, receiver } = await scene(server.url, { query_log });
    await agent.once();
    const span = receiver.spans.find((each) => each.traceId === traceId)!;
    const [plan, ...others] = plansOf(receiver, 'slow').filter((log) => log.traceId === traceId);
    expect(others).toEqual([]);
    expect(plan).toMatchObject({ spanId: span.spanId, attributes: { 'clickhouse.plan.costliest_rows': 7 } });
    expect(plan.attributes['clickhouse.plan.costliest_step']).toBe('Expression');
    expect(plan.attributes['clickhouse.plan.costliest_elapsed_us']).toBeGreaterThanOrEqual(600_000);
    const depthOf = (step: RegExp) =>
      plan.body
        .split('\n')
        .find((line) => step.test(line))
        ?.search(/\S/);
    const depths = [
      /Expression.*: .* 7 rows, waits/,
      /Aggregating: .* 7 rows/,
      /Join.*: .* 1,000 rows/,
      /MergeTree/,
    ].map(depthOf);
    expect(depths, plan.body).toEqual(
      [...new Set(depths)].filter((depth) => depth !== undefined).sort((a, b) => a - b),
    );
    if (version !== '24.8') expect(plan.body).toContain('ReadFromMergeTree [default.orders]');
    expect(plansOf(receiver, 'insert')).toMatchObject([{ body: expect.stringMatching(/MergeTreeSink: .* 1 row,/) }]);
    expect([...plansOf(receiver, 'excluded'), ...plansOf(receiver, 'unprofiled')]).toEqual([]);
    expect(receiver.querySpan('unprofiled')).toBeDefined();
    expect(textsOf(receiver.logs)).not.toMatch(SECRET);
    const uids = receiver.logs.map(({ attributes }) => attributes['log.record.uid']);
    expect(new Set(uids).size).toBe(uids.length);
    expect(await agent.json('verify')).toMatchObject({ code: 0 });

    await server.emptyLogs();
    await server.sql('SELECT 1', { params: { query_id: 'fast' } });
    await server.flush();
    const quiet = await scene(server.url);
    await quiet.agent.once();
    await server.flush();
    expect(quiet.receiver.querySpan('fast')).toBeDefined();
    const reads = `SELECT countIf(has(tables, 'system.query_log')) > 0, countIf(has(tables, 'system.processors_profile_log'))
      FROM system.query_log WHERE user = '${READER.username}'`;
    expect(await server.quietly(reads)).toBe('1\t0');
  });

  test('a plan that is flushed after its query is sent then, and holds nothing meanwhile', async () => {
    const [server] = servers;
    await server.emptyLogs();
    await server.sql('SELECT sleep(0.6)', { params: { query_id: 'late' } });
    await server.flush();
    await server.quietly('CREATE TABLE unflushed ENGINE = Memory AS SELECT * FROM system.processors_profile_log');
    await server.quietly('TRUNCATE TABLE system.processors_profile_log');

    const { agent, receiver } = await scene(server.url, { query_log: { slow_threshold: '590ms' } });
    await agent.once();
    expect(receiver.ids('logs', 'late')).toEqual(['late']);
    expect(plansOf(receiver, 'late')).toEqual([]);
    await server.quietly('INSERT INTO system.processors_profile_log SELECT * FROM unflushed');
    await agent.once();
    expect(plansOf(receiver, 'late')).toMatchObject([{ spanId: receiver.querySpan('late').spanId }]);
    expect(receiver.ids('logs', 'late')).toEqual(['late']);
  });

  test("the server's spans form one tree under chtail's, with no second copy of a query", async () => {
    const [server] = servers;
    await server.emptyLogs();
    const remote = `remote('127.0.0.1:${server.options.tcpPort}', numbers(3))`;
    const traces = {
      remote: await traced(
        server,
        'remote',
        `SELECT sleep(0.05) FROM ${remote} WHERE number != 4711 AND 'hunter2' != '' SETTINGS prefer_localhost_replica = 0`,
      ),
      failed: await traced(server, 'failed', "SELECT sleep(0.05), throwIf(number = 2, 'hunter2') FROM numbers(3)"),
      excluded: await traced(server, 'excluded', 'SELECT sleep(0.05)', 'bob'),
    };
    await flushSpans(server, Object.values(traces));
    // As if the query were still running: its inner spans are in the table, and its own is not.
    const isOuter = `operation_name IN ('query', 'HTTPHandler') AND replaceAll(toString(trace_id), '-', '') = '${traces.failed}'`;
    await server.quietly(
      `CREATE TABLE running ENGINE = Memory AS SELECT * FROM system.opentelemetry_span_log WHERE ${isOuter}`,
    );
    await server.quietly(`ALTER TABLE system.opentelemetry_span_log DELETE WHERE ${isOuter}`, { mutations_sync: 1 });

    const source = { opentelemetry_span_log: { enabled: true }, query_log: { exclude_users: ['bob'] } };
    const { agent, receiver } = await scene(server.url, source);
    const inTrace = (traceId: string) => receiver.spans.filter((span) => span.traceId === traceId);
    const isChtails = ({ attributes }: ReceivedSpan) => 'clickhouse.query_type' in attributes;
    await agent.once();
    expect(inTrace(traces.failed)).toEqual([]);
    await server.quietly('INSERT INTO system.opentelemetry_span_log SELECT * FROM running');
    await agent.once();

    const spans = inTrace(traces.remote);
    const ids = new Set(spans.map(({ spanId }) => spanId));
    expect(ids.size).toBe(spans.length);
    expect(spans.filter(({ parentSpanId }) => !ids.has(parentSpanId))).toEqual([receiver.querySpan('remote')]);
    const shard = spans.findLast(
      (span) => isChtails(span) && span.name.startsWith('SELECT') && span !== receiver.querySpan('remote'),
    )!;
    for (const { spanId } of [receiver.querySpan('remote'), shard])
      expect(spans.some((span) => span.parentSpanId === spanId && !isChtails(span))).toBe(true);
    const forwarded = receiver.spans.filter((span) => !isChtails(span) && !('clickhouse.activity' in span.attributes));
    expect(
      forwarded.filter(({ name, startUs, endUs }) => /^query$|Handler$/.test(name) || endUs - startUs < 1000),
    ).toEqual([]);
    expect(inTrace(traces.failed).find(({ name }) => name === 'PipelineExecutor::execute()')).toMatchObject({
      parentSpanId: receiver.querySpan('failed').spanId,
      statusMessage: expect.stringContaining('FUNCTION_THROW_IF_VALUE_IS_NON_ZERO'),
    });
    expect(inTrace(traces.excluded)).toEqual([]);
    expect(textsOf(receiver.spans)).not.toMatch(SECRET);
    expect(await agent.json('verify')).toMatchObject({ code: 0 });

    // Without a span of chtail's, the server's own is the only one.
    const alone = await scene(server.url, { ...source, query_log: { enabled: false } });
    await alone.agent.once();
    const own = alone.receiver.spans.filter(({ traceId }) => traceId === traces.failed);
    const [request, query] = ['HTTPHandler', 'query'].map((name) => own.find((span) => span.name === name)!);
    expect(request.parentSpanId).toBe('cd'.repeat(8));
    expect(query).toMatchObject({
      parentSpanId: request.spanId,
      attributes: { 'db.statement': 'SELECT sleep(?), throwIf(number = ?, ?) FROM numbers(?)' },
    });
    expect(textsOf(alone.receiver.spans)).not.toMatch(SECRET);
  });
});

test('in a cluster of two versions, a shard has its own plan, and a node without the grant still sends its queries', async () => {
  const servers = await ownServers(
    ...FULL_VERSIONS.map((version) => ({ version, with: ['processors_profile_log'], users: WITHOUT_READER })),
  );
  await Promise.all(servers.map((server) => runSqlFiles(server, READER.password, 'reader', 'reader-cluster')));
  const [initiator, shard] = servers;
  await initiator.quietly('REVOKE SELECT ON system.processors_profile_log FROM chtail');
  const traceId = await traced(initiator, 'spread', 'SELECT sleep(0.6) FROM cluster(default, system.one)');
  await flushSpans(initiator, [traceId]);
  await eventually(async () => {
    await shard.flush();
    return shard.quietly("SELECT 1 FROM system.opentelemetry_span_log WHERE operation_name = 'TCPHandler'");
  }, 60_000);

  const { agent, receiver } = await scene(initiator.url, {
    cluster: 'default',
    query_log: { slow_threshold: '590ms' },
    opentelemetry_span_log: { enabled: true },
  });
  const { stderr } = await agent.once();
  expect(logged(stderr, /processors_profile_log/)).toEqual([expect.stringContaining('`chtail grants`')]);
  const spans = receiver.spans.filter((span) => span.traceId === traceId);
  const root = receiver.querySpan('spread');
  const shardSpan = spans.find((span) => 'clickhouse.query_type' in span.attributes && span !== root)!;
  expect(spans.filter((span) => !spans.some(({ spanId }) => spanId === span.parentSpanId))).toEqual([root]);
  expect(spans.some(({ parentSpanId }) => parentSpanId === shardSpan.spanId)).toBe(true);
  expect(
    receiver.logs
      .filter((log) => log.traceId === traceId)
      .map(({ event, spanId }) => [event, spanId])
      .sort(),
  ).toEqual([
    ['clickhouse.query', root.spanId],
    ['clickhouse.query_plan', shardSpan.spanId],
  ]);
  const [check, verify] = [await agent.exec('check'), await agent.exec('verify')];
  expect([check.code, verify.code], check.stdout + verify.stdout + verify.stderr).toEqual([0, 0]);
});
