import { spawn, type SpawnOptions } from 'node:child_process';
import { chmodSync, cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { Running } from '../../support/agent.js';

export const inRepo = (path: string) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));
export const readRepo = (path: string) => readFileSync(inRepo(path), 'utf8');

/** Put there by scripts/install-validators.mjs. */
export const validator = (name: string) => inRepo(`.cache/validators/bin/${name}`);

export const INSTALL_TIMEOUT_MS = 900_000;

/** For npm: nothing that ties it to this checkout, and SQLite compiled in seconds where there is no prebuilt one. */
export const INSTALL_ENV: NodeJS.ProcessEnv = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_(package_|config_local_prefix)|NODE_ENV$)/.test(name)),
  ),
  PATH: process.env.PATH!.replace(/[^:]*node_modules\/\.bin:/g, ''),
  CFLAGS: '-O0',
  CXXFLAGS: '-O0',
  JOBS: 'max',
};

/** Ends with the test, together with its children. */
export function start([command, ...args]: string[], options: SpawnOptions = {}): Running {
  const child = spawn(command!, args, { stdio: ['ignore', 'pipe', 'pipe'], detached: true, ...options });
  onTestFinished(() => {
    if (child.pid && child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGKILL');
  });
  return new Running(child);
}

/** The output of a command that must succeed. */
export async function run(command: string[], options: SpawnOptions = {}): Promise<string> {
  const { code, stdout, stderr } = await start(command, options).finished;
  if (code !== 0) throw new Error(`${command.join(' ')} exited ${code}:\n${(stdout + stderr).slice(-4000)}`);
  return stdout.trim();
}

/** A directory that any user may enter, deleted after the test. */
export function scratch(): string {
  const directory = mkdtempSync(join(tmpdir(), 'chtail-deploy-'));
  chmodSync(directory, 0o755);
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export function write(path: string, content: string): string {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

/** What a clone would hold if the work tree were committed. */
export async function copyOfSources(): Promise<string> {
  const directory = scratch();
  const listed = await run(['git', 'ls-files', '--cached', '--others', '--exclude-standard'], { cwd: inRepo('.') });
  for (const file of listed.split('\n')) if (existsSync(inRepo(file))) cpSync(inRepo(file), join(directory, file));
  return directory;
}
