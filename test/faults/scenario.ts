import { Chtail, otlpTo, sourceOf } from '../support/agent.js';
import { ClickHouse } from '../support/clickhouse.js';
import { loggedIds, startLoad } from '../support/load.js';
import { Receiver, type Answer } from '../support/receiver.js';
import { sleep } from '../support/wait.js';

const FAULTS: Answer[] = [
  { status: 503 },
  { status: 500 },
  { status: 429, headers: { 'retry-after': '1' } },
  { status: 401 },
  { status: 413 },
  { status: 'cut' },
];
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
export async function runFaults({ seed, rounds }: { seed: number; rounds: number }) {
  const nodes = await ClickHouse.cluster([{ flushMs: 300 }, { flushMs: 1900, timeZone: 'Asia/Kolkata' }]);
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
  const done = { kills: 0, restarts: 0, rotations: 0, outages: 0, failedRequests: 0 };
  let failureRate = 0.1;
  receiver.keepsRequests = false;
  receiver.answer = () =>
    dice() < failureRate ? (done.failedRequests++, FAULTS[Math.floor(dice() * FAULTS.length)]) : undefined;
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
    for (let round = 0; round < rounds; round++) {
      const events = [kill, kill, kill, restart, rotate, outage]
        .map((event) => ({ event, order: random() }))
        .sort((a, b) => a.order - b.order);
      for (const { event } of events) {
        await sleep(1000 + 2500 * random());
        await event();
      }
    }
    await load.stop();
    const expected = await loggedIds(nodes, 'load-');
    const deliveredUnderFaults = new Set(receiver.ids('spans', 'load-')).size;
    await running.stop();
    failureRate = 0;
    await agent.once();
    // A record whose request of one met a 413 by chance has been set aside.
    await agent.exec('replay', '--refused');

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
    const { code, missing } = await agent.json('verify');
    return {
      rows: expected.length,
      deliveredUnderFaults,
      ...done,
      spans: tally('spans'),
      logs: tally('logs'),
      inHistogram: [...counted.values()].reduce((a, b) => a + b, 0),
      verify: { code, missing },
    };
  } finally {
    await load.stop();
    await agent.dispose();
    await Promise.all([receiver.stop(), ...nodes.map((node) => node.stop())]);
  }
}
