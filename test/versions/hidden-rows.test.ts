import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { Chtail } from '../support/agent.js';
import { FULL_VERSIONS, READER } from '../support/clickhouse.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { logged, ownServers, scene, sharedServers } from '../support/scene.js';
import { runQueries } from '../support/sql-reader.js';
import { eventually, sleep } from '../support/wait.js';

/** `check`, `run` and `verify` each exit 1 and name the cause. Returns what `check` printed. */
async function expectAllToSay(agent: Chtail, cause: RegExp): Promise<string> {
  const outputs: string[] = [];
  for (const command of [['check'], ['run', '--once'], ['verify']]) {
    const { code, stdout, stderr } = await agent.exec(...command);
    expect([code, stdout + stderr], command[0]).toEqual([1, expect.stringMatching(cause)]);
    outputs.push(stdout);
  }
  return outputs[0];
}

describe.each(FULL_VERSIONS)('ClickHouse %s', (version) => {
  const servers = sharedServers({ version, flushMs: 300 });

  async function loginWith(username: string, settings: string) {
    await servers[0].quietly(`CREATE USER ${username} SETTINGS readonly = 1${settings && ', '}${settings}`);
    await servers[0].quietly(`GRANT SELECT ON system.*, SHOW TABLES ON *.* TO ${username}`);
    return { username, password: '' };
  }

  test('a limit that cuts answers short is named, and the rows that it hid arrive once it is lifted', async () => {
    const [server] = servers;
    // No real query can be half an hour old here, and only old rows can be passed over for good.
    const ids: string[] = [];
    for (let part = 0; part < 6; part++)
      ids.push(
        ...(await plantQueries(server, `cut${part}-`, {
          at: `${secondsAgo(3000 - 400 * part)} + number * 1e5`,
          rows: 3000,
        })),
      );
    const login = await loginWith(
      'limited',
      "max_rows_to_read = 7000, read_overflow_mode = 'break', max_threads = 1, max_block_size = 500",
    );
    const { agent, receiver } = await scene(server.url, { ...login, late_window: '1m' }, { signals: ['traces'] });
    expect(await expectAllToSay(agent, /max_rows_to_read = 7000 with read_overflow_mode = 'break'/)).not.toContain(
      'ALTER',
    );
    expect(receiver.spans.length).toBeLessThan(ids.length);

    await server.quietly('ALTER USER limited SETTINGS readonly = 1');
    await agent.once();
    expect(receiver.ids('spans', 'cut')).toEqual(ids.sort());
    await server.quietly("ALTER TABLE system.query_log DELETE WHERE query_id LIKE 'cut%' SETTINGS mutations_sync = 1");
  });

  test.each([
    ['limit = 3', /has limit = 3/],
    ['offset = 1', /`offset`/],
    ["max_result_rows = 2, result_overflow_mode = 'break'", /max_result_rows = 2/],
    ["max_rows_to_group_by = 2, group_by_overflow_mode = 'any'", /max_rows_to_group_by = 2/],
    ["max_execution_time = 1, timeout_overflow_mode = 'break'", /max_execution_time = 1/],
    ["additional_table_filters = '{''system.query_log'': ''0''}'", /has additional_table_filters/],
    ['empty_result_for_aggregation_by_empty_set = 1', /empty_result_for_aggregation_by_empty_set/],
    [
      "use_query_cache = 1, query_cache_nondeterministic_function_handling = 'save', query_cache_system_table_handling = 'save'",
      /use_query_cache/,
    ],
    ['max_columns_to_read = 3', /`chtail grants` prints a login without such limits/],
  ])('check fails for a login with %s', async (settings, cause) => {
    const { agent } = await scene(servers[0].url, await loginWith(`user_${settings.split(' ')[0]}`, settings));
    expect(await agent.exec('check')).toMatchObject({ code: 1, stdout: expect.stringMatching(cause) });
  });

  test('a limit that no answer comes near is only a warning', async () => {
    const { agent } = await scene(
      servers[0].url,
      await loginWith('roomy', "max_rows_to_read = 1000000000, read_overflow_mode = 'break'"),
    );
    expect(await agent.exec('check')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/WARN .*max_rows_to_read/),
    });
  });

  test('a row policy is named, its printed fix delivers the rows, and DELETE FROM is not taken for one', async () => {
    const [server] = servers;
    const ids = await runQueries(server, 'policy-', 20);
    const { agent, receiver } = await scene(server.url, await loginWith('watched', ''));
    await server.quietly('CREATE ROW POLICY own_rows ON system.query_log USING user = currentUser() TO watched');
    const printed = await expectAllToSay(agent, /a row policy hides rows of system\.query_log/);
    expect(receiver.ids('spans', 'policy-')).toEqual([]);

    const running = agent.start('run');
    await eventually(() => running.stderr.includes('a row policy'));
    await server.quietly(/CREATE ROW POLICY.*;/.exec(printed)![0]);
    await eventually(() => receiver.ids('spans', 'policy-').length >= 20 && running.stderr.includes('recovered'));
    await running.stop();
    expect(receiver.ids('spans', 'policy-')).toEqual(ids);

    await server.quietly('DROP ROW POLICY own_rows, chtail_watched ON system.query_log');
    await server.quietly("DELETE FROM system.query_log WHERE query_id LIKE 'policy-1%'");
    expect((await agent.exec('check')).code).toBe(0);
  });

  test('backup_log is not taken for a text_log under another name', async () => {
    const [server] = await ownServers({ version, flushMs: 300, with: ['backup_log'], without: ['text_log'] });
    await server.sql('CREATE TABLE t (id UInt64) ENGINE = Null');
    await server.sql('BACKUP TABLE t TO Null').catch(() => {});
    await server.flush();
    const { agent } = await scene(server.url);
    expect(await agent.exec('check')).toMatchObject({ code: 0, stdout: expect.not.stringContaining('backup_log') });
  });

  test('a table that the server has left behind is named, and so is the one that it writes instead', async () => {
    const [server] = await ownServers({ version, flushMs: 300 });
    await runQueries(server, 'old-', 1);
    const { agent } = await scene(server.url);
    await agent.once();
    await server.restart({ without: ['query_log'] });
    await runQueries(server, 'unlogged-', 20);
    await expectAllToSay(agent, /the server no longer writes to system\.query_log/);
    expect((await agent.json('verify')).coverage).toMatchObject([{ users: expect.arrayContaining(['alice']) }]);

    await server.restart({ without: [], tableNames: { query_log: 'queries', text_log: 'lines' } });
    await runQueries(server, 'elsewhere-', 1);
    expect(await expectAllToSay(agent, /the server writes this log to system\.queries/)).toContain('to system.lines');
  });

  test('a text_log and a part_log that are no longer written are named once they are owed a row', async () => {
    const [server] = await ownServers({ version, flushMs: 300 });
    const work = async () => {
      await server.sql('INSERT INTO t VALUES (1)');
      await server.sql('SELECT nothing').catch(() => {});
    };
    await server.sql('CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n');
    await work();
    const { agent } = await scene(server.url);
    // A start is known only to a second, so both runs keep clear of it.
    await server.halt();
    const haltedAt = Date.now();
    await eventually(() => Date.now() - haltedAt > 1000);
    await server.restart({ without: ['text_log', 'part_log'] });
    await eventually(async () => Number(await server.quietly('SELECT uptime()')) >= 3);
    await work();
    expect(await expectAllToSay(agent, /no longer writes to system\.text_log/)).toMatch(
      /no longer writes to system\.part_log.*although it has written parts/,
    );
  });

  test('a broken part that the server has detached is named, until the printed statement drops it', async () => {
    const [server] = await ownServers({ version, flushMs: 300 });
    await runQueries(server, 'lost-', 10);
    await server.halt();
    const directory = join(server.directory, 'db/data/system/query_log');
    for (const part of readdirSync(directory).filter((name) => /^\d/.test(name)))
      writeFileSync(join(directory, part, 'count.txt'), '');
    await server.boot();
    const { agent } = await scene(server.url);
    const printed = await expectAllToSay(agent, /has detached .*broken parts? of system\.query_log/);
    for (const statement of printed.match(/ALTER TABLE .*/g)!) await server.quietly(statement);
    await agent.once();
  });

  test('a full disk is named, and not taken for a section that is missing', async () => {
    const [server] = await ownServers({ version, flushMs: 300 });
    await runQueries(server, 'old-', 1);
    const disk = '<default><keep_free_space_bytes>999999999999999</keep_free_space_bytes></default>';
    await server.restart({ xml: `<storage_configuration><disks>${disk}</disks></storage_configuration>` });
    const { agent } = await scene(server.url);
    expect(await expectAllToSay(agent, /the server's disk is full/)).not.toContain('no longer writes');
  });

  test('a running agent says whose queries have no CPU figures', async () => {
    const [server] = await ownServers({
      version,
      flushMs: 300,
      users: { bob: { settings: { log_profile_events: 0 } } },
    });
    const { agent } = await scene(server.url);
    const running = agent.start('run');
    await server.sql('SELECT 1', { user: 'bob' });
    await eventually(() => logged(running.stderr, /queries of user bob are logged with log_profile_events = 0/)[0]);
  });

  test.each([
    [
      'cuts',
      { users: { chtail: { password: READER.password, settings: { readonly: 1, log_queries_cut_to_length: 200 } } } },
    ],
    [
      'masks',
      {
        xml: '<query_masking_rules><rule><regexp>\\d+|chtail</regexp><replace>N</replace></rule></query_masking_rules>',
      },
    ],
  ])("chtail's own queries stay out where the server %s the text that it logs", async (_, options) => {
    const nodes = await ownServers({ version, flushMs: 200, ...options }, { version, flushMs: 200, ...options });
    const { agent, receiver } = await scene(nodes[0].url, { cluster: 'default', metrics: { interval: '1s' } });
    const running = agent.start('run');
    await eventually(
      async () =>
        Number(await nodes[1].quietly("SELECT count() FROM system.query_log WHERE initial_user = 'chtail'")) > 40,
    );
    await nodes[0].sql('SELECT 1', {
      user: READER.username,
      password: READER.password,
      params: { query_id: 'by-hand' },
    });
    await eventually(() => receiver.querySpan('by-hand'));
    await running.stop();
    expect(receiver.ids('spans', '')).toEqual(['by-hand']);
  });

  test('a server that is full is named, and its rows arrive when there is room', async () => {
    const [server] = await ownServers({
      version,
      flushMs: 200,
      xml: '<max_concurrent_queries>1</max_concurrent_queries>',
    });
    const ids = await runQueries(server, 'q-', 3);
    const slow = 'SELECT sleepEachRow(0.5) FROM numbers(200) SETTINGS max_block_size = 1';
    const busy = server.sql(slow, { params: { query_id: 'slow', queue_max_wait_ms: 5000 } }).catch(() => {});
    await sleep(500);
    const { agent, receiver } = await scene(server.url);
    const running = agent.start('run');
    await eventually(() => logged(running.stderr, /Too many simultaneous queries.*read when there is room/).length > 0);
    await server.quietly("KILL QUERY WHERE query_id = 'slow'");
    await busy;
    await eventually(() => receiver.ids('spans', 'q-').length >= 3);
    expect(receiver.ids('spans', 'q-')).toEqual(ids);
  });
});
