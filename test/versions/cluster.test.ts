import { describe, expect, onTestFinished, test } from 'vitest';
import { ClickHouse, FULL_VERSIONS, READER } from '../support/clickhouse.js';
import { loggedIds, startLoad } from '../support/load.js';
import { balancer, relay } from '../support/proxy.js';
import { logged, ownServers, scene } from '../support/scene.js';
import { runQueries, runSqlFiles, WITHOUT_READER } from '../support/sql-reader.js';
import { eventually, freePort, sleep } from '../support/wait.js';

async function clusterOf(...nodes: object[]): Promise<ClickHouse[]> {
  const servers = await ownServers(
    ...nodes.map((node, i) => ({ hostName: `ch${i}`, flushMs: 300, users: WITHOUT_READER, ...node })),
  );
  await Promise.all(servers.map((server) => runSqlFiles(server, READER.password, 'reader', 'reader-cluster')));
  return servers;
}

test(
  'a rolling upgrade from 24.8 to 25.8 under a running agent loses and repeats nothing',
  { timeout: 400_000 },
  async () => {
    const nodes = await clusterOf({ version: '24.8' }, { version: '24.8' });
    // One agent asks the node that is upgraded first, and the other the node that is upgraded last.
    const scenes = await Promise.all(
      nodes.map(({ url }) => scene(url, { cluster: 'default', poll_interval: '1s', metrics: { interval: '3s' } })),
    );
    const runs = scenes.map(({ agent }) => agent.start('run'));
    const load = startLoad(nodes, 'load-', { clients: 2, pauseMs: 100 });
    onTestFinished(async () => void (await load.stop()));
    const bothFlow = async (prefix: string) => {
      for (const [i, node] of nodes.entries()) await runQueries(node, `${prefix}${i}-`, 1);
      await eventually(() => scenes.every(({ receiver }) => receiver.ids('spans', prefix).length === 2), 120_000);
    };
    await bothFlow('before');
    for (const [i, node] of nodes.entries()) {
      await node.restart({ version: '25.8' });
      await bothFlow(`upgraded${i}`);
      expect(await node.quietly('EXISTS system.query_log_0')).toBe('1');
      for (const { agent } of scenes) expect(await agent.json('verify')).toMatchObject({ code: 0, errors: [] });
    }
    await load.stop();
    const expected = await loggedIds(nodes, 'load-');
    for (const [i, { agent, receiver }] of scenes.entries()) {
      expect(logged((await runs[i].stop()).stderr, /no longer has|no longer writes|no readable row.*alice/)).toEqual(
        [],
      );
      await agent.once();
      expect([receiver.ids('spans', 'load-'), receiver.ids('logs', 'load-')]).toEqual([expected, expected]);
      expect(receiver.ids('spans', 'chtail-')).toEqual([]);
    }
  },
);

describe.each(FULL_VERSIONS)('ClickHouse %s', (version) => {
  test('replicas with different tables are read from either side by a read-only user, and a dead one is missed', async () => {
    const nodes = await clusterOf({ version }, { version, without: ['opentelemetry_span_log', 'part_log'] });
    const traceId = 'ab'.repeat(16);
    const headers = { traceparent: `00-${traceId}-${'cd'.repeat(8)}-01` };
    await nodes[0].sql('CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n', {
      headers,
      params: { query_id: 'traced' },
    });
    const ids = [...(await runQueries(nodes[0], 'q-a', 3)), ...(await runQueries(nodes[1], 'q-b', 3))];
    for (const { url } of nodes) {
      const { agent, receiver } = await scene(url, { cluster: '{cluster}', metrics: {} });
      expect((await agent.exec('check')).stdout).toContain('0 failed');
      expect((await agent.once()).stderr).not.toContain('"error"');
      expect(receiver.ids('spans', 'q-')).toEqual(ids);
      expect(
        receiver.spans
          .filter((span) => span.traceId === traceId)
          .map(({ name }) => name)
          .sort(),
      ).toEqual([expect.stringMatching(/^CREATE/), 'new part default.t']);
      expect(await agent.json('verify')).toMatchObject({ code: 0, errors: [] });
    }

    await nodes[1].halt();
    const { agent } = await scene(nodes[0].url, { cluster: '{cluster}' });
    for (const command of [['check'], ['run', '--once'], ['verify']]) {
      const { code, stdout, stderr } = await agent.exec(...command);
      expect([code, stdout + stderr], command[0]).toEqual([
        1,
        expect.stringContaining("only 1 of the cluster's 2 replicas"),
      ]);
    }
  });

  test('a Distributed query_log gives each row once, soon, and to the host that wrote it', async () => {
    const nodes = await clusterOf({ version }, { version });
    for (const node of nodes) {
      await node.quietly('CREATE TABLE system.all_queries AS system.query_log');
      await node.quietly('GRANT SELECT ON system.all_queries TO chtail');
      await node.quietly('DROP TABLE system.query_log SYNC');
    }
    const engine = "<engine>ENGINE = Distributed('default', 'system', 'all_queries', rand())</engine>";
    await Promise.all(nodes.map((node) => node.restart({ tableXml: { query_log: engine } })));
    await Promise.all(nodes.map((node) => node.flush()));
    const { agent, receiver } = await scene(nodes[0].url, {
      cluster: 'default',
      poll_interval: '1s',
      late_window: '1h',
    });
    const running = agent.start('run');
    await eventually(() => running.stderr.includes('found ClickHouse'));
    await sleep(1500);
    const ids = [...(await runQueries(nodes[0], 'q-ch0-', 20)), ...(await runQueries(nodes[1], 'q-ch1-', 20))];
    // The server starts no background sender for a log table, so rows for the other shard wait on disk until told.
    for (const node of nodes) await node.quietly('SYSTEM FLUSH DISTRIBUTED system.query_log');
    await eventually(() => receiver.ids('spans', 'q-').length >= 40);
    await running.stop();
    expect(receiver.ids('spans', 'q-')).toEqual(ids);
    for (const id of ids) expect(receiver.querySpan(id).resource['host.name']).toBe(id.split('-')[1]);
    const verdict = await agent.json('verify');
    expect(verdict).toMatchObject({ code: 0, errors: [] });
    expect(verdict.warnings.join()).not.toContain('shards show rows');

    const alone = await scene(nodes[0].url);
    expect((await alone.agent.once()).stderr).toContain('its rows from ch1 are not read by this source');
    expect(alone.receiver.ids('spans', 'q-')).toEqual(ids.slice(0, 20));

    await nodes[1].halt();
    expect((await alone.agent.exec('check')).stdout).toContain('only 1 of its 2 shards show rows');
  });

  test('of a replicated query_log, a node is read for its own rows only', async () => {
    const engine =
      "<engine>ENGINE = ReplicatedMergeTree('/query_log', 'mine') ORDER BY (event_date, event_time)</engine>";
    const [server] = await ownServers({
      version,
      hostName: 'ch0',
      interserverPort: await freePort(),
      tableXml: { query_log: engine },
    });
    const ids = await runQueries(server, 'q-', 3);
    // The test's Keeper lives inside one server, so the other replica is a second table there.
    await server.quietly(
      "CREATE TABLE theirs AS system.query_log ENGINE = ReplicatedMergeTree('/query_log', 'theirs') ORDER BY (event_date, event_time)",
    );
    await server.quietly(
      "INSERT INTO theirs SELECT * REPLACE ('ch1' AS hostname, 'q-theirs' AS query_id) FROM system.query_log WHERE query_id = 'q-0'",
    );
    await server.quietly('SYSTEM SYNC REPLICA system.query_log');
    const { agent, receiver } = await scene(server.url);
    await agent.once();
    expect(receiver.ids('spans', 'q-')).toEqual(ids);
    expect(await agent.json('verify')).toMatchObject({
      code: 0,
      warnings: [expect.stringContaining('rows from ch1 are not read')],
    });
  });

  test('two servers with one host name and port are named as such, and read in full once they differ', async () => {
    const [tcpPort, httpPort] = [await freePort(), await freePort()];
    const clusterAddresses = ['127.0.0.2', '127.0.0.3'];
    const shared = { version, hostName: 'ch1', tcpPort, httpPort, clusterPorts: [tcpPort, tcpPort], clusterAddresses };
    const twins = await Promise.all(clusterAddresses.map((address) => ClickHouse.start({ ...shared, address })));
    onTestFinished(async () => void (await Promise.all(twins.map((twin) => twin.stop()))));
    const ids = [...(await runQueries(twins[0], 'q-east', 5)), ...(await runQueries(twins[1], 'q-west', 5))];
    const relays = await Promise.all(twins.map(({ url }) => relay(url)));
    const scenes = [
      await scene(twins[0].url, { cluster: 'default' }),
      await scene(await balancer(relays.map(({ url }) => Number(new URL(url).port)))),
    ];
    const fails = async ({ agent }: (typeof scenes)[number]) => {
      for (const command of [['check'], ['run', '--once'], ['verify']]) {
        const { code, stdout, stderr } = await agent.exec(...command);
        expect([code, stdout + stderr], command[0]).toEqual([
          1,
          expect.stringContaining(`two servers answer as node ch1:${tcpPort}`),
        ]);
      }
    };
    await Promise.all(scenes.map(fails));

    await twins[1].restart({ hostName: 'ch2' });
    for (const { agent, receiver } of scenes) {
      await agent.once();
      expect(receiver.ids('spans', 'q-')).toEqual(ids);
    }
  });
});
