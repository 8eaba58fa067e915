import { spawn } from 'node:child_process';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { beforeEach, expect, test } from 'vitest';
import { CLI, Running } from '../support/agent.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { emptyLogs, newAgent, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers(WITHOUT_OWN_LINES);
beforeEach(() => emptyLogs(servers[0]));

test('kill -9 loses nothing and repeats at most the page in flight', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 25, late_window: '1s' });
  const ids = await plantQueries(servers[0], 'q', { at: `${secondsAgo(3000)} + number * 2e6`, rows: 1000 });
  const kills = [1, 8, 15, 20];
  for (const requests of kills) {
    const running = agent.start('run');
    const last = receiver.requests.length + requests;
    receiver.answer = () => void (receiver.requests.length === last && running.child.kill('SIGKILL'));
    await running.finished;
  }
  await agent.once();
  for (const kind of ['spans', 'logs'] as const) {
    expect([...new Set(receiver.ids(kind, 'q'))]).toEqual(ids);
    expect(receiver.ids(kind, 'q').length).toBeLessThanOrEqual(1000 + 25 * kills.length);
  }
});

test('with several slices in flight, a refused request and a kill lose nothing and repeat at most a page', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 2500 }, { signals: ['traces'] });
  const ids = await plantQueries(servers[0], 'q', { at: `${secondsAgo(300)} + number * 1000`, rows: 8000 });
  const running = agent.start('run');
  let requests = 0;
  receiver.answer = () => {
    if (++requests === 8) running.child.kill('SIGKILL');
    return requests === 2 ? { status: 401 } : undefined;
  };
  await running.finished;
  await agent.once();
  expect([...new Set(receiver.ids('spans', 'q'))]).toEqual(ids);
  expect(receiver.spans.length).toBeLessThanOrEqual(8000 + 2500);
  expect(await agent.json('verify')).toMatchObject({ code: 0, delivered: 8000 });
});

test('a second agent and a reset are refused, while status and verify work beside the first', async () => {
  const { agent, receiver } = await scene(servers[0].url);
  await plantQueries(servers[0], 'q', { at: secondsAgo(5) });
  const first = agent.start('run');
  await eventually(() => receiver.logs.length === 1);
  for (const command of ['run', 'reset'])
    expect(await agent.exec(command)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('another chtail is running on'),
    });
  expect(await agent.json('status')).toMatchObject({ running: true });
  expect(await agent.json('verify')).toMatchObject({ code: 0, delivered: 1 });
  await first.stop();

  expect((await agent.exec('reset', '--source', 'nope')).code).toBe(2);
  expect((await agent.exec('reset', '--source', 'test')).code).toBe(0);
  expect(await agent.json('status')).toMatchObject({ running: false, streams: [] });
  await agent.once();
  expect(receiver.ids('spans', 'q')).toEqual(['q0', 'q0']);
});

test('a corrupt, emptied or newer file stops the agent and is left as it is', async () => {
  const { agent, receiver } = await scene(servers[0].url);
  await agent.once();
  await plantQueries(servers[0], 'q', { at: secondsAgo(5) });
  const file = join(agent.stateDir, 'chtail.db');
  const sound = readFileSync(file);
  const newer = new Sqlite(file);
  newer.pragma('user_version = 99');
  newer.close();
  const cases: [Buffer, RegExp][] = [
    [readFileSync(file), /format 99, from a newer chtail/],
    [Buffer.from('not a database, but long enough to have a header'.repeat(9)), /corrupt\. Restore it/],
    [Buffer.from(sound).fill(0xab, 8192), /corrupt\. Restore it/],
    [Buffer.alloc(0), /corrupt: it once held state/],
  ];
  for (const [content, message] of cases) {
    writeFileSync(file, content);
    expect(await agent.exec('run', '--once')).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
    expect(readFileSync(file).equals(content)).toBe(true);
  }
  expect((await agent.exec('status')).code).toBe(1);
  expect(receiver.spans).toEqual([]);
});

test('a disk that fills stops the agent with a clear error, and nothing is lost', async () => {
  const { agent, receiver } = await scene(servers[0].url, { batch_size: 200 }, { signals: ['traces'] });
  await agent.once();
  const ids = await plantQueries(servers[0], 'q', { at: `${secondsAgo(20)} + number * 1000`, rows: 5000 });
  // A limit on file size fails writes as a full disk does, and needs no privilege.
  const full = await new Running(
    spawn(
      'sh',
      ['-c', 'trap "" XFSZ; ulimit -f 200; exec "$@"', 'sh', process.execPath, CLI, 'run', '-c', 'chtail.yaml'],
      { cwd: agent.directory },
    ),
  ).finished;
  expect(full).toMatchObject({ code: 1, stderr: expect.stringContaining('The disk is full or failing') });
  await agent.once();
  expect([...new Set(receiver.ids('spans', 'q'))]).toEqual(ids);
});

test('a directory that cannot be written is named', async () => {
  const { agent } = await scene(servers[0].url);
  await agent.exec('check', '--offline');
  mkdirSync(agent.stateDir);
  chmodSync(agent.stateDir, 0o555);
  // Root writes anywhere unless it gives up that capability.
  const [command, ...args] = [
    ...(process.getuid?.() === 0 ? ['setpriv', '--bounding-set=-dac_override'] : []),
    process.execPath,
    CLI,
    'run',
    '-c',
    'chtail.yaml',
  ];
  expect(await new Running(spawn(command, args, { cwd: agent.directory })).finished).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/state in .*not writable/),
  });
});

test('bad usage and bad config exit 2, with the place and the fix', async () => {
  const agent = newAgent({
    sources: [{ name: 'a', url: servers[0].url, poll_intervl: '5s' }],
    destinations: [{ name: 'b', type: 'stdout' }],
  });
  expect(await agent.exec('run')).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/chtail\.yaml:4.*poll_intervl.*poll_interval/),
  });
  for (const args of [['run', '--twice'], ['dance'], ['replay'], ['verify', '--since', 'then']])
    expect((await agent.exec(...args)).code).toBe(2);
  expect(await agent.exec('--help')).toMatchObject({ code: 0, stdout: expect.stringContaining('verify') });
});

test('status writes nothing to a file that an agent is still setting up, where a write could stop that agent', async () => {
  const { agent } = await scene(servers[0].url);
  mkdirSync(agent.stateDir);
  const file = join(agent.stateDir, 'chtail.db');
  const begun = new Sqlite(file);
  begun.pragma('auto_vacuum = FULL');
  begun.close();
  const before = readFileSync(file);
  expect(await agent.json('status')).toMatchObject({ code: 0, streams: [] });
  expect(readFileSync(file)).toEqual(before);

  await agent.once();
  const database = new Sqlite(file);
  expect(['journal_mode', 'auto_vacuum'].map((name) => database.pragma(name, { simple: true }))).toEqual(['wal', 1]);
  database.close();
});
