import { expect, test } from 'vitest';
import { userOf } from '../deploy/support/sql-users.js';
import { FULL_VERSIONS, NEWEST, READER, type ClickHouse } from '../support/clickhouse.js';
import { ownServers, scene } from '../support/scene.js';
import { runSqlFiles, WITHOUT_READER } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

const errorsOf = (servers: ClickHouse[]) =>
  Promise.all(
    servers.map((server) => server.rows('SELECT name, value, last_error_message FROM system.errors ORDER BY name')),
  );

async function failedQueries(servers: ClickHouse[]): Promise<string[]> {
  const failed = servers.map(async (server) => {
    await server.flush();
    return server.rows("SELECT exception FROM system.query_log WHERE exception_code != 0 AND user != 'alice'");
  });
  return (await Promise.all(failed)).flat();
}

test.each([...FULL_VERSIONS, '26.7', NEWEST] as const)(
  'on %s, no command raises an error on a healthy server that lacks the optional tables',
  async (version) => {
    const isFull = FULL_VERSIONS.some((full) => full === version);
    const options = {
      version: version === '26.7' ? undefined : version,
      flushMs: 300,
      without: ['predicate_statistics_log', 'opentelemetry_span_log'],
      users: isFull ? WITHOUT_READER : { [READER.username]: userOf(READER.password, 'reader', 'reader-cluster') },
    };
    // Before 25.6, a replica that lacks a table which another has cannot be spared an error.
    const servers = await ownServers({ ...options, ...(version !== '24.8' && { with: ['query_views_log'] }) }, options);
    for (const server of servers) {
      if (isFull) await runSqlFiles(server, READER.password, 'reader', 'reader-cluster');
      await server.sql('CREATE TABLE orders ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n');
      await server.sql('CREATE MATERIALIZED VIEW copy ENGINE = Memory AS SELECT n FROM orders');
      await server.sql('INSERT INTO orders VALUES (2)');
      // The masking of its message takes statements of its own.
      await server.sql('SELECT nothing', { user: 'alice' }).catch(() => {});
      await server.flush();
    }
    const before = await errorsOf(servers);

    const useAll = async (source: object, nodes: number) => {
      const everything = { metrics: { interval: '300ms', include: 'CPU' }, asynchronous_loader: {} };
      const { agent, receiver } = await scene(servers[0].url, { ...everything, ...source });
      await agent.once();
      for (const command of ['check', 'verify', 'grants']) expect((await agent.exec(command)).code, command).toBe(0);
      const points = receiver.points.length;
      // It is left running, because a stop drops the reads that are under way.
      agent.start('run');
      const query_id = `later${nodes}`;
      for (const server of servers.slice(0, nodes)) await server.sql('SELECT 1', { params: { query_id } });
      await eventually(() => receiver.ids('logs', query_id).length === nodes && receiver.points.length > points);
    };
    await Promise.all([useAll({}, 1), useAll({ cluster: 'default' }, 2)]);
    expect(await failedQueries(servers)).toEqual([]);
    expect(await errorsOf(servers)).toEqual(before);
  },
);

test('`check` tells a table that is absent from one that is not granted, by the grants where it can', async () => {
  const [server] = await ownServers({ version: '25.8', without: ['part_log'], with: ['query_views_log'] });
  const check = async (username: string, ...statements: string[]) => {
    for (const statement of [`CREATE USER ${username}`, ...statements]) await server.quietly(statement);
    const { agent } = await scene(server.url, { username, password: '' });
    return (await agent.exec('check')).stdout;
  };

  const seeing = await check(
    'seeing',
    'GRANT SHOW TABLES ON *.* TO seeing',
    'GRANT SELECT ON system.query_log TO seeing',
  );
  expect(seeing).toContain('FAIL  system.text_log is not granted');
  expect(seeing).toContain('WARN  system.part_log does not exist');
  expect(seeing).toContain("seen: this user's profile only");
  const withRole = await check(
    'member',
    'CREATE ROLE logs',
    'GRANT SELECT ON system.* TO logs',
    'GRANT logs TO member',
  );
  expect(withRole).toContain('seen: all profiles');
  // Only this one had to be tried, because a role's grants are not shown.
  expect(await failedQueries([server])).toEqual([{ exception: expect.stringContaining('system.part_log') }]);

  const blind = await check(
    'blind',
    'GRANT SELECT ON system.* TO blind',
    'REVOKE SELECT ON system.text_log FROM blind',
    'REVOKE SELECT ON system.query_views_log FROM blind',
  );
  expect(blind).toContain('FAIL  system.text_log is not granted');
  expect(blind).toContain('system.query_views_log is not on this server, or is not granted');
  expect(blind).toContain('GRANT SELECT ON system.query_views_log TO blind;');
});
