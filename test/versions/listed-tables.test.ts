import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { FULL_VERSIONS, READER } from '../support/clickhouse.js';
import type { Receiver } from '../support/receiver.js';
import { logged, ownServers, scene, sharedServers } from '../support/scene.js';
import { WITHOUT_READER } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

const EXAMPLES = parse(readFileSync('config/failed-logins-and-backups.yaml', 'utf8')).sources[0].tables;
const ONLY_LISTED = Object.fromEntries(['query_log', 'text_log', 'part_log'].map((name) => [name, { enabled: false }]));
const ODD = "`pay-eu`.`it's a.\\`log\\`_2024`";
const ODD_EVENT = "clickhouse.it's a.`log`_2024";

const logsOf = ({ logs }: Receiver, event: string) => logs.filter((log) => log.event === event);

describe.each([...FULL_VERSIONS, '26.7'] as const)('on %s', (version) => {
  const servers = sharedServers({
    version: version === '26.7' ? undefined : version,
    users: { [READER.username]: { password: READER.password, settings: { readonly: 1 } } },
    with: ['session_log', 'backup_log', 'error_log'],
    xml: '<backups><allowed_path>backups</allowed_path></backups>',
  });

  test('the examples send failed logins and failed backups, and nothing else of those tables', async () => {
    const [server] = servers;
    await server.sql('SELECT 1', { user: 'alice', password: 'wrong' }).catch(() => {});
    await server.sql('SELECT 1', { user: 'bob', password: 'wrong' }).catch(() => {});
    const backup = (query_id: string, user: string) =>
      server.sql(`BACKUP TABLE absent TO File('hunter2-${user}')`, { user, params: { query_id } }).catch(() => {});
    await backup('backup', 'alice');
    await backup('excluded', 'bob');
    await server.flush();

    const { agent, receiver } = await scene(server.url, { tables: EXAMPLES, query_log: { exclude_users: ['bob'] } });
    await agent.once();
    expect(logsOf(receiver, 'clickhouse.session_log')).toMatchObject([
      {
        severity: expect.stringContaining('ERROR'),
        body: expect.stringMatching(/Invalid credentials|Authentication failed/),
        attributes: {
          'clickhouse.session_log.type': 'LoginFailure',
          'clickhouse.session_log.user': 'alice',
          'clickhouse.session_log.client_address': '127.0.0.1',
        },
      },
    ]);
    const { traceId, spanId } = receiver.querySpan('backup');
    expect(logsOf(receiver, 'clickhouse.backup_log')).toMatchObject([
      {
        traceId,
        spanId,
        severity: expect.stringContaining('ERROR'),
        body: expect.stringMatching(/default\.absent .*UNKNOWN_TABLE/),
        attributes: { 'clickhouse.backup_log.status': 'BACKUP_FAILED', 'clickhouse.backup_log.name': 'File(?)' },
      },
    ]);
    expect(JSON.stringify(receiver.logs)).not.toContain('hunter2');
    expect(await agent.json('verify')).toMatchObject({ code: 0 });
  });

  test('rows with whole seconds are each sent once, whatever is edited, and their text is masked', async () => {
    const [server] = servers;
    await server.quietly('CREATE DATABASE `pay-eu`');
    await server.quietly(`CREATE TABLE ${ODD} (event_time DateTime, event_date Date, hostname String, level String, \`the \\\`note\` String,
      shop LowCardinality(String), n Nullable(UInt64), ok Bool, tags Array(String), age ALIAS rand()) ENGINE = MergeTree ORDER BY shop`);
    await server.quietly(
      `CREATE TABLE \`pay-eu\`.fine (at Nullable(DateTime64(9, 'Asia/Tokyo')), n Int8) ENGINE = Memory`,
    );
    const second = Number(await server.quietly('SELECT toUnixTimestamp(now()) - 5'));
    const insert = (shop: string, n: string, level = 'warning') =>
      server.quietly(`INSERT INTO ${ODD} (event_time, hostname, level, \`the \\\`note\`, shop, n, ok, tags)
        VALUES (${second}, 'hunter2', '${level}', 'login of hunter2@example.com failed. Code: 4711', '${shop}', ${n}, true, ['hunter2'])`);
    await insert('m', '18446744073709551615');
    await insert('m', '18446744073709551615');
    await insert('z', 'NULL', 'other');
    await server.quietly(`INSERT INTO \`pay-eu\`.fine VALUES ('${second}.123456789', -1)`);

    const odd = { name: ODD, columns: ['shop', 'n', 'ok'], body: 'the `note', severity: 'level', unmasked: ['shop'] };
    const tables = [odd, { name: 'pay-eu.fine', time_column: 'at', columns: ['n'] }];
    const { agent, receiver } = await scene(server.url, { ...ONLY_LISTED, tables });
    await agent.once();
    const seen = () =>
      logsOf(receiver, ODD_EVENT)
        .map(({ attributes, severity }) => [attributes[`${ODD_EVENT}.shop`], attributes[`${ODD_EVENT}.n`], severity])
        .sort((a, b) => a[0].localeCompare(b[0]));
    const first = [
      ['m', '18446744073709551615', 'WARN 13'],
      ['m', '18446744073709551615', 'WARN 13'],
      ['z', undefined, 'INFO 9'],
    ];
    expect(seen()).toEqual(first);
    expect(logsOf(receiver, ODD_EVENT)[0]).toMatchObject({
      timeUs: second * 1e6,
      attributes: { [`${ODD_EVENT}.ok`]: true },
    });
    expect(logsOf(receiver, 'clickhouse.fine')).toMatchObject([
      { timeUs: second * 1e6 + 123_456, body: '`pay-eu`.fine', attributes: { 'clickhouse.fine.n': -1 } },
    ]);

    // The late row sorts first, so it is found only if the rows of its second are told apart by what they hold.
    await server.quietly(`ALTER TABLE ${ODD} ADD COLUMN added Nullable(DateTime) FIRST`);
    await insert('a', '7');
    odd.columns = ['n', 'shop', 'tags', 'hostname', 'added'];
    await agent.once();
    expect(seen()).toEqual([['a', 7, 'WARN 13'], ...first]);
    expect(JSON.stringify(receiver.logs)).not.toMatch(/hunter2|Code: 4711/);
    const { code, streams } = await agent.json('verify');
    expect(code).toBe(0);
    expect(streams.find(({ table }: any) => table === ODD)).toMatchObject({ expected: 4, delivered: 4 });
  });

  test('a missing table or column is named with its fix, and holds no other table', async () => {
    const [server] = servers;
    await server.quietly(
      'CREATE TABLE audit ENGINE = MergeTree ORDER BY () AS SELECT now() AS event_time, 1 AS action',
    );
    await server.quietly('CREATE TABLE timeless ENGINE = Memory AS SELECT now() AS at, 1 AS n');
    await server.quietly(
      "INSERT INTO system.error_log (event_date, event_time, code, error) VALUES (today(), now(), 4711, 'PLANTED')",
    );
    const audit = { name: 'default.audit', columns: ['actoin'] };
    const { agent, receiver } = await scene(server.url, {
      ...ONLY_LISTED,
      tables: [
        audit,
        { name: 'default.timeless', columns: ['n'] },
        { name: 'nowhere.log', columns: ['n'] },
        { name: 'system.error_log', columns: ['error'], where: { code: 4711 }, default_severity: 'error' },
      ],
    });
    const running = agent.start('run');
    const messages = () => logged(running.stderr, /audit|timeless|nowhere/);
    await eventually(() => messages().length >= 3 && receiver.logs.length > 0, 60_000);
    await running.stop();
    expect([...new Set(messages())].sort()).toEqual([
      expect.stringMatching(/^cannot read default.audit: it has no column `actoin` \(did you mean `action`\?\)/),
      expect.stringMatching(/^cannot read default.timeless: .*Set `time_column` to one of: at\./),
      expect.stringMatching(/^nowhere.log is missing.*GRANT SELECT ON `nowhere`.`log` TO chtail/),
    ]);
    expect(receiver.logs).toMatchObject([
      { severity: 'ERROR 17', attributes: { 'clickhouse.error_log.error': 'PLANTED' } },
    ]);

    agent.config.sources[0].tables = [{ ...audit, columns: ['action'] }];
    await agent.once();
    expect(logsOf(receiver, 'clickhouse.audit')).toMatchObject([{ attributes: { 'clickhouse.audit.action': 1 } }]);
  });
});

test('in a cluster of two versions, `chtail grants` covers listed tables that only some nodes have', async () => {
  const servers = await ownServers(...FULL_VERSIONS.map((version) => ({ version, users: WITHOUT_READER })));
  const second = await servers[0].quietly('SELECT toUnixTimestamp(now())');
  const create = (table: string) =>
    `CREATE TABLE ${table} ENGINE = MergeTree ORDER BY () AS SELECT toDateTime(${second}) AS event_time, 1 AS n`;
  for (const server of servers) await server.quietly(create('both'));
  await servers[1].quietly('CREATE DATABASE `pay-eu`');
  await servers[1].quietly(create(ODD));
  const { agent, receiver } = await scene(servers[0].url, { cluster: 'default' });
  const grant = async () => {
    const { stdout } = await agent.exec('grants', '--server-version', FULL_VERSIONS[0]);
    const sql = stdout.replace(/^--.*\n| ON CLUSTER 'default'/gm, '');
    await Promise.all(servers.map((server) => server.client(`--param_password=${READER.password}`, '-n', '-q', sql)));
  };
  await grant();
  agent.config.sources[0].tables = ['default.both', ODD].map((name) => ({ name, columns: ['n'] }));
  const denied = await agent.exec('check');
  expect(denied.code).toBe(1);
  expect(denied.stdout).toContain('GRANT SELECT ON `default`.`both` TO chtail;');

  await grant();
  await agent.once();
  expect(logsOf(receiver, 'clickhouse.both')).toHaveLength(2);
  expect(logsOf(receiver, ODD_EVENT)).toHaveLength(1);

  await servers[1].quietly(`CREATE ROW POLICY hide ON ${ODD} USING 0 TO ALL`);
  await Promise.all(servers.map((server) => server.flush()));
  const { code, errors, streams } = await agent.json('verify');
  expect(code).not.toBe(0);
  expect(errors).toEqual([expect.stringContaining(`a row policy hides rows of ${ODD}`)]);
  expect(streams.filter(({ table }: any) => table === 'default.both')).toMatchObject([{ missing: 0 }, { missing: 0 }]);
});
