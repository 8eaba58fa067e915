import { eventually, sleep } from '../test/support/wait.js';
import { chtail, measure, memoryMb, startNode } from './contenders.js';
import { mb, n, targets } from './report.js';
import { addLongQueries } from './rows.js';
import { FAR_MS, withBacklog, withServer, type Scenario } from './scenarios.js';

const LONG_QUERIES = 40_000;
const SOURCES = 50;
const ROWS_A_SOURCE = 10_000;
const OUTAGE_MS = 30_000;

export const longQueries: Scenario = {
  name: 'long',
  heading: 'Long queries',
  run({ scale }) {
    const rows = LONG_QUERIES * scale;
    return withServer(
      (server) => addLongQueries(server, rows),
      async (server, sink) => {
        sink.delayMs = FAR_MS;
        const { seconds, peakMb } = await measure(server, [...chtail(server, sink), '--once']);
        sink.expect(rows);
        return [
          `${n(rows)} queries of 16 KiB, the longest that are read by default, drained in ${n(seconds)} s. The backend answers in ${FAR_MS} ms,\n` +
            'so that as much is in flight as ever can be.',
          targets(['Peak memory', mb(peakMb), 'under 256 MB']),
        ].join('\n\n');
      },
    );
  },
};

export const manySources: Scenario = {
  name: 'many',
  heading: 'Many sources',
  optional: true,
  run({ scale }) {
    const rows = ROWS_A_SOURCE * scale;
    return withBacklog(rows, async (server, sink) => {
      sink.down = true;
      const agent = startNode(...chtail(server, sink, { sources: SOURCES }));
      await sleep(OUTAGE_MS * scale);
      const downMb = memoryMb(agent, 'VmHWM');
      sink.down = false;
      await eventually(() => sink.lastRowsAt > 0 && Date.now() - sink.lastRowsAt > OUTAGE_MS, 600_000);
      const peakMb = memoryMb(agent, 'VmHWM');
      await agent.stop();
      sink.expect(rows, SOURCES);
      return [
        `${SOURCES} sources have ${n(rows)} rows each. The backend is down at first, and then takes them all.`,
        targets(
          ['Peak memory while the backend is down', mb(downMb), 'under 200 MB'],
          ['Peak memory', mb(peakMb), 'under 300 MB'],
        ),
      ].join('\n\n');
    });
  },
};
