import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { configXml, isFull, usersXml, type ServerOptions } from './clickhouse-config.js';
import { wheelDirectory } from './full-servers.mjs';
import { eventually, freePort } from './wait.js';

export { FULL_VERSIONS, NEWEST, READER } from './clickhouse-config.js';

const LAUNCHER = fileURLToPath(new URL('clickhouse-process.cjs', import.meta.url));
const WHEEL_LAUNCHER = fileURLToPath(new URL('clickhouse-process.py', import.meta.url));
const FULL_LAUNCHER = fileURLToPath(new URL('full-server.py', import.meta.url));

export interface QueryOptions {
  user?: string;
  password?: string;
  params?: Record<string, string | number>;
  headers?: Record<string, string>;
}

/** A real ClickHouse server from a chdb package, in a child process that ends when this one does. */
export class ClickHouse {
  readonly directory = mkdtempSync(join(tmpdir(), 'chtail-clickhouse-'));
  private child: ChildProcess | undefined;
  /** The ids, in hex, of the latest queries that were answered. */
  private answered: string[] = [];

  private constructor(public options: ServerOptions) {
    if (isFull(options)) return;
    mkdirSync(join(this.directory, 'db/metadata'), { recursive: true });
    // Without an Atomic system database the log tables do not survive a restart.
    writeFileSync(
      join(this.directory, 'db/metadata/system.sql'),
      `ATTACH DATABASE _ UUID '${randomUUID()}' ENGINE = Atomic`,
    );
  }

  static async start(options: Partial<ServerOptions> = {}): Promise<ClickHouse> {
    const server = new ClickHouse({ httpPort: await freePort(), tcpPort: await freePort(), ...options });
    await server.boot();
    return server;
  }

  /** Starts one node per entry, all in the cluster `default`. */
  static async cluster(nodes: Partial<ServerOptions>[]): Promise<ClickHouse[]> {
    const clusterPorts = await Promise.all(nodes.map(freePort));
    return Promise.all(nodes.map((node, i) => ClickHouse.start({ clusterPorts, tcpPort: clusterPorts[i], ...node })));
  }

  get url(): string {
    return `http://${this.options.address ?? '127.0.0.1'}:${this.options.httpPort}`;
  }

  get pid(): number {
    if (isFull(this.options)) return this.child!.pid!;
    return Number(readFileSync(join(this.directory, 'pid'), 'utf8'));
  }

  async boot(changes: Partial<ServerOptions> = {}): Promise<void> {
    this.options = { ...this.options, ...changes };
    writeFileSync(join(this.directory, 'config.xml'), configXml(this.directory, this.options));
    writeFileSync(join(this.directory, 'users.xml'), usersXml(this.options));
    const [command, ...args] = this.commandLine();
    const child = spawn(command, args, {
      stdio: ['pipe', 'ignore', 'pipe'],
      cwd: this.directory,
      env: {
        ...process.env,
        TZ: this.options.timeZone ?? 'UTC',
        CLICKHOUSE_WATCHDOG_ENABLE: '0',
        CHTAIL_TEST_HOSTNAME: this.options.hostName ?? '',
      },
      detached: true,
    });
    this.child = child;
    let stderr = '';
    child.stderr.on('data', (chunk) => (stderr = (stderr + chunk).slice(-4000)));
    await eventually(() => child.exitCode !== null || this.quietly('SELECT 1'), 60_000).catch(() => {});
    await this.quietly('SELECT 1').catch((cause) => {
      const log = join(this.directory, 'server.log');
      stderr += existsSync(log) ? (readFileSync(log, 'utf8').match(/<Error>.*/g) ?? []).slice(-3).join('\n') : '';
      throw new Error(`ClickHouse did not start: ${stderr}`, { cause });
    });
  }

  private commandLine(): string[] {
    const { version, hostName } = this.options;
    const embedded = version
      ? ['python3', '-B', WHEEL_LAUNCHER, wheelDirectory(version)]
      : [process.execPath, LAUNCHER];
    // The embedded server opens /dev/stdin by name, which works for a pipe but not for the socket that Node hands out.
    if (!isFull(this.options)) return ['sh', '-c', 'cat | "$@"', 'sh', ...embedded, this.directory];
    const ownHostName = hostName ? ['unshare', '--uts', ...(process.getuid!() === 0 ? [] : ['--map-root-user'])] : [];
    return [...ownHostName, ...this.fullProgram('server'), `--config-file=${this.directory}/config.xml`];
  }

  /** The command line of a full server's own `clickhouse-server` or `clickhouse-client`. */
  fullProgram(program: 'server' | 'client'): string[] {
    return ['python3', FULL_LAUNCHER, wheelDirectory(this.options.version), program];
  }

  /** Runs the real clickhouse-client against a full server, and returns what it printed. */
  async client(...args: string[]): Promise<string> {
    const [command, ...start] = this.fullProgram('client');
    const target = ['--host', this.options.address ?? '127.0.0.1', '--port', String(this.options.tcpPort)];
    const running = promisify(execFile)(command, [...start, ...target, ...args]);
    running.child.stdin!.end();
    return (await running).stdout.trimEnd();
  }

  /** Stops cleanly, which flushes the logs. The data stays for `boot`. */
  async halt(): Promise<void> {
    const child = this.child;
    this.child = undefined;
    if (!child || child.exitCode !== null) return;
    if (isFull(this.options)) child.kill('SIGTERM');
    else child.stdin?.end();
    const impatience = setTimeout(() => process.kill(-child.pid!, 'SIGKILL'), 20_000);
    await once(child, 'exit');
    clearTimeout(impatience);
  }

  async restart(changes: Partial<ServerOptions> = {}): Promise<void> {
    await this.halt();
    await this.boot(changes);
  }

  /** Ends the server at once. The data stays for `boot`. */
  async kill(): Promise<void> {
    const child = this.child;
    this.child = undefined;
    if (child && child.exitCode === null && child.signalCode === null) {
      process.kill(-child.pid!, 'SIGKILL');
      await once(child, 'exit');
    }
  }

  /** Ends the server at once and deletes its data. */
  async stop(): Promise<void> {
    await this.kill();
    rmSync(this.directory, { recursive: true, force: true, maxRetries: 5 });
  }

  async sql(query: string, { user = 'default', password = '', params, headers }: QueryOptions = {}): Promise<string> {
    const search = new URLSearchParams(Object.entries(params ?? {}).map(([key, value]) => [key, String(value)]));
    const response = await fetch(`${this.url}/?${search}`, {
      method: 'POST',
      body: query,
      headers: { connection: 'close', 'X-ClickHouse-User': user, 'X-ClickHouse-Key': password, ...headers },
    });
    const text = await response.text();
    const id = params?.log_queries === 0 ? null : response.headers.get('x-clickhouse-query-id');
    if (id) this.answered = [...this.answered.slice(-63), Buffer.from(id).toString('hex')];
    if (!response.ok) throw new Error(text);
    return text.trimEnd();
  }

  /** Runs a statement that leaves no row in query_log, so that a test's own bookkeeping stays out of its counts. */
  quietly(query: string, params: QueryOptions['params'] = {}): Promise<string> {
    return this.sql(query, { params: { log_queries: 0, ...params } });
  }

  async rows<Row = any>(query: string): Promise<Row[]> {
    const text = await this.quietly(query, {
      default_format: 'JSONEachRow',
      output_format_json_quote_64bit_integers: 0,
    });
    return text ? text.split('\n').map((line) => JSON.parse(line)) : [];
  }

  /** The server answers a query before it queues the query's row, so those answered are first waited for. */
  async flush(): Promise<void> {
    const ids = this.answered.splice(0).map((id) => `unhex('${id}')`);
    const ending = `SELECT 1 FROM system.processes WHERE query_id IN (${ids.join(', ')})`;
    if (ids.length > 0) await eventually(async () => !(await this.quietly(ending)));
    await this.quietly('SYSTEM FLUSH LOGS');
  }

  async emptyLogs(): Promise<void> {
    await this.flush();
    const tables = await this.rows("SELECT name FROM system.tables WHERE database = 'system' AND engine = 'MergeTree'");
    for (const { name } of tables) await this.quietly(`TRUNCATE TABLE system.${name}`);
    // A merge that the truncation cancels is logged as an error.
    await this.flush();
    if (
      tables.some(({ name }) => name === 'text_log') &&
      (await this.quietly("SELECT 1 FROM system.text_log WHERE level <= 'Warning'"))
    )
      await this.emptyLogs();
  }

  /** CPU seconds that the server's process has used. Linux only. */
  cpuSeconds(): number {
    return processCpuSeconds(this.pid);
  }
}

export function processCpuSeconds(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]!.split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}
