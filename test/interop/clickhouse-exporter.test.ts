import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Chtail, otlpTo, sourceOf } from '../support/agent.js';
import { ClickHouse } from '../support/clickhouse.js';
import { Collector } from '../support/collector.js';
import { everySignal, range, traceIdOf } from '../support/sample-batches.js';
import { newAgent, ownServers } from '../support/scene.js';
import { deliver, openDestination } from './destinations.js';
import { runWorkload } from './workload.js';

const TABLES = ['otel_traces', 'otel_logs', 'otel_metrics_gauge', 'otel_metrics_sum', 'otel_metrics_histogram'];

let server: ClickHouse;
beforeAll(async () => {
  server = await ClickHouse.start();
});
afterAll(() => server.stop());

/** A Collector whose ClickHouse exporter has created its tables, and stores each request before it answers. */
async function exporterInto(database: string, settings: object = {}): Promise<Collector> {
  const endpoint = `tcp://127.0.0.1:${server.options.tcpPort}`;
  const clickhouse = { endpoint, database, async_insert: false, sending_queue: { enabled: false }, ...settings };
  const collector = await Collector.start({ exporters: { clickhouse } });
  onTestFinished(() => collector.stop());
  return collector;
}

/** Compares two databases in every column that the exporter fills, as the types of its tables in `reference`. */
async function expectEqualTables(database: string, reference: string): Promise<void> {
  for (const table of TABLES) {
    const columns = await server.rows(`SELECT name, type FROM system.columns
      WHERE database = '${reference}' AND table = '${table}' AND default_kind = ''`);
    const fields = columns.map(({ name, type }) => `CAST(\`${name}\` AS ${type}) AS \`as ${name}\``);
    const read = async (from: string) => {
      const text = await server.quietly(`SELECT ${fields.join(', ')} FROM ${from}.${table} FORMAT JSONEachRow`);
      return text.split('\n').filter(Boolean).sort();
    };
    const expected = await read(reference);
    expect(expected.length, table).toBeGreaterThan(0);
    expect(await read(database), table).toEqual(expected);
  }
}

describe('records sent directly equal those that the exporter stores', () => {
  const batches = everySignal(range(0, 200));
  const sendThrough = async (collector: Collector) =>
    deliver(await openDestination({ type: 'otlp', endpoint: collector.endpoint() }), batches);
  const sendDirectly = async (database: string) =>
    deliver(await openDestination({ type: 'clickhouse', url: server.url, database }), batches);

  test.each([
    { variant: 'maps', json: false },
    { variant: 'json', json: true },
  ])("in the exporter's tables with $variant", async ({ variant, json }) => {
    await sendThrough(await exporterInto(`exported_${variant}`, { json }));
    await exporterInto(`direct_${variant}`, { json });
    await sendDirectly(`direct_${variant}`);
    await expectEqualTables(`direct_${variant}`, `exported_${variant}`);

    // What the exporter stored is recognised, so moving from one route to the other repeats nothing.
    await sendDirectly(`exported_${variant}`);
    await expectEqualTables(`direct_${variant}`, `exported_${variant}`);
    const trace = await server.rows(`SELECT * FROM direct_${variant}.trace_view(trace_id = '${traceIdOf(0)}')`);
    expect(trace).toHaveLength(2);
  });

  test("in chtail's tables", async () => {
    await deliver(await openDestination({ type: 'clickhouse', url: server.url, database: 'lent' }), everySignal([]));
    await sendThrough(await exporterInto('lent'));
    await sendDirectly('own');
    await expectEqualTables('own', 'lent');

    const times = (database: string) => server.rows(`SELECT * FROM ${database}.otel_traces_trace_id_ts ORDER BY ALL`);
    expect(await times('own')).toEqual(await times('lent'));
  });
});

test("the agent stores a server's real rows alike by both routes", async () => {
  const source = await ClickHouse.start();
  onTestFinished(() => source.stop());
  await runWorkload(source, 200);
  const collector = await exporterInto('agent_exported');
  const chtail = new Chtail({
    // Each destination closes a minute of top queries by its own clock reading.
    sources: [sourceOf(source.url, { metrics: { top_queries: 0 } })],
    destinations: [
      otlpTo(collector.endpoint()),
      { name: 'direct', type: 'clickhouse', url: server.url, database: 'agent_direct' },
    ],
  });
  onTestFinished(() => chtail.dispose());

  await chtail.once();

  const users = "SpanAttributes['clickhouse.user'] IN ('alice', 'bob') AND SpanKind = 'Server'";
  expect(await server.quietly(`SELECT count() FROM agent_direct.otel_traces WHERE ${users}`)).toBe('200');
  await expectEqualTables('agent_direct', 'agent_exported');
});

test.each([
  { database: 'looped', exclusions: { exclude_databases: ['looped'] } },
  { database: 'default', exclusions: { exclude_users: ['collector'], exclude_query_kinds: ['AsyncInsertFlush'] } },
])(
  "an exporter into the tailed server's $database feeds itself, until what `check` names is excluded",
  async ({ database, exclusions }) => {
    const [tailed] = await ownServers({ version: '25.8', users: { collector: {} } });
    const endpoint = `tcp://127.0.0.1:${tailed.options.tcpPort}`;
    const collector = await exporterInto(database, { endpoint, username: 'collector', async_insert: true });
    const chtail = newAgent({
      sources: [sourceOf(tailed.url, { metrics: { enabled: false } })],
      destinations: [otlpTo(collector.endpoint())],
    });
    const spansOfExports = async () => {
      await tailed.flush();
      await chtail.once();
      return tailed.quietly(
        `SELECT count() FROM ${database}.otel_traces WHERE match(SpanName, '(INSERT|new part).*otel_')`,
      );
    };
    expect(await spansOfExports()).toBe('0');
    const looped = await spansOfExports();
    expect(Number(looped)).toBeGreaterThan(0);

    const { query_log } = Object.assign(chtail.config.sources[0], { query_log: {} });
    for (const [key, [value]] of Object.entries(exclusions)) {
      expect((await chtail.exec('check')).stdout).toContain(`add ${value} to query_log.${key}`);
      query_log[key] = [value];
    }
    expect((await chtail.exec('check')).stdout).not.toContain('stores telemetry');
    expect(await spansOfExports()).toBe(looped);
  },
);
