import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { devPackagesIn } from './support/packages.js';
import {
  copyOfSources,
  INSTALL_ENV,
  INSTALL_TIMEOUT_MS,
  readRepo,
  run,
  scratch,
  start,
  write,
} from './support/shell.js';
import { Site } from './support/site.js';

const npm = (cwd: string, ...args: string[]) => run(['npm', ...args], { cwd, env: INSTALL_ENV });

async function gitUrl(): Promise<string> {
  const cwd = await copyOfSources();
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Test']])
    await run(['git', ...args], { cwd });
  return `git+file://${cwd}`;
}

async function expectWorkingInstall(chtail: string, directory: string): Promise<void> {
  expect(devPackagesIn(directory)).toEqual([]);
  const site = await Site.start();
  const options = { cwd: scratch(), env: { PATH: INSTALL_ENV.PATH, ...site.env } };
  expect(await run([chtail, '--version'], options)).toBe(JSON.parse(readRepo('package.json')).version);

  const id = await site.query();
  const agent = start([chtail, 'run'], options);
  expect((await site.spanOf(id)).attributes['clickhouse.user']).toBe('alice');
  const page = await site.statusPage();
  expect(Object.keys(page).length).toBeGreaterThan(2);
  expect(Object.entries(page).filter(([, status]) => status !== 200)).toEqual([]);
  expect((await agent.stop()).code).toBe(0);
}

describe('an install outside the checkout', { timeout: INSTALL_TIMEOUT_MS }, () => {
  test('from the tarball of a bare clone ships, and has the deployment files', async () => {
    const sources = await copyOfSources();
    write(join(sources, 'dist/stale.js'), '');
    const tarball = join(sources, await npm(sources, 'pack', '--silent'));
    const prefix = scratch();
    await npm(prefix, 'install', '--global', '--prefix', prefix, '--allow-scripts=better-sqlite3', tarball);

    const has = (path: string) => existsSync(join(prefix, 'lib/node_modules/chtail', path));
    const wanted = ['deploy/systemd/chtail.service', 'deploy/sql/reader.sql', 'config/chtail.schema.json', 'LICENSE'];
    expect([...wanted, 'src', 'test', 'state', 'dist/stale.js'].filter(has)).toEqual(wanted);
    await expectWorkingInstall(join(prefix, 'bin/chtail'), prefix);
  });

  test('from a git URL ships', async () => {
    const project = scratch();
    write(join(project, 'package.json'), JSON.stringify({ allowScripts: { 'better-sqlite3': true } }));
    await npm(project, 'install', '--allow-git=all', await gitUrl());
    await expectWorkingInstall(join(project, 'node_modules/.bin/chtail'), project);
  });

  test('from a git URL with --global names the command that works', async () => {
    const prefix = scratch();
    const installing = npm(prefix, 'install', '--global', '--prefix', prefix, '--allow-git=all', await gitUrl());
    await expect(installing).rejects.toThrow('npm install -g "$(npm pack --silent URL)"');
  });
});
