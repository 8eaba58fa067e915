import { processCpuSeconds } from '../test/support/clickhouse.js';
import { eventually, sleep } from '../test/support/wait.js';
import { chtail, loggedCpuSeconds, measure, startNode } from './contenders.js';
import { mb, n, percent, table } from './report.js';
import { addQueries } from './rows.js';
import { BACKLOG_SECONDS, FLUSH_MS, withBacklog, type Scenario } from './scenarios.js';

const RATES = [1000, 10_000];
/** One whole recount falls into a watch of this length. */
const WATCH_SECONDS = 60;

/** Drains a backlog, then keeps up with rows that come at the backlog's rate, a flush at a time. Returns a row of the table. */
function drainThenFollow(perSecond: number): Promise<string[]> {
  const rows = perSecond * BACKLOG_SECONDS;
  return withBacklog(rows, async (server, sink) => {
    const args = chtail(server, sink);
    const drain = await measure(server, [...args, '--once']);
    sink.expect(rows);

    const agent = startNode(...args);
    await sleep(5000);
    const [startedAt, agentCpu] = [Date.now(), processCpuSeconds(agent.child.pid!)];
    const perFlush = (perSecond * FLUSH_MS) / 1000;
    const visibleAt: number[] = [];
    for (let flush = 0; flush < (WATCH_SECONDS * 1000) / FLUSH_MS; flush++) {
      await sleep(Math.max(0, startedAt + flush * FLUSH_MS - Date.now()));
      await addQueries(server, perFlush, (startedAt + (flush - 1) * FLUSH_MS) * 1000, perSecond);
      visibleAt.push(Date.now());
    }
    await eventually(() => sink.lastRowsAt > visibleAt.at(-1)! && Date.now() - sink.lastRowsAt > 6000, 120_000);
    const agentCores = (processCpuSeconds(agent.child.pid!) - agentCpu) / WATCH_SECONDS;
    await agent.stop();
    const cost = await loggedCpuSeconds(server, Math.floor(startedAt / 1000));

    let arrived = 0;
    const arrivals = sink.expect(perFlush * visibleAt.length).map(({ at, rows }) => ({ at, upTo: (arrived += rows) }));
    const delays = visibleAt.map(
      (at, flush) => (arrivals.find(({ upTo }) => upTo >= (flush + 1) * perFlush)!.at - at) / 1000,
    );
    return [
      n(perSecond),
      percent(agentCores),
      percent(cost.all / WATCH_SECONDS),
      `${n(1000 * cost.recount)} ms`,
      `${n(Math.max(...delays), 1)} s`,
      mb(drain.peakMb),
    ];
  });
}

export const keepingUp: Scenario = {
  name: 'steady',
  heading: 'Keeping up',
  optional: true,
  async run({ scale }) {
    const lines: string[][] = [];
    for (const rate of RATES) lines.push(await drainThenFollow(rate * scale));
    const header = [
      'Rows a second',
      'Agent, of a core',
      'Server, of a core',
      'The costliest recount',
      'The longest delay',
    ];
    return table([...header, 'Peak memory in the drain before'], lines);
  },
};
