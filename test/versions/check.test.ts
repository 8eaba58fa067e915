import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { userOf } from '../deploy/support/sql-users.js';
import { FULL_VERSIONS, NEWEST, READER, type ClickHouse } from '../support/clickhouse.js';
import { relay } from '../support/proxy.js';
import { ownServers, scene } from '../support/scene.js';
import { runSqlFiles, WITHOUT_READER } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

/** No query of these tests causes the first, so system.events does not list it. */
const EVENTS = ['DelayedInserts', 'SelectedRows', 'SelectedRow', 'osreadbytes', 'Qwertzuiop'];
const asReader = { user: READER.username, password: READER.password };

const hasRunFor = (server: ClickHouse, seconds: number, table: string) =>
  eventually(() => server.quietly(`SELECT 1 FROM system.${table} WHERE event_time >= now() - uptime() + ${seconds}`));

test.each([...FULL_VERSIONS, NEWEST] as const)(
  'on %s, `check` names the events that the server does not know, and extra ones are sent with the defaults',
  async (version) => {
    const users = version === NEWEST ? { [READER.username]: userOf(READER.password, 'reader') } : WITHOUT_READER;
    const [server] = await ownServers({ version, users, with: ['metric_log'] });
    if (version !== NEWEST) await runSqlFiles(server, READER.password, 'reader');
    await server.sql('CREATE TABLE orders ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n');
    await server.sql('SELECT n FROM orders', { params: { query_id: 'read' } });
    await hasRunFor(server, 4, 'metric_log');
    await server.flush();
    expect(await server.sql("SELECT count() FROM system.events WHERE event = 'DelayedInserts'", asReader)).toBe('0');

    const { agent, receiver } = await scene(server.url, { query_log: { extra_profile_events: EVENTS } });
    const { code, stdout } = await agent.exec('check');
    expect(code).toBe(0);
    const warnings = stdout.matchAll(/WARN +query_log\.(\w+) has (\w+), which is no event .*\n +(.{26})/g);
    expect([...warnings].map((match) => match.slice(1))).toEqual([
      ['extra_profile_events', 'SelectedRow', 'Did you mean SelectedRows?'],
      ['extra_profile_events', 'osreadbytes', expect.stringContaining('Did you mean OSReadBytes?')],
      ['extra_profile_events', 'Qwertzuiop', expect.stringContaining('Remove it')],
    ]);
    expect(stdout).toContain('0 failed, 3 warnings');
    await agent.once();
    expect(receiver.querySpan('read').attributes).toMatchObject({
      'clickhouse.profile_event.SelectedParts': 1,
      'clickhouse.profile_event.SelectedRows': 1,
    });
  },
);

test.each(FULL_VERSIONS)(
  'on %s, a setting that the server refuses leaves a read-only user with its grants',
  async (version) => {
    const [server] = await ownServers({ version, users: WITHOUT_READER });
    const sql = readFileSync('deploy/sql/reader.sql', 'utf8').replace(
      'max_estimated_execution_time',
      'not_on_this_version',
    );
    await expect(server.client(`--param_password=${READER.password}`, '--query', sql)).rejects.toThrow(
      'UNKNOWN_SETTING',
    );
    expect(await server.sql("SELECT getSetting('readonly'), count() >= 0 FROM system.query_log", asReader)).toBe(
      '1\t1',
    );

    const granted = await server.quietly('SHOW GRANTS FOR chtail');
    await runSqlFiles(server, READER.password, 'reader');
    expect(await server.quietly('SHOW GRANTS FOR chtail')).toBe(granted);
    expect(await server.sql("SELECT getSetting('max_threads')", asReader)).toBe('2');
  },
);

test('a metric_log that an older version left behind is no list of events', async () => {
  const [server] = await ownServers({ version: '24.8', with: ['metric_log'] });
  await hasRunFor(server, 0, 'metric_log');
  await server.restart({ version: '25.8', with: [] });
  const left = await server.rows("SELECT name FROM system.columns WHERE table = 'metric_log'");
  const events = await server.rows('SELECT event FROM system.events SETTINGS system_events_show_zero_values = 1');
  const added = events.find(({ event }) => !left.some(({ name }) => name === `ProfileEvent_${event}`)).event;
  expect(left.length).toBeGreaterThan(500);
  const { agent } = await scene(server.url, { query_log: { profile_events: [added] } });
  const { stdout } = await agent.exec('check');
  expect(stdout).toContain('system.query_log: ');
  expect(stdout).not.toContain(added);
});

test("`check` points out a filter's name that is close to one in use", async () => {
  const [server] = await ownServers({});
  await server.sql('CREATE DATABASE payroll', { user: 'alice' });
  await server.sql('SELECT nothing', { user: 'bob' }).catch(() => {});
  await server.flush();
  const { agent } = await scene(server.url, {
    query_log: {
      exclude_users: ['Alice', 'bob', 'nightly'],
      exclude_databases: ['payrol'],
      exclude_query_kinds: ['selects', 'CREATE'],
    },
    text_log: { exclude_loggers: ['ExecuteQuery'] },
  });
  const { code, stdout } = await agent.exec('check');
  expect(code).toBe(0);
  expect([...stdout.matchAll(/note +(\S+) has (\w+), .* leave out (\w+)/g)].map((match) => match.slice(1))).toEqual([
    ['query_log.exclude_users', 'Alice', 'alice'],
    ['query_log.exclude_databases', 'payrol', 'payroll'],
    ['query_log.exclude_query_kinds', 'selects', 'select'],
    ['text_log.exclude_loggers', 'ExecuteQuery', 'executeQuery'],
  ]);
});

test('`check`, `grants` and `run` say that a server before 24.8 is not supported', async () => {
  const [server] = await ownServers({});
  const version = await server.quietly('SELECT version()');
  const older = await relay(server.url);
  older.tamper = (_, answer, response) => Boolean(response.end(answer.toString().replaceAll(version, '24.3.18.7')));
  const { agent } = await scene(older.url);
  const notice = 'ClickHouse 24.3.18.7 is not supported: chtail needs 24.8 or later.';
  const { stdout } = await agent.exec('check');
  expect(stdout).toContain(notice);
  expect(stdout).toContain('0 failed, 1 warning');
  expect((await agent.exec('grants')).stderr).toContain(notice);
  expect((await agent.once()).stderr).toContain(notice);
});
