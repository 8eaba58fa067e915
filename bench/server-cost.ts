import { Chtail, otlpTo } from '../test/support/agent.js';
import { ClickHouse, READER } from '../test/support/clickhouse.js';
import { Receiver } from '../test/support/receiver.js';
import { runSqlFiles, WITHOUT_READER } from '../test/support/sql-reader.js';
import { sleep } from '../test/support/wait.js';
import { n, percent, table, targets } from './report.js';
import type { Scenario } from './scenarios.js';

const POLL_SECONDS = 5;
const WARM_UP_SECONDS = 20;
const QUERY_EVERY_MS = 500;
/** As a packaged server has them. */
const SERVER = {
  version: '25.8' as const,
  flushMs: 7500,
  users: WITHOUT_READER,
  with: ['query_views_log', 'asynchronous_insert_log', 'processors_profile_log'],
};

interface CostCase {
  replicas: number;
  destinations: number;
  /** Whether every other query has a traceparent header. */
  traced: boolean;
  /** Whether every fifth query is an INSERT, which also has a part. */
  inserts: boolean;
}

interface ServerCost extends CostCase {
  /** On a replica that the agent's URL does not lead to, where there is one. */
  statementsAPoll: number;
  /** The CPU time that the replica has logged for those statements. */
  cores: number;
}

/** Two queries a second. Returns a function that stops them. */
function startLightLoad(server: ClickHouse, { traced, inserts }: CostCase): () => void {
  let sent = 0;
  const timer = setInterval(() => {
    const sql =
      ++sent % 5 === 0 && inserts
        ? `INSERT INTO orders VALUES (${sent})`
        : `SELECT count() FROM orders WHERE id > ${sent}`;
    const traceparent = `00-${sent.toString(16).padStart(32, 'a')}-${'b'.repeat(16)}-01`;
    void server.sql(sql, { user: 'alice', headers: traced && sent % 2 === 0 ? { traceparent } : {} }).catch(() => {});
  }, QUERY_EVERY_MS);
  return () => clearInterval(timer);
}

/** An agent with the default settings beside full servers under a light load. */
async function measureCost(costCase: CostCase, seconds: number): Promise<ServerCost> {
  const { replicas, destinations } = costCase;
  const servers = await ClickHouse.cluster(Array.from({ length: replicas }, () => SERVER));
  const receivers = await Promise.all(Array.from({ length: destinations }, () => Receiver.start()));
  const agent = new Chtail({
    sources: [{ name: 'bench', url: servers[0].url, ...READER, ...(replicas > 1 && { cluster: 'default' }) }],
    destinations: receivers.map(({ url }, i) => otlpTo(url, { name: `backend-${i}` })),
  });
  const stops: (() => void)[] = [];
  try {
    for (const server of servers) {
      await runSqlFiles(server, READER.password, 'reader', 'reader-cluster');
      await server.quietly('CREATE TABLE orders (id UInt64) ENGINE = MergeTree ORDER BY id');
      await server.flush();
    }
    stops.push(...servers.map((server) => startLightLoad(server, costCase)));
    const running = agent.start('run');
    await sleep(WARM_UP_SECONDS * 1000);
    const from = Math.round(Date.now() / 1000);
    await sleep((seconds + 1) * 1000);
    const { code, stderr } = await running.stop();
    if (code !== 0 || receivers.some(({ spans }) => spans.length < seconds * replicas))
      throw new Error(`the agent did not deliver the load: ${stderr}`);

    const replica = servers.at(-1)!;
    await replica.flush();
    const [{ statements, cpu }] = await replica.rows(`SELECT count() AS statements,
      sum(ProfileEvents['OSCPUVirtualTimeMicroseconds']) / 1e6 AS cpu FROM system.query_log
      WHERE initial_user = '${READER.username}' AND type != 'QueryStart' AND event_time >= ${from} AND event_time < ${from + seconds}`);
    return { ...costCase, statementsAPoll: (statements * POLL_SECONDS) / seconds, cores: cpu / seconds };
  } finally {
    for (const stop of stops) stop();
    await agent.dispose();
    await Promise.all([...servers, ...receivers].map((each) => each.stop()));
  }
}

const USUAL: CostCase = { replicas: 1, destinations: 1, traced: false, inserts: true };

export const serverCost: Scenario = {
  name: 'server-cost',
  heading: 'What it costs the server',
  async run({ scale }) {
    const seconds = Math.max(30, 120 * scale);
    const measure = (...cases: Partial<CostCase>[]) =>
      Promise.all(cases.map((each) => measureCost({ ...USUAL, ...each }, seconds)));
    // The clusters come afterwards, because their eight servers would make the others' CPU time dearer.
    const alone = await measure({ inserts: false }, {}, { traced: true }, { destinations: 3 });
    const clusters = await measure({ replicas: 2 }, { replicas: 6 });
    const [[selects, plain, traced, three], [two, six]] = [alone, clusters];
    const times = (more: ServerCost, fewer: ServerCost) =>
      `${n(more.statementsAPoll / fewer.statementsAPoll, 2)} times`;
    return [
      'Each full 25.8 server runs two queries a second, and flushes its logs every 7.5 s. The agent has the\n' +
        `default settings and the login of reader.sql. Its statements and their CPU time are from one replica's query_log, over ${seconds} s.`,
      table(
        ['Replicas', 'Destinations', 'INSERTs', 'Traced queries', 'Statements a poll', 'Share of a core'],
        [...alone, ...clusters].map((each) => [
          n(each.replicas),
          n(each.destinations),
          each.inserts ? 'a fifth' : 'none',
          each.traced ? 'half' : 'none',
          n(each.statementsAPoll, 1),
          percent(each.cores),
        ]),
      ),
      targets(
        ['Statements a poll, with traced queries', n(traced.statementsAPoll, 1), '5 or fewer'],
        [
          'Server CPU: SELECTs alone, with INSERTs, and traced too',
          [selects, plain, traced].map(({ cores }) => percent(cores)).join(', '),
          'under 1.5%',
        ],
        ['Statements on one replica, 6 replicas against 2', times(six, two), '1.2 times at most'],
        ['Statements, 3 destinations against 1', times(three, plain), '1.2 times at most'],
      ),
    ].join('\n\n');
  },
};
