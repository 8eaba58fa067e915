import { execFileSync, spawn } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { otlpTo, type Chtail } from '../support/agent.js';
import { makeCertificates } from '../support/certificates.js';
import { READER } from '../support/clickhouse.js';
import { cloudApi, CloudService } from '../support/cloud-api.js';
import { loggedIds, startLoad } from '../support/load.js';
import { latest, seriesThatFell } from '../support/points.js';
import type { Receiver } from '../support/receiver.js';
import { logged, newReceiver, scene, sharedServers } from '../support/scene.js';
import { eventually, freePort, sleep } from '../support/wait.js';

const servers = sharedServers({ flushMs: 200 });
const QUICK = { poll_interval: '100ms', flush_wait: '100ms', backfill: '1s' };

/** In one step, so that the agent never finds the file half written. */
function write({ directory }: Chtail, name: string, text: string): void {
  writeFileSync(join(directory, 'draft'), text);
  renameSync(join(directory, 'draft'), join(directory, name));
}

async function start(agent: Chtail) {
  const running = agent.start('run');
  const said = (pattern: RegExp) => logged(running.stderr.slice(0, running.stderr.lastIndexOf('\n')), pattern);
  const says = (pattern: RegExp, times = 1) => eventually(() => said(pattern)[times - 1]);
  /** Resolves to the line that says how the reload ended. */
  const reload = (text = stringify(agent.config)) => {
    const outcome = /^reloaded$|^cannot reload/;
    const before = said(outcome).length;
    write(agent, 'chtail.yaml', text);
    running.child.kill('SIGHUP');
    return says(outcome, before + 1);
  };
  await says(/^chtail .* started/);
  return { running, said, says, reload };
}

async function ships(receiver: Receiver, id: string): Promise<void> {
  await servers[0].sql('SELECT 1', { user: 'alice', params: { query_id: id } });
  await servers[0].flush();
  await eventually(() => receiver.querySpan(id));
}

const get = async (port: number, path: string) => {
  const response = await fetch(`http://127.0.0.1:${port}${path}`, { headers: { connection: 'close' } });
  return { status: response.status, text: await response.text() };
};

const sumOf = (scrape: string, series: RegExp) =>
  scrape
    .split('\n')
    .filter((line) => series.test(line))
    .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);

test('reloads under load, with requests in flight, lose and repeat no row, and the probes keep answering', async () => {
  const port = await freePort();
  const metrics = { enabled: true, interval: '1s' };
  const { receiver, agent } = await scene(servers[0].url, { ...QUICK, metrics });
  agent.config.http = { listen: port };
  const { running, said, says, reload } = await start(agent);
  await ships(receiver, 'before-load');
  await eventually(async () => (await get(port, '/readyz')).status === 200);

  const answers = new Set<number>();
  const probe = async () => {
    for (const path of ['/healthz', '/readyz']) answers.add((await get(port, path)).status);
  };
  const load = startLoad(servers, 'load-', { clients: 2, limit: 5000, pauseMs: 20 });
  onTestFinished(async () => void (await load.stop()));
  for (let round = 1; round <= 2; round++) {
    // A request of one signal is left unanswered until the agent has been told to reload.
    let release!: () => void;
    const held = new Promise<void>((resolve) => (release = resolve));
    let isHolding = false;
    receiver.answer = async ({ signal }) => {
      if (signal !== (round % 2 ? 'traces' : 'logs')) return undefined;
      isHolding = true;
      await held;
    };
    await eventually(() => isHolding);
    agent.config.sources[0].attributes = { round };
    const reloaded = reload();
    await says(/^reloading the config/, round);
    await probe();
    release();
    expect(await reloaded).toBe('reloaded');
    await probe();
  }
  // These arrive while an earlier reload is at work.
  for (let i = 0; i < 10; i++) {
    running.child.kill('SIGHUP');
    await sleep(15);
  }
  await load.stop();
  const expected = await loggedIds(servers, 'load-');
  await eventually(() => new Set(receiver.ids('spans', 'load-')).size >= expected.length);
  await ships(receiver, 'after-load');
  expect(receiver.querySpan('after-load').resource.round).toBe('2');

  const counted = async () =>
    sumOf((await get(port, '/metrics')).text, /^chtail_rows_sent_total.*table="query_log".*destination="backend"/);
  await eventually(async () => (await counted()) === receiver.ids('spans', '').length);
  const timed = () => latest(receiver, 'clickhouse.query.duration', { 'clickhouse.user': 'alice' });
  await eventually(() => timed() >= expected.length + 2);
  running.child.kill('SIGHUP');
  expect((await running.stop()).code).toBe(0);

  expect(timed()).toBe(expected.length + 2);
  expect(seriesThatFell(receiver)).toEqual([]);
  expect(receiver.ids('spans', 'load-')).toEqual(expected);
  expect(receiver.ids('logs', 'load-')).toEqual(expected);
  expect([...answers]).toEqual([200]);
  expect(said(/^listening on/)).toHaveLength(1);
  expect(running.stderr).not.toContain('"level":"error"');
});

test('a config that is invalid or cannot start leaves the old one running, and says why', async () => {
  const [port, otherPort] = [await freePort(), await freePort()];
  // A reload can read neither of these again: a pipe is empty by then, and self-telemetry removes the OTEL variables.
  const { receiver, agent } = await scene(servers[0].url, { ...QUICK, password: undefined, password_file: 'pipe' });
  agent.env = { OTEL_SERVICE_NAME: 'from-env' };
  execFileSync('mkfifo', ['pipe'], { cwd: agent.directory });
  const writer = spawn('sh', ['-c', 'echo "$0" > pipe', READER.password], { cwd: agent.directory });
  onTestFinished(() => void writer.kill());
  agent.config.self_telemetry = { endpoint: receiver.url, traces: false, logs: false };
  agent.config.http = { listen: port };
  const { running, said, reload } = await start(agent);
  const { tls } = makeCertificates(agent.directory);
  write(agent, 'empty.pem', '');
  const to = (more: object) => stringify({ ...agent.config, destinations: [otlpTo('https://127.0.0.1:1', more)] });
  const at = (listen: unknown) => stringify({ ...agent.config, http: { listen } });

  for (const [text, reason] of [
    ['sources: [', /chtail.yaml:1: this line/],
    [to({ timeuot: '1s' }), /destinations\[0\].timeuot: .*Did you mean `timeout`/],
    [to({ tls: { ca_file: './none.pem' } }), /none.pem does not exist/],
    [to({ tls: { ca_file: 'empty.pem' } }), /destination backend: tls.ca_file must hold a PEM certificate/],
    [to({ tls: { ...tls, key_file: 'ca.key' } }), /tls.cert_file and tls.key_file must hold/],
    [at(new URL(receiver.url).host), /http.listen: .* the port is in use/],
  ] as const) {
    const answer = await reload(text);
    expect(answer).toMatch(/^cannot reload, so the old config stays in force: /);
    expect(answer).toMatch(reason);
  }
  await ships(receiver, 'old-config');
  expect((await get(port, '/readyz')).status).toBe(200);

  expect(await reload(at(`localhost:${port}`))).toBe('reloaded');
  expect(await reload(at(otherPort))).toBe('reloaded');
  expect((await get(otherPort, '/healthz')).status).toBe(200);
  await expect(get(port, '/healthz')).rejects.toThrow('fetch failed');

  const restartOnly = { state_dir: 'elsewhere', self_telemetry: undefined };
  expect(await reload(stringify({ ...agent.config, ...restartOnly, http: undefined }))).toBe('reloaded');
  expect(said(/until chtail is restarted/).map((line) => line.split(' ')[0])).toEqual(Object.keys(restartOnly));
  expect(existsSync(join(agent.directory, 'elsewhere'))).toBe(false);
  await expect(get(otherPort, '/healthz')).rejects.toThrow('fetch failed');

  write(agent, 'chtail.yaml', stringify({ ...agent.config, log_level: 'error' }));
  running.child.kill('SIGHUP');
  await eventually(() => get(port, '/healthz'));
  await ships(receiver, 'new-config');
  expect(receiver.querySpan('new-config').resource['service.name']).toBe('from-env');
  expect((await running.stop()).code).toBe(0);
  expect(said(/^stopped/)).toEqual([]);
});

test('a rotated certificate is picked up by itself, and a removed destination leaves no problem or series', async () => {
  const port = await freePort();
  const { agent } = await scene(servers[0].url, QUICK);
  const [old, current] = ['old', 'current'].map((name) => {
    mkdirSync(join(agent.directory, name));
    return makeCertificates(join(agent.directory, name));
  });
  const [receiver, refusing] = [await newReceiver({ tls: current.server }), await newReceiver()];
  refusing.answer = () => ({ status: 401 });
  agent.config.destinations = [otlpTo(receiver.url, { tls: old.tls }), otlpTo(refusing.url, { name: 'refusing' })];
  agent.config.http = { listen: port };
  const { said, says, reload } = await start(agent);
  const shipped = ships(receiver, 'new-certificate');
  await says(/destination backend: .* are held/);
  cpSync(join(agent.directory, 'current'), join(agent.directory, 'old'), { recursive: true });
  await shipped;
  expect(said(/^reloading/)[0]).toMatch(/certificate file of destination backend has changed/);
  await eventually(async () => (await get(port, '/readyz')).text.includes('destination refusing'));

  agent.config.destinations.pop();
  await reload();
  await eventually(async () => (await get(port, '/readyz')).status === 200);
  expect((await get(port, '/metrics')).text).not.toContain('"refusing"');
  expect(JSON.parse((await get(port, '/api/status')).text).problems).toEqual([]);
});

test('a rotated password, Cloud key and API key are each picked up once their login is refused', async () => {
  const { receiver, agent } = await scene(servers[0].url, { ...QUICK, password: undefined, password_file: 'password' });
  const api = await cloudApi({ cloud: new CloudService(servers) });
  const key = { key_secret: undefined, key_secret_file: 'cloud-key', organization_id: undefined };
  agent.config.sources.push({ ...agent.config.sources[0], ...api.source('cloud', key), ...QUICK, url: undefined });
  agent.config.sources[1].password_file = undefined;
  agent.config.destinations = [{ name: 'backend', type: 'datadog', endpoint: receiver.url, api_key_file: 'api-key' }];
  let apiKey = 'first-api-key';
  receiver.answer = ({ headers }) => (headers['dd-api-key'] === apiKey ? undefined : { status: 403 });
  write(agent, 'password', 'stale-password');
  write(agent, 'cloud-key', 'stale-cloud-key');
  write(agent, 'api-key', apiKey);
  const { running, said, says } = await start(agent);
  const reloads = () => said(/^reloading/).map((line) => /file of (.*) has changed/.exec(line)?.[1]);
  await says(/refused the login/);
  await says(/\b401\b/);

  // Neither an unfinished config nor a key that the backend does not know yet is taken along.
  write(agent, 'chtail.yaml', 'sources: [');
  write(agent, 'api-key', 'second-api-key');
  rmSync(join(agent.directory, 'password'));
  await says(/the old ones stay in use: .*password_file: the file does not exist/);
  write(agent, 'password', `${READER.password}\n`);
  await ships(receiver, 'new-password');
  // The Cloud key is still refused, and its file has not changed.
  await sleep(1200);
  expect(reloads()).toEqual(['source test']);
  expect(said(/\b403\b/)).toEqual([]);

  write(agent, 'cloud-key', 'cloud-hunter2');
  await eventually(() => receiver.ids('spans', 'new-password').length === 2);
  apiKey = 'second-api-key';
  await ships(receiver, 'new-api-key');
  expect(reloads()).toEqual(['source test', 'source cloud', 'destination backend']);
  expect(running.stderr).not.toMatch(/stale-|hunter2|reader-secret|(first|second)-api-key/);
});

test('`run --once` ignores SIGHUP, and finishes', async () => {
  const { receiver, agent } = await scene(servers[0].url, { ...QUICK, backfill: '1m' });
  await servers[0].sql('SELECT 1', { user: 'alice', params: { query_id: 'single-run' } });
  await servers[0].flush();
  const single = agent.start('run', '--once');
  receiver.answer = async () => {
    single.child.kill('SIGHUP');
    await eventually(() => single.stderr.includes('SIGHUP is ignored'));
  };
  expect((await single.finished).code).toBe(0);
  expect(receiver.ids('spans', 'single-run')).toEqual(['single-run']);
});
