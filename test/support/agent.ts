import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { READER } from './clickhouse-config.js';

export const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface Finished {
  code: number | null;
  stdout: string;
  stderr: string;
}

/** A `chtail` process. */
export class Running {
  stdout = '';
  stderr = '';
  readonly finished: Promise<Finished>;

  constructor(readonly child: ChildProcess) {
    child.stdout?.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    child.stderr?.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.finished = once(child, 'close').then(([code]) => ({ code, stdout: this.stdout, stderr: this.stderr }));
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<Finished> {
    this.child.kill(signal);
    return this.finished;
  }
}

/** A source that reads `url` as the read-only user, and polls quickly. */
export const sourceOf = (url: string, more: object = {}) => ({
  name: 'test',
  url,
  ...READER,
  poll_interval: '200ms',
  flush_wait: '2s',
  ...more,
});

export const otlpTo = (endpoint: string, more: object = {}) => ({ name: 'backend', type: 'otlp', endpoint, ...more });

/** The built CLI, with a directory of its own for its config and its state. */
export class Chtail {
  readonly directory = mkdtempSync(join(tmpdir(), 'chtail-agent-'));
  readonly stateDir = join(this.directory, 'state');
  private readonly started: Running[] = [];

  /** `config` may be changed between commands. Without one, the command gets no file. */
  constructor(
    public config: any,
    public env: Record<string, string> = {},
  ) {}

  start(...args: string[]): Running {
    if (this.config) {
      // An earlier command may be reading the file at this moment, and must not find it empty.
      writeFileSync(join(this.directory, 'next.yaml'), stringify(this.config));
      renameSync(join(this.directory, 'next.yaml'), join(this.directory, 'chtail.yaml'));
    }
    const inherited = Object.entries(process.env).filter(
      ([name]) => !/^(OTEL_|CLICKHOUSE_|CHTAIL_)|_proxy$/i.test(name),
    );
    const child = spawn(process.execPath, [CLI, ...args, ...(this.config ? ['-c', 'chtail.yaml'] : [])], {
      cwd: this.directory,
      env: { ...Object.fromEntries(inherited), ...this.env },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    this.started.push(new Running(child));
    return this.started.at(-1)!;
  }

  exec(...args: string[]): Promise<Finished> {
    return this.start(...args).finished;
  }

  /** `run --once`, which must succeed. */
  async once(): Promise<Finished> {
    const result = await this.exec('run', '--once');
    if (result.code !== 0) throw new Error(`run --once exited ${result.code}:\n${result.stderr}`);
    return result;
  }

  /** A command with `--json`: its object, and its exit code as `code`. */
  async json(...args: string[]): Promise<any> {
    const { code, stdout, stderr } = await this.exec(...args, '--json');
    if (!stdout) throw new Error(`${args[0]} exited ${code}:\n${stderr}`);
    return { ...JSON.parse(stdout), code };
  }

  /** The end of what its latest commands have logged. The `run` commands are always among them. */
  get recentLogs(): string {
    const shown = this.started.filter(({ child }, i) => child.spawnargs[2] === 'run' || i >= this.started.length - 2);
    const describe = ({ child, stderr }: Running) =>
      `chtail ${child.spawnargs.slice(2).join(' ')} (exit code ${child.exitCode}):\n${stderr.slice(-3000)}`;
    return shown.slice(-5).map(describe).join('\n');
  }

  /** Kills what is still running, and deletes the directory. */
  async dispose(): Promise<void> {
    await Promise.all(this.started.map((running) => running.stop('SIGKILL')));
    rmSync(this.directory, { recursive: true, force: true });
  }
}
