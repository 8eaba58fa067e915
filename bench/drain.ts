import { baseline, ceiling, chtail, measure, medians, type Measured } from './contenders.js';
import { mb, microsEach, n, percent, perSecond, table, targets } from './report.js';
import { FAR_MS, withBacklog, type Scenario } from './scenarios.js';

const ROWS = 300_000;

export const drain: Scenario = {
  name: 'drain',
  heading: 'Draining a backlog',
  run({ scale, rounds }) {
    const rows = ROWS * scale;
    return withBacklog(rows, async (server, sink) => {
      const checked = async (args: string[], delayMs = 0) => {
        sink.delayMs = delayMs;
        const measured = await measure(server, args);
        sink.expect(rows);
        return measured;
      };
      const runs: Record<'read' | 'near' | 'far', Measured[]> = { read: [], near: [], far: [] };
      const sdk = await checked(baseline(server, sink));
      for (let round = 0; round < rounds; round++) {
        runs.read.push(await measure(server, await ceiling(server, rows)));
        runs.near.push(await checked([...chtail(server, sink), '--once']));
        runs.far.push(await checked([...chtail(server, sink), '--once'], FAR_MS));
      }
      const [read, near, far] = [runs.read, runs.near, runs.far].map(medians);

      const line = (name: string, { seconds, agentCpu, peakMb, serverCpu }: Measured) => [
        name,
        perSecond(rows, seconds),
        microsEach(agentCpu, rows),
        mb(peakMb),
        microsEach(serverCpu, rows),
      ];
      const times = runs.near.map(({ seconds }) => seconds);
      const peakMb = Math.max(...[...runs.near, ...runs.far].map((run) => run.peakMb));
      return [
        `${n(rows)} queries on ClickHouse ${await server.quietly('SELECT version()')}. Each figure is for a whole process, and is the median of ${rounds} runs,\n` +
          `except that the baseline runs once. chtail's runs to the near backend took ${n(Math.min(...times), 1)} to ${n(Math.max(...times), 1)} s.`,
        table(
          ['', 'Rows a second', 'Agent CPU a row', 'Peak memory', 'Server CPU a row'],
          [
            line('Ceiling', read),
            line('Baseline', sdk),
            line('chtail', near),
            line(`chtail, to a backend at ${FAR_MS} ms`, far),
          ],
        ),
        targets(
          ['Agent CPU a row, against the baseline', n(near.agentCpu / sdk.agentCpu, 2), '0.2 or less'],
          ['Drain, against the ceiling', percent(read.seconds / near.seconds), '20% or more'],
          [
            `Drain to a backend at ${FAR_MS} ms, against a near one`,
            percent(near.seconds / far.seconds),
            '80% or more',
          ],
          ['The highest peak of memory', mb(peakMb), 'under 200 MB'],
        ),
      ].join('\n\n');
    });
  },
};
