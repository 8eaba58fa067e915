import { expect, test } from 'vitest';
import { plantLines, plantParts, plantQueries, secondsAgo } from '../support/plant.js';
import { relay } from '../support/proxy.js';
import { emptyLogs, logged, ownServers, scene } from '../support/scene.js';
import { eventually, freePort } from '../support/wait.js';

const withTtl = (days: number) => ({ tableXml: { query_log: `<ttl>event_date + INTERVAL ${days} DAY</ttl>` } });

test('rows left in a renamed table are drained, and those already sent are not sent again', async () => {
  const [server] = await ownServers({});
  const { agent, receiver } = await scene(server.url, { late_window: '1m' });
  const ids = await plantQueries(server, 'q-sent', { at: `${secondsAgo(3000)} + number * 1e6`, rows: 10 });
  await server.quietly(
    'ALTER TABLE system.query_log DELETE WHERE event_time > now() - 600 SETTINGS mutations_sync = 1',
  );
  await agent.once();
  for (const days of [30, 40]) {
    ids.push(
      ...(await plantQueries(server, `q-unread${days}-`, { at: secondsAgo(days === 30 ? 2000 : 1000), rows: 10 })),
    );
    await server.restart(withTtl(days));
    await server.flush();
  }
  ids.push(...(await plantQueries(server, 'q-new', { at: secondsAgo(1), rows: 10 })));
  expect((await agent.exec('check')).stdout).toContain('with the renamed query_log_0, query_log_1');
  expect(logged((await agent.once()).stderr, /no longer has/)).toEqual([]);
  expect(receiver.ids('spans', 'q-')).toEqual(ids.sort());
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0 });
});

test('a truncated or dropped table is survived and reported, also between a count and its read', async () => {
  const [server] = await ownServers({});
  const proxy = await relay(server.url);
  const { agent, receiver } = await scene(proxy.url);
  const running = agent.start('run');
  const ships = async (prefix: string) => {
    await plantQueries(server, prefix, { at: Date.now() * 1000 });
    await eventually(() => receiver.ids('spans', prefix).length === 1);
  };
  await ships('q-first');
  for (const statement of ['TRUNCATE TABLE system.query_log', 'DROP TABLE system.query_log SYNC']) {
    await plantQueries(server, 'doomed', { at: secondsAgo(1) });
    await new Promise<void>((resolve) => {
      proxy.tamper = async (sql) => {
        if (!/_stamps.*query_log/.test(sql)) return false;
        proxy.tamper = undefined;
        await server.quietly(statement);
        resolve();
        return false;
      };
    });
    await server.flush();
    await ships(`q-after-${statement[0]}`);
  }
  await running.stop();
  expect(receiver.ids('spans', 'q-')).toEqual(['q-after-D0', 'q-after-T0', 'q-first0']);
});

test('a row that takes the very place of a truncated one arrives', async () => {
  const [server] = await ownServers({
    users: { chtail: { password: 'reader-secret', settings: { readonly: 1, log_queries: 0 } } },
  });
  await emptyLogs(server);
  const { agent, receiver } = await scene(server.url);
  const at = secondsAgo(5);
  await plantQueries(server, 'q-earlier', { at: at - 10e6, rows: 5 });
  await plantQueries(server, 'q-before', { at });
  const running = agent.start('run');
  await eventually(() => receiver.ids('spans', 'q-').length === 6);
  await server.quietly('TRUNCATE TABLE system.query_log');
  await plantQueries(server, 'q-after', { at });
  await eventually(() => receiver.ids('spans', 'q-after').length === 1);
  await running.stop();
  expect(receiver.ids('spans', 'q-')).toHaveLength(7);
});

test('rows that expired unread, and rows that the server dropped, are reported', async () => {
  const [server] = await ownServers({
    users: { chtail: { password: 'reader-secret', settings: { readonly: 1, log_queries: 0 } } },
  });
  const { agent, receiver } = await scene(server.url);
  await server.quietly('TRUNCATE TABLE system.query_log');
  await plantQueries(server, 'q-read', { at: secondsAgo(900) });
  await agent.once();
  await plantQueries(server, 'q-expired', { at: secondsAgo(600) });
  await plantQueries(server, 'q-kept', { at: secondsAgo(300) });
  await server.quietly(
    'ALTER TABLE system.query_log DELETE WHERE event_time < now() - 400 SETTINGS mutations_sync = 1',
  );
  await plantLines(server, '', {
    at: secondsAgo(1),
    set: {
      logger_name: "'SystemLogQueue (system.query_log)'",
      message: "'Queue had been full at 0, accepted 10 logs, ignored 34 logs.'",
    },
  });
  // A constraint that no row meets makes the server's own flush fail.
  await server.quietly('ALTER TABLE system.part_log ADD CONSTRAINT never CHECK rows > 1e9');
  await server.quietly('CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n');
  await eventually(() => server.quietly("SELECT value FROM system.events WHERE event = 'SystemLogErrorOnFlush'"));

  const { stderr } = await agent.once();
  expect(receiver.ids('spans', 'q-')).toEqual(['q-kept0', 'q-read0']);
  expect(logged(stderr, /system\.query_log no longer has its rows .* before they could be read/)).toHaveLength(1);
  expect(logged(stderr, /^\d+ or more log rows were dropped by the server/)).toHaveLength(1);
  expect(logged(stderr, /SystemLogErrorOnFlush/)).toHaveLength(1);
  expect(logged((await agent.once()).stderr, /no longer has/)).toEqual([]);
});

test('a server that comes back under another name with the same data repeats nothing and is no failure', async () => {
  const [server] = await ownServers({});
  const { agent, receiver } = await scene(server.url, { text_log: { level: 'error' } });
  const at = `${secondsAgo(3000)} + number * 100e6`;
  const ids = await plantQueries(server, 'q-sent', { at, rows: 30 });
  const lines = await plantLines(server, 'error', { at, rows: 30, set: { level: "'Error'" } });
  await plantLines(server, 'warning', { at, rows: 30 });
  await agent.once();
  agent.config.sources[0].text_log.level = 'warning';
  await agent.once();
  ids.push(...(await plantQueries(server, 'q-unread', { at: secondsAgo(1) })));
  await server.restart({ tcpPort: await freePort() });
  await agent.once();
  expect(receiver.ids('spans', 'q-')).toEqual(ids.sort());
  expect(
    receiver.logs
      .map(({ body }) => body)
      .filter((body) => /^(error|warning)\d/.test(body))
      .sort(),
  ).toEqual(lines);
  expect(await agent.json('verify')).toMatchObject({ code: 0, missing: 0 });
});

test('rows that were seen and are truncated before delivery are reported, after a lull or with no earlier row', async () => {
  const [server] = await ownServers({ textLogLevel: 'fatal' });
  await emptyLogs(server);
  const { agent, receiver } = await scene(server.url, { backfill: '5h' }, { signals: ['logs'] });
  await plantLines(server, 'long-ago', { at: secondsAgo(4 * 3600) });
  await agent.once();
  receiver.answer = () => ({ status: 401 });
  for (const plant of [plantLines, plantParts]) await plant(server, 'doomed', { at: secondsAgo(5), rows: 3 });
  await agent.exec('run', '--once');
  for (const table of ['text_log', 'part_log']) await server.quietly(`TRUNCATE TABLE system.${table}`);
  receiver.answer = () => undefined;
  expect(logged((await agent.once()).stderr, /no longer has/).sort()).toEqual([
    expect.stringMatching(/^system\.part_log .* at least 3 /),
    expect.stringMatching(/^system\.text_log .* at least 3 /),
  ]);
  expect(logged((await agent.once()).stderr, /no longer has/)).toEqual([]);
});

test('a rename between a poll’s first look and its count closes nothing unread', async () => {
  const [server] = await ownServers({});
  const proxy = await relay(server.url);
  const { agent, receiver } = await scene(proxy.url, { late_window: '1s' });
  const ids = await plantQueries(server, 'q-old', { at: secondsAgo(1800) });
  proxy.tamper = async (sql) => {
    if (!sql.includes('system.columns')) return false;
    proxy.tamper = undefined;
    await server.quietly('RENAME TABLE system.query_log TO system.query_log_0');
    await server.flush();
    ids.unshift(...(await plantQueries(server, 'q-new', { at: secondsAgo(1) })));
    return false;
  };
  await agent.once();
  expect(receiver.ids('spans', 'q-')).toEqual(ids);
});
