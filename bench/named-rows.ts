import type { ClickHouse } from '../test/support/clickhouse.js';
import { chtail, measure, type Measured } from './contenders.js';
import { microsEach, n, percent, perSecond, table, targets } from './report.js';
import { addLines, addParts } from './rows.js';
import { addBacklog, withServer, type Scenario } from './scenarios.js';

const ROWS = 100_000;
const TABLES = ['query_log', 'part_log', 'text_log'];

/** A source that reads only these of the tables that have rows. */
const reading = (...tables: string[]) => ({
  metrics: { enabled: false },
  ...Object.fromEntries(TABLES.map((name) => [name, { enabled: tables.includes(name) }])),
});

const added = (more: Measured, less: Measured) => ({
  seconds: more.seconds - less.seconds,
  agentCpu: more.agentCpu - less.agentCpu,
  serverCpu: more.serverCpu - less.serverCpu,
});

export const namedRows: Scenario = {
  name: 'named',
  heading: 'Parts and log lines that name a query',
  run({ scale }) {
    const rows = ROWS * scale;
    const fill = async (server: ClickHouse) => {
      await addBacklog(server, rows);
      await addParts(server);
      await addLines(server);
    };
    return withServer(fill, async (server, sink) => {
      const once = (source: object) => measure(server, [...chtail(server, sink, { source }), '--once']);
      const withQueries = async (other?: { table: string; signal: string; mark: string }) => {
        const measured = await once(reading('query_log', ...(other ? [other.table] : [])));
        if (other) sink.expectInQueries(other.signal, other.mark, rows);
        sink.expect(rows);
        return measured;
      };
      const startUp = await once({ ...reading('query_log'), backfill: '0' });
      sink.expect(0);
      const alone = await withQueries();
      const queries = added(alone, startUp);
      const parts = added(await withQueries({ table: 'part_log', signal: 'traces', mark: 'NewPart' }), alone);
      const lines = added(await withQueries({ table: 'text_log', signal: 'logs', mark: 'BenchLogger' }), alone);

      return [
        `${n(rows)} queries, each with one new part and one warning. The figures for queries are what they add to a run with no rows.\n` +
          'Those for parts and lines are what they add to the run with only queries. Metrics are off, and each run is made once.',
        table(
          ['', 'Rows a second', 'Agent CPU a row', 'Server CPU a row'],
          Object.entries({ Queries: queries, Parts: parts, 'Log lines': lines }).map(([name, cost]) => [
            name,
            perSecond(rows, cost.seconds),
            microsEach(cost.agentCpu, rows),
            microsEach(cost.serverCpu, rows),
          ]),
        ),
        targets(
          ['Parts, against queries', percent(queries.seconds / parts.seconds), '50% or more'],
          ['Log lines, against queries', percent(queries.seconds / lines.seconds), '50% or more'],
        ),
      ].join('\n\n');
    });
  },
};
