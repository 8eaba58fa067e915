import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { FULL_VERSIONS } from '../support/clickhouse.js';
import { ownServers, scene } from '../support/scene.js';
import { eventually, freePort } from '../support/wait.js';

test.each(FULL_VERSIONS)(
  "on %s, an error from another node keeps its sentence, by that node's text_log",
  async (version) => {
    const servers = await ownServers({ version }, { version });
    for (const [i, server] of servers.entries())
      await server.quietly(`CREATE TABLE t ENGINE = Memory AS SELECT '${['[1]', 'secret'][i]}' AS s`);
    const sql = 'SELECT CAST(s AS Array(UInt8)) FROM cluster(default, default.t)';
    await servers[0].sql(sql, { params: { query_id: 'remote' } }).catch(() => {});
    await Promise.all(servers.map((server) => server.flush()));
    const { agent, receiver } = await scene(servers[0].url, { cluster: 'default' });
    await agent.once();
    expect(receiver.querySpan('remote').statusMessage).toContain(
      `Received from 127.0.0.1:${servers[1].options.tcpPort}. DB::Exception: Array does not start with '[' character`,
    );
  },
);

const CALLER = { traceId: 'ab'.repeat(16), spanId: 'cd'.repeat(8) };

test.each(FULL_VERSIONS)(
  'on %s, per-host queries and mutations lead to their statement, and the start ends with the start',
  async (version) => {
    const [server] = await ownServers({ version, interserverPort: await freePort() });
    const run = (id: string, user: string, sql: string) => server.sql(sql, { user, params: { query_id: id } });
    await run(
      'create',
      'alice',
      `CREATE TABLE t ON CLUSTER default (id UInt64, n UInt64) ENGINE = ReplicatedMergeTree('/t', 'r') PARTITION BY id ORDER BY id
     /*traceparent='00-${CALLER.traceId}-${CALLER.spanId}-01'*/`,
    );
    await server.quietly('INSERT INTO t VALUES (1, 1), (2, 2)');
    const mutated = () =>
      eventually(async () => !(await server.quietly('SELECT 1 FROM system.mutations WHERE NOT is_done')));
    await run('spread', 'alice', 'ALTER TABLE t ON CLUSTER default UPDATE n = 3 WHERE 1');
    await mutated();
    await run('add', 'alice', 'ALTER TABLE t ADD COLUMN s String');
    await run('local', 'bob', 'DELETE FROM t WHERE n = 4');
    await run('hidden', 'bob', 'ALTER TABLE t ON CLUSTER default ADD COLUMN salary UInt8');
    await server.flush();
    const startedByUs = Date.now() * 1000;
    await sleep(1000);
    await server.quietly('CREATE DATABASE later');

    const { agent, receiver } = await scene(server.url, { asynchronous_loader: {} });
    await agent.once();
    const perHost = (id: string) =>
      receiver.spans.filter(
        ({ attributes }) =>
          attributes['clickhouse.initial_query_id'] === id && attributes['clickhouse.query_id'] !== id,
      );
    expect(receiver.querySpan('create').traceId).toBe(CALLER.traceId);
    for (const id of ['create', 'spread']) {
      const { traceId, spanId } = receiver.querySpan(id);
      expect(perHost(id)).toMatchObject([
        { traceId, parentSpanId: spanId, attributes: { 'clickhouse.user': 'alice' } },
      ]);
    }
    const mutations = receiver.spans
      .filter(({ name }) => name === 'mutation default.t')
      .sort((a, b) => a.endUs - b.endUs);
    const by = (id: string, user: string) => {
      const { traceId, spanId } = receiver.querySpan(id);
      return { links: [{ traceId, spanId }], attributes: { 'clickhouse.user': user } };
    };
    expect(mutations).toMatchObject([
      by('spread', 'alice'),
      by('spread', 'alice'),
      by('local', 'bob'),
      by('local', 'bob'),
    ]);

    const start = receiver.spans.find(({ name }) => name === 'server start')!;
    expect(start.endUs).toBeLessThan(startedByUs);
    expect(receiver.spans.filter(({ name }) => name.endsWith('database later'))).toEqual([]);

    const filtered = await scene(server.url, { query_log: { exclude_users: ['bob'] } });
    await filtered.agent.once();
    expect(filtered.receiver.querySpan('spread')).toBeDefined();
    expect(JSON.stringify([filtered.receiver.spans, filtered.receiver.logs])).not.toMatch(/salary|bob/);
  },
);
