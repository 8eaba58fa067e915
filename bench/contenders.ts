import { spawn } from 'node:child_process';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { sign } from '../src/clickhouse/own.js';
import { selectSql } from '../src/clickhouse/select.js';
import { parseConfig } from '../src/load-config.js';
import { Source } from '../src/source/source.js';
import { TableReader } from '../src/source/table-reader.js';
import { queryLog } from '../src/tables/query-log.js';
import { CLI, otlpTo, Running } from '../test/support/agent.js';
import { READER, type ClickHouse } from '../test/support/clickhouse.js';
import type { Sink } from './sink.js';

export interface Measured {
  seconds: number;
  agentCpu: number;
  peakMb: number;
  serverCpu: number;
}

const REPORT_USAGE = 'data:text/javascript,process.on("exit",()=>console.log(JSON.stringify(process.resourceUsage())))';
const script = (name: string) => fileURLToPath(new URL(name, import.meta.url));
const readerUrl = ({ url }: ClickHouse) => url.replace('//', `//${READER.username}:${READER.password}@`);

export const startNode = (...args: string[]) =>
  new Running(spawn(process.execPath, ['--import', REPORT_USAGE, ...args], { stdio: ['ignore', 'pipe', 'pipe'] }));

/** Linux only. */
export function memoryMb({ child }: Running, field: 'VmRSS' | 'VmHWM'): number {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))![1]) / 1024;
}

/** Returns a function that gives the share of the cores' time that a virtual machine's host has taken since. Linux only. */
export function watchSteal(): () => number {
  const read = () => readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number);
  const before = read();
  return () => {
    const ticks = read().map((count, i) => count - before[i]);
    return ticks[7] / ticks.reduce((sum, count) => sum + count);
  };
}

const median = (values: number[]) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

export const medians = (runs: Measured[]) =>
  Object.fromEntries(
    Object.keys(runs[0]).map((key) => [key, median(runs.map((run) => run[key]))]),
  ) as unknown as Measured;

/** The CPU time that a server has logged for the agent's queries from the second `from` on, and for its costliest count. */
export async function loggedCpuSeconds(
  server: ClickHouse,
  from: number,
  seconds = 86_400,
): Promise<{ all: number; recount: number }> {
  await server.flush();
  const [cost] =
    await server.rows(`SELECT sum(cpu) AS all, maxIf(cpu, position(query, 'r_stamps') > 0) AS recount FROM (
    SELECT query, ProfileEvents['OSCPUVirtualTimeMicroseconds'] / 1e6 AS cpu FROM system.query_log
    WHERE user = '${READER.username}' AND event_time >= ${from} AND event_time < ${from + seconds})`);
  return cost;
}

/** A whole process, from its start to its exit. */
export async function measure(server: ClickHouse, args: string[]): Promise<Measured> {
  const [startedAt, serverCpu] = [performance.now(), server.cpuSeconds()];
  const running = startNode(...args);
  // A child's own maxRSS starts from its parent's, so the peak is watched from outside.
  let peakMb = 0;
  const watch = setInterval(() => {
    try {
      peakMb = memoryMb(running, 'VmHWM');
    } catch {
      // It has just exited.
    }
  }, 50);
  const { code, stdout, stderr } = await running.finished.finally(() => clearInterval(watch));
  if (code !== 0) throw new Error(`${args[0]} exited ${code}: ${stderr}`);
  const usage = JSON.parse(stdout);
  return {
    seconds: (performance.now() - startedAt) / 1000,
    agentCpu: (usage.userCPUTime + usage.systemCPUTime) / 1e6,
    peakMb,
    serverCpu: server.cpuSeconds() - serverCpu,
  };
}

/** The arguments of `chtail run` with new state, and default settings besides those in `source`. */
export function chtail(server: ClickHouse, sink: Sink, { sources = 1, source = {} } = {}): string[] {
  const directory = mkdtempSync(join(server.directory, 'agent-'));
  const config = {
    state_dir: directory,
    sources: Array.from({ length: sources }, (_, i) => ({
      name: `bench-${i}`,
      url: server.url,
      ...READER,
      ...source,
    })),
    destinations: [otlpTo(sink.url)],
  };
  writeFileSync(join(directory, 'chtail.yaml'), JSON.stringify(config));
  return [CLI, 'run', '-c', join(directory, 'chtail.yaml')];
}

export const baseline = (server: ClickHouse, sink: Sink) => [script('baseline.mjs'), server.url, sink.url];

/** Fetches with chtail's own columns and conditions, in one unsorted query. */
export async function ceiling(server: ClickHouse, rows: number): Promise<string[]> {
  const source = new Source(parseConfig({ sources: [{ name: 'bench', url: server.url, ...READER }] }).sources[0], []);
  const nodes = await source.discover().finally(() => source.close());
  const select = {
    ...new TableReader(source, nodes[0], queryLog).rowsOf({ from: 0, to: 2 ** 31 }),
    where: "toInt8(type) != 1 AND user IN ('alice', 'bob')",
    commonWhere: undefined,
    rest: '',
  };
  const file = join(server.directory, 'ceiling.sql');
  writeFileSync(file, sign(`${selectSql(nodes[0], nodes, select)} FORMAT JSONCompactEachRow`));
  return [script('ceiling.mjs'), readerUrl(server), file, String(rows)];
}
