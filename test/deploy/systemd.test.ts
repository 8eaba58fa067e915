import { mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { CLI } from '../support/agent.js';
import { READER } from '../support/clickhouse.js';
import { eventually } from '../support/wait.js';
import { inRepo, readRepo, run, scratch, start, write } from './support/shell.js';
import { Site } from './support/site.js';
import { startTraced } from './support/strace.js';
import { refusedByUnit, UNIT, valuesOf } from './support/unit.js';

/** The unit's command and environment, with `config` installed under a directory of its own. */
function service(site: Site, config: string) {
  const root = scratch();
  const env = {
    PATH: `${dirname(process.execPath)}:${process.env.PATH}`,
    STATE_DIRECTORY: join(root, 'var/lib', valuesOf('StateDirectory')[0]!),
    CREDENTIALS_DIRECTORY: join(root, 'credentials'),
  };
  mkdirSync(env.STATE_DIRECTORY, { recursive: true });
  for (const credential of valuesOf('LoadCredential'))
    write(join(env.CREDENTIALS_DIRECTORY, credential.split(':')[0]!), `${READER.password}\n`);
  // By name, so that the resolver's calls are made too.
  write(join(root, 'etc/chtail/chtail.yaml'), site.adapt(config, root).replaceAll('//127.0.0.1', '//localhost'));
  const words = site.adapt(valuesOf('ExecStart')[0]!, root).split(' ');
  return { env, command: words.flatMap((word) => (word === 'chtail' ? ['node', CLI] : word)) };
}

test('systemd-analyze verify has no complaint', async () => {
  const { code, stdout, stderr } = await start(['systemd-analyze', 'verify', inRepo(UNIT)]).finished;
  expect(code).toBe(0);
  // It also reports on the machine's own units.
  expect(stdout + stderr).not.toContain('chtail');
});

test('the exposure is 2.0 or better', async () => {
  const report = await run(['systemd-analyze', 'security', '--offline=true', inRepo(UNIT)]);
  expect(Number(/exposure level for chtail.service: ([\d.]+)/.exec(report)?.[1])).toBeLessThanOrEqual(2);
});

test('the agent ships with the shipped config, and does nothing that the sandbox forbids', async () => {
  const site = await Site.start();
  const config = `${readRepo('deploy/systemd/chtail.yaml')}\nself_telemetry: { endpoint: 'http://localhost:4318' }\n`;
  const { env, command } = service(site, config);
  const id = await site.query();
  const stop = startTraced(command, { env, cwd: '/' });
  await site.spanOf(id);
  for (const path of ['/healthz', '/metrics', '/']) expect((await site.get(path)).status).toBe(200);

  const trace = await stop();
  expect(trace.code).toBe(0);
  expect(trace.calls).toContain('connect');
  // SQLite calls fchown only as root, which the service never is.
  const refused = (await refusedByUnit(trace)).filter((name) => !(name === 'fchown' && process.getuid?.() === 0));
  expect(refused).toEqual([]);
  expect(trace.written).toContain(join(env.STATE_DIRECTORY, 'chtail.db'));
  expect(trace.written.filter((path) => !path.startsWith(env.STATE_DIRECTORY))).toEqual([]);
  expect(valuesOf('MemoryDenyWriteExecute')).toEqual([]);
});

test('the reload command applies a changed config', async () => {
  const site = await Site.start();
  const { env, command } = service(site, readRepo('deploy/systemd/chtail.yaml'));
  const agent = start(command, { env });
  await site.spanOf(await site.query());
  const file = command.at(-1)!;
  write(file, readFileSync(file, 'utf8').replace('name: main', 'name: main\n    service_name: reloaded'));
  await run(valuesOf('ExecReload')[0]!.replace('$MAINPID', String(agent.child.pid)).split(' '));
  await eventually(() => agent.stderr.includes('"msg":"reloaded"'));
  expect((await site.spanOf(await site.query())).resource['service.name']).toBe('reloaded');
});

test('a bad config ends with the status that prevents a restart', async () => {
  const { env, command } = service(await Site.start(), 'sourcse: []');
  const { code } = await start(command, { env }).finished;
  expect(valuesOf('RestartPreventExitStatus')).toEqual([String(code)]);
});
