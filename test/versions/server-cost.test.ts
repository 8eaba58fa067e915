import { describe, expect, onTestFinished, test } from 'vitest';
import { otlpTo } from '../support/agent.js';
import { FULL_VERSIONS, READER } from '../support/clickhouse.js';
import { samplesOf, watch } from '../support/observe.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { relay } from '../support/proxy.js';
import { emptyLogs, newReceiver, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const TRACE = 'a'.repeat(32);

async function withDestinations(count: number, ...args: Parameters<typeof scene>) {
  const { agent, receiver } = await scene(...args);
  const others = await Promise.all(Array.from({ length: count - 1 }, () => newReceiver()));
  agent.config.destinations.push(...others.map(({ url }, i) => otlpTo(url, { name: `other-${i}` })));
  return { agent, receivers: [receiver, ...others] };
}

describe.each(FULL_VERSIONS)('ClickHouse %s', (version) => {
  const servers = sharedServers(...[0, 1, 2].map(() => ({ version, flushMs: 300, ...WITHOUT_OWN_LINES })));

  test('one count, one read and one lookup of callers serve three replicas, two tables and three destinations', async () => {
    for (const server of servers) await server.quietly('CREATE TABLE t (id UInt64) ENGINE = MergeTree ORDER BY id');
    await emptyLogs(...servers);
    for (const [i, server] of servers.entries()) {
      const headers = { traceparent: `00-${TRACE}-${'b'.repeat(16)}-01` };
      await server.sql('INSERT INTO t VALUES (1)', { user: 'alice', headers, params: { query_id: `q-${i}` } });
      await eventually(async () => {
        await server.flush();
        return server.quietly("SELECT 1 FROM system.opentelemetry_span_log WHERE operation_name LIKE '%Handler'");
      });
    }
    const proxy = await relay(servers[0].url);
    const { agent, receivers } = await withDestinations(3, proxy.url, { cluster: 'default' });
    await agent.once();

    for (const receiver of receivers) {
      const traced = receiver.spans.filter(({ traceId }) => traceId === TRACE).map(({ name }) => name);
      expect(traced.sort()).toEqual([...Array(3).fill('INSERT default.t'), ...Array(3).fill('new part default.t')]);
    }
    const statementsWith = (text: string) => proxy.statements.filter((sql) => sql.includes(text)).length;
    expect(['r_stamps', 'r_ownTraceId', 'r_handler'].map(statementsWith)).toEqual([1, 1, 1]);
  });

  test('a backlog is read once for the destinations that keep pace, and one that stalls catches up alone', async () => {
    const [server] = servers;
    await emptyLogs(server);
    const set = { query: "concat('SELECT ', repeat('a', 3000))" };
    const ids = await plantQueries(server, 'q-', { at: `${secondsAgo(30)} + number * 1000`, rows: 4000, set });
    const proxy = await relay(server.url);
    const { agent, receivers } = await withDestinations(3, proxy.url, { query_log: { logs: 'none' } });
    const [slow, ...quick] = receivers;
    slow.answer = () => eventually(() => quick.every(({ spans }) => spans.length >= 4000)).then(() => undefined);
    await agent.once();

    for (const receiver of receivers) expect(receiver.ids('spans', 'q-')).toEqual(ids);
    expect(proxy.statements.filter((sql) => sql.includes('r_spanId'))).toHaveLength(2);
    expect(await agent.json('verify')).toMatchObject({ code: 0 });
  });

  test("chtail's own cost is what the server has logged for it", async () => {
    const [server] = servers;
    await emptyLogs(server);
    const { agent } = await scene(server.url);
    const served = await watch(agent);
    onTestFinished(async () => void (await served.running.stop()));
    const [statements, cpu] = await eventually(async () => {
      const samples = samplesOf((await served.get('/metrics')).text);
      const valueOf = (name: string) => samples.find((each) => each.name === `chtail_server_${name}_total`)?.value ?? 0;
      return valueOf('statements') > 10 && [valueOf('statements'), valueOf('cpu_seconds')];
    });
    expect(JSON.parse((await served.get('/api/status')).text).own_cores).toEqual([expect.any(Number)]);

    // The agent adds up whole seconds in a row, so some such run of seconds has exactly its figures.
    const seconds =
      await server.rows(`SELECT count() AS n, sum(ProfileEvents['OSCPUVirtualTimeMicroseconds']) / 1e6 AS cpu
      FROM system.query_log WHERE user = '${READER.username}' AND type != 'QueryStart' GROUP BY event_time ORDER BY event_time`);
    const runs = seconds.flatMap((_, from) => seconds.slice(from).map((_, i) => seconds.slice(from, from + i + 1)));
    const totalsOf = (run: typeof seconds) => ['n', 'cpu'].map((key) => run.reduce((sum, row) => sum + row[key], 0));
    expect(runs.map(totalsOf)).toContainEqual([statements, expect.closeTo(cpu, 1)]);
  });
});
