import { ClickHouse, processCpuSeconds, READER } from '../test/support/clickhouse.js';
import { sleep } from '../test/support/wait.js';
import { chtail, loggedCpuSeconds, memoryMb, startNode } from './contenders.js';
import { addOlderRows, settle, SMALL_MERGES } from './rows.js';
import { FLUSH_MS } from './scenarios.js';
import { Sink } from './sink.js';

const POLL_MS = 5000;
const WATCH_SECONDS = 180;

export interface QuietServer {
  olderRows: number;
  /** Whether the server logs the agent's own queries. */
  logged: boolean;
  metrics: boolean;
}

const UNLOGGED = { [READER.username]: { password: READER.password, settings: { readonly: 1, log_queries: 0 } } };

/**
 * Quiet servers, each beside an agent. Of two more, one is asked `SELECT 1` at each poll, which is the least that any
 * reader could do, and the other is left alone: its CPU time is subtracted.
 */
export async function quiet(cases: QuietServer[]) {
  const sink = await Sink.start();
  const all = [...cases, cases[0], cases[0]];
  const servers = await Promise.all(
    all.map(({ logged }) =>
      ClickHouse.start({ flushMs: FLUSH_MS, tableXml: SMALL_MERGES, users: logged ? {} : UNLOGGED }),
    ),
  );
  const [barelyAsked, leftAlone] = servers.slice(cases.length);
  let asking: NodeJS.Timeout | undefined;
  try {
    for (const [i, server] of servers.entries()) {
      await server.flush();
      await addOlderRows(server, all[i].olderRows);
    }
    await Promise.all(servers.map(settle));
    const agents = cases.map(({ metrics }, i) =>
      startNode(...chtail(servers[i], sink, { source: { metrics: { enabled: metrics } } })),
    );
    asking = setInterval(() => barelyAsked.sql('SELECT 1'), POLL_MS);
    await sleep(20_000);
    const pids = [...servers.map(({ pid }) => pid), ...agents.map(({ child }) => child.pid!)];
    const [from, before] = [Math.round(Date.now() / 1000), pids.map(processCpuSeconds)];
    await sleep(WATCH_SECONDS * 1000);
    const cores = new Map(pids.map((pid, i) => [pid, (processCpuSeconds(pid) - before[i]) / WATCH_SECONDS]));
    const added = ({ pid }: ClickHouse) => cores.get(pid)! - cores.get(leftAlone.pid)!;
    const results = cases.map(async (each, i) => ({
      ...each,
      serverCores: added(servers[i]),
      agentCores: cores.get(agents[i].child.pid!)!,
      agentMb: memoryMb(agents[i], 'VmRSS'),
      queryCores:
        (await agents[i].stop().then(() => loggedCpuSeconds(servers[i], from, WATCH_SECONDS))).all / WATCH_SECONDS,
    }));
    return { servers: await Promise.all(results), leastCores: added(barelyAsked) };
  } finally {
    clearInterval(asking);
    await Promise.all(servers.map((server) => server.stop()));
  }
}
