import { expect, test } from 'vitest';
import { FULL_VERSIONS, READER } from '../support/clickhouse.js';
import { logged, ownServers, scene } from '../support/scene.js';
import { runSqlFiles, WITHOUT_READER } from '../support/sql-reader.js';
import { eventually, sleep } from '../support/wait.js';

const ADDED = ['query_views_log', 'asynchronous_insert_log', 'processors_profile_log'];
const BACKFILL_SECONDS = 2;

test.each(FULL_VERSIONS)(
  "on %s, an earlier release's login gets one notice, and a later grant sends no history",
  async (version) => {
    const [server] = await ownServers({ version, with: ADDED, users: WITHOUT_READER });
    await runSqlFiles(server, READER.password, 'reader');
    for (const table of ADDED) await server.quietly(`REVOKE SELECT ON system.${table} FROM chtail`);
    await server.quietly('CREATE TABLE orders (n UInt64) ENGINE = Null');
    await server.quietly('CREATE MATERIALIZED VIEW daily ENGINE = Memory AS SELECT n FROM orders');
    const insert = async (query_id: string) => {
      await server.sql('INSERT INTO orders VALUES (1)', { params: { query_id } });
      await server.flush();
    };
    const { agent, receiver } = await scene(server.url, { backfill: `${BACKFILL_SECONDS}s`, metrics: {} });
    const views = () =>
      receiver.spans
        .filter(({ name }) => name.startsWith('view '))
        .map(({ attributes }) => attributes['clickhouse.query_id']);
    const mentions = new RegExp(ADDED.join('|'));

    const running = agent.start('run');
    await eventually(() => logged(running.stderr, /found ClickHouse/).length > 0);
    await insert('before');
    const historyAt = Date.now() + (BACKFILL_SECONDS + 2) * 1000;
    await eventually(() => receiver.querySpan('before'));
    const [check, verify] = [await agent.exec('check'), await agent.exec('verify')];
    expect([check.code, verify.code], check.stdout + verify.stdout + verify.stderr).toEqual([0, 0]);
    expect(check.stdout.split('\n').filter((line) => mentions.test(line))).toHaveLength(1);
    expect(logged(running.stderr, mentions)).toEqual([
      expect.stringMatching(/query_views_log .*asynchronous_insert_log .*processors_profile_log .*`chtail grants`/),
    ]);

    await sleep(Math.max(0, historyAt - Date.now()));
    await runSqlFiles(server, READER.password, 'reader');
    let count = 0;
    await eventually(async () => (await insert(`after${count++}`), await sleep(300), views().length > 0));
    await running.stop();
    expect(views()).not.toContain('before');
    expect(logged(running.stderr, mentions)).toHaveLength(1);
  },
);

test('`verify` passes before the agent has run with a new table', async () => {
  const [server] = await ownServers({ with: ADDED });
  const { agent } = await scene(server.url, { query_views_log: { enabled: false } });
  await agent.once();
  agent.config.sources[0].query_views_log.enabled = true;
  expect(await agent.json('verify')).toMatchObject({
    code: 0,
    skipped: [expect.stringMatching(/query_views_log .*has not run with this table yet/)],
  });
});
