import { Chtail, otlpTo, sourceOf } from '../support/agent.js';
import type { FullVersion } from '../support/clickhouse-config.js';
import { ClickHouse } from '../support/clickhouse.js';
import { loggedIds, startLoad } from '../support/load.js';
import { Receiver, type Answer, type ReceivedRequest } from '../support/receiver.js';
import { sleep } from '../support/wait.js';

const FAULTS: Answer[] = [
  { status: 503 },
  { status: 500 },
  { status: 429, headers: { 'retry-after': '1' } },
  { status: 401 },
  { status: 413 },
  { status: 'cut' },
  { status: 500, body: 'Permanent error: request to the backend responded with HTTP Status Code 413' },
];

/** How a backend fails one signal, or both, for a while. */
const OUTAGES: Answer[] = [{ status: 404 }, { status: 400, body: 'no tenant' }, { status: 503 }, { status: 500 }];

const holds = ({ logs }: ReceivedRequest, prefix: string) =>
  logs.some(({ attributes }) => attributes['clickhouse.query_id']?.startsWith(prefix));

export const BATCH_SIZE = 50;

/** Numbers in [0, 1) from a seed. */
function generator(seed: number): () => number {
  let state = (Math.abs(Math.trunc(seed)) % 2_147_483_646) + 1;
  const next = () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647;
  next();
  return next;
}

/**
 * Real load on two nodes while the agent is killed, nodes restart, query_log rotates and the backend fails. The seed
 * fixes the order of the faults; what they coincide with is up to the machine.
 */
export async function runFaults({ seed, rounds, version }: { seed: number; rounds: number; version?: FullVersion }) {
  const nodes = await ClickHouse.cluster([
    { version, flushMs: 300 },
    { version, flushMs: 1900, timeZone: 'Asia/Kolkata' },
  ]);
  const receiver = await Receiver.start();
  const agent = new Chtail({
    sources: [
      sourceOf(nodes[0].url, {
        cluster: 'default',
        batch_size: BATCH_SIZE,
        poll_interval: '400ms',
        late_window: '30s',
        metrics: { interval: '3s' },
      }),
    ],
    destinations: [otlpTo(receiver.url)],
  });
  const [random, dice] = [generator(seed), generator(seed + 1)];
  const done = { kills: 0, restarts: 0, rotations: 0, outages: 0, signalOutages: 0, badRecords: 0, failedRequests: 0 };
  let outageOf: Record<string, Answer> = {};
  let failsOnRecord = false;
  let refusesRecords = true;
  let failureRate = 0.1;
  receiver.keepsRequests = false;
  receiver.answer = (request) => {
    if (outageOf[request.signal]) return outageOf[request.signal];
    if (refusesRecords && holds(request, 'bad-')) return { status: 400, body: 'bad record' };
    if (failsOnRecord && holds(request, 'load-fatal-')) return { status: 500 };
    return dice() < failureRate ? (done.failedRequests++, FAULTS[Math.floor(dice() * FAULTS.length)]) : undefined;
  };
  const load = startLoad(nodes, 'load-', { clients: 6, pauseMs: 40, limit: 1_000_000 });

  try {
    let running = agent.start('run');
    const someNode = () => nodes[Math.floor(random() * nodes.length)];
    const kill = async () => {
      await running.stop('SIGKILL');
      running = agent.start('run');
      done.kills++;
    };
    const restart = async () => {
      await someNode().restart();
      done.restarts++;
    };
    const rotate = () =>
      someNode().restart({ tableXml: { query_log: `<ttl>event_date + INTERVAL ${30 + ++done.rotations} DAY</ttl>` } });
    const outage = async () => {
      failureRate = 1;
      await sleep(500 + 2500 * random());
      failureRate = 0.1;
      done.outages++;
    };
    // These last until the next of their kind, so that kills and restarts fall inside them.
    const signalOutage = (signals: string[]) => async () => {
      const answer = OUTAGES[Math.floor(random() * OUTAGES.length)];
      outageOf = Object.fromEntries(signals.map((signal) => [signal, answer]));
      done.signalOutages += signals.length;
    };
    const badRecords = async () => {
      const query = (user: string, query_id: string) => someNode().sql('SELECT 1', { user, params: { query_id } });
      await query('bob', `bad-${done.badRecords++}`);
      failsOnRecord = true;
      await query('alice', `load-fatal-${done.badRecords}`);
      await sleep(3000);
      failsOnRecord = false;
    };
    for (let round = 0; round < rounds; round++) {
      const outages = [['traces'], ['logs'], []].map(signalOutage);
      const events = [kill, kill, kill, restart, rotate, outage, badRecords, ...outages]
        .map((event) => ({ event, order: random() }))
        .sort((a, b) => a.order - b.order);
      for (const { event } of events) {
        await sleep(700 + 1800 * random());
        await event();
      }
    }
    await load.stop();
    const expected = await loggedIds(nodes, 'load-');
    const deliveredUnderFaults = new Set(receiver.ids('spans', 'load-')).size;
    await running.stop();
    failureRate = 0;
    outageOf = {};
    // A refused record is told from a refusing backend only by one that is accepted after it.
    for (const node of nodes) await node.sql('SELECT 1', { user: 'bob' }).then(() => node.flush());
    await agent.exec('run', '--once');
    await agent.once();

    const tally = (kind: 'spans' | 'logs') => {
      const arrived = receiver.ids(kind, 'load-');
      const distinct = new Set(arrived);
      return { lost: expected.filter((id) => !distinct.has(id)).length, repeated: arrived.length - distinct.size };
    };
    const counted = new Map(
      receiver.points
        .filter(
          ({ name, attributes }) => name === 'clickhouse.query.duration' && attributes['clickhouse.user'] === 'alice',
        )
        .map((point) => [JSON.stringify([point.resource['service.instance.id'], point.attributes]), point.value]),
    );
    const [spans, logs] = [tally('spans'), tally('logs')];
    const { set_aside } = await agent.json('status');
    refusesRecords = false;
    await agent.exec('replay', '--refused');
    const { code, missing } = await agent.json('verify');
    return {
      rows: expected.length,
      deliveredUnderFaults,
      ...done,
      spans,
      logs,
      setAside: set_aside.reduce((sum, each) => sum + each.set_aside, 0),
      inHistogram: [...counted.values()].reduce((a, b) => a + b, 0),
      verify: { code, missing },
    };
  } finally {
    await load.stop();
    await agent.dispose();
    await Promise.all([receiver.stop(), ...nodes.map((node) => node.stop())]);
  }
}
