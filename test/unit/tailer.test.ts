import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { chunksOf, groupBy } from '../../src/lists.js';
import { State } from '../../src/state/state.js';
import { copyCounter, isSumOf } from '../../src/tail/copies.js';
import { Tailer } from '../../src/tail/tailer.js';
import { CHECKSUM_MODULUS, minuteOf, type RowStatus, type Reader, type Stamped } from '../../src/tail/types.js';

const START = 1_800_000_000;
const LATE_WINDOW = 90;
const KEY = { source: 's', destination: 'd', node: 'n', table: 't' };

/** A table, a backend and a real ledger, with faults on request. */
class World {
  now = START;
  trusted = true;
  table: Stamped[] = [];
  received: string[] = [];
  /** What was sent but not committed when the agent crashed: all that may be sent twice. */
  inFlight: string[] = [];
  mostUncommitted = 0;
  onCommit = (_entries: Stamped[]) => {};
  events: string[] = [];
  state = State.scratch();
  tailer!: Tailer<Stamped>;

  constructor(private readonly pageSize = 3) {
    this.restart();
  }

  get ledger() {
    return this.state.openStream(KEY, START - 600).ledger;
  }

  restart() {
    const note = (name: string) => () => void this.events.push(name);
    const events = { late: note('late'), vanished: note('vanished'), lost: note('lost'), rewound: note('rewound') };
    const { ledger } = this;
    const commit = ledger.commit.bind(ledger);
    ledger.commit = (entries, ...rest) => (commit(entries, ...rest), this.onCommit(entries));
    this.tailer = new Tailer(ledger, LATE_WINDOW, events);
  }

  add(second: number, micros = 0, variant = 0) {
    this.table.push({ second, micros, key: (second - START + 1e6) * 1e9 + micros * 1e6 + variant * 1e4, copy: 0 });
  }

  /** `fault` strikes at the slice numbered `at`. `meanwhile` runs between the count and each read. */
  async poll(recount: 'whole' | 'recent', fault = 'none', at = 0, meanwhile = () => {}) {
    const { pageSize, table } = this;
    let slice = 0;
    const strikes = (name: string) => fault === name && slice === at;
    const reader: Reader<Stamped> = {
      now: () => this.now,
      trusted: this.trusted,
      count: async (from, to = Infinity, limit) =>
        [
          ...groupBy(
            table.filter(({ second }) => second >= from && second <= to),
            ({ second }) => second,
          ),
        ]
          .map(([second, rows]) => ({
            second,
            rows: rows.length,
            stamps: rows.reduce((sum, { micros }) => sum + micros, 0),
          }))
          .sort((a, b) => a.second - b.second)
          .slice(0, limit),
      minutes: async () => new Map(),
      stamps: async ({ from, to }) =>
        table.filter(({ second }) => second >= from && second <= to).map((row) => ({ ...row })),
      async *slices({ from, to }) {
        const rows = table.filter(({ second }) => second >= from && second <= to).map((row) => ({ ...row }));
        for (const some of chunksOf(
          rows.sort((a, b) => a.second - b.second),
          Math.ceil(pageSize / 3),
        )) {
          if (strikes('read error')) throw new Error('read error');
          if (strikes('silent end')) return;
          yield some;
          slice++;
        }
      },
    };
    // Sent, and not yet in a commit that held.
    let uncommitted: string[] = [];
    let offers = 0;
    const sink = async (rows: Stamped[]) => {
      const mine = offers++ === at ? fault : 'none';
      // Answers overtake each other.
      for (let turns = (offers * 7 + at) % 5; turns > 0; turns--) await setImmediate();
      if (mine === 'backend down') throw new Error('backend down');
      if (mine === 'held') return { statuses: rows.map((): RowStatus => 'deferred'), failure: { stop: true } };
      const statuses = rows.map((_, i): RowStatus => (mine === 'deferral' && i % 2 === 0 ? 'deferred' : 'sent'));
      const names = rows.filter((_, i) => statuses[i] === 'sent').map(({ key, copy }) => `${key}#${copy}`);
      this.received.push(...names);
      uncommitted.push(...names);
      this.mostUncommitted = Math.max(this.mostUncommitted, uncommitted.length);
      return { statuses, commit: () => void (mine === 'crash' && expect.fail('crash')) };
    };
    this.onCommit = (entries) => {
      const names = new Set(entries.map(({ key, copy }) => `${key}#${copy}`));
      uncommitted = uncommitted.filter((name) => !names.has(name));
    };
    try {
      const sizes = { rangeRows: 3 * pageSize, pageRows: pageSize };
      for await (const _ of this.tailer.poll(reader, sink, recount, sizes)) meanwhile();
    } catch (error) {
      if (fault === 'none') throw error;
      if (fault === 'crash') this.restart();
    }
    if (fault === 'crash') this.inFlight.push(...uncommitted);
    else expect(uncommitted).toEqual([]);
  }

  expected(): string[] {
    return [...groupBy(this.table, ({ key }) => key)]
      .flatMap(([key, rows]) => rows.map((_, copy) => `${key}#${copy}`))
      .sort();
  }
}

const arrival = fc.record({
  late: fc.oneof(fc.nat(2), fc.nat(LATE_WINDOW), fc.constant(-5000)),
  micros: fc.nat(2),
  variant: fc.nat(1),
  copies: fc.integer({ min: 1, max: 7 }),
});

const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ arrive: arrival }) },
  { weight: 2, arbitrary: fc.record({ wait: fc.oneof(fc.nat(5), fc.nat(200), fc.constant(30_000)) }) },
  { weight: 1, arbitrary: fc.record({ restart: fc.constant(true) }) },
  {
    weight: 4,
    arbitrary: fc.record({
      poll: fc.constantFrom('whole' as const, 'recent' as const),
      fault: fc.constantFrom('none', 'none', 'read error', 'silent end', 'backend down', 'held', 'deferral', 'crash'),
      at: fc.nat(4),
      during: fc.option(fc.tuple(arrival, fc.nat(100))),
    }),
  },
);

test('every row is delivered, and only what was in flight at a crash is repeated', async () => {
  await fc.assert(
    fc.asyncProperty(
      fc.integer({ min: 1, max: 9 }),
      fc.array(step, { minLength: 10, maxLength: 60 }),
      async (pageSize, steps) => {
        const world = new World(pageSize);
        const arrive = ({ late, micros, variant, copies }) => {
          for (let i = 0; i < copies; i++) world.add(world.now - late, micros, variant);
        };
        for (const each of steps) {
          if ('arrive' in each) arrive(each.arrive);
          else if ('wait' in each) world.now += each.wait;
          else if ('restart' in each) world.restart();
          else {
            await world.poll(each.poll, each.fault, each.at, () => {
              if (!each.during) return;
              arrive(each.during[0]);
              world.now += each.during[1];
            });
          }
          expect(world.ledger.position.cursorUs).toBeLessThan((world.now + 1) * 1e6);
        }
        await world.poll('whole');

        expect([...world.received].sort()).toEqual([...world.expected(), ...world.inFlight].sort());
        expect(world.mostUncommitted).toBeLessThanOrEqual(pageSize);
        const tallies = world.ledger.tallies({ from: 0, to: 2 * START });
        for (const [minute, rows] of groupBy(world.table, ({ second }) => minuteOf(second))) {
          if (minute < world.now - 6 * 86_400) continue;
          const checksum = rows.reduce((sum, { key }) => (sum + key) % CHECKSUM_MODULUS, 0);
          expect(tallies.get(minute)).toMatchObject({ rows: rows.length, checksum });
        }
        expect(world.events).not.toContain('lost');
        world.state.close();
      },
    ),
    { seed: 20260101, numRuns: 400 },
  );
});

test('the ledger holds ids for the window only, and minutes for seven days', async () => {
  const world = new World(50);
  for (let hour = 0; hour < 240; hour++) {
    world.now += 3600;
    world.add(world.now);
    await world.poll('whole');
  }
  expect(world.received).toHaveLength(240);
  expect(world.ledger.ids({ from: 0, to: 2 * START }).size).toBe(1);
  expect(world.ledger.tallies({ from: 0, to: 2 * START }).size).toBe(7 * 24 + 1);
});

test('when the clock is set back, the position follows it', async () => {
  const world = new World();
  world.now += 86_400;
  world.add(world.now);
  await world.poll('whole');
  world.now = START + 10;
  world.add(world.now);
  await world.poll('recent');
  expect(world.received.sort()).toEqual(world.expected());
  expect(world.events).toEqual(['rewound']);
});

test('a clock that is set back over closed minutes repeats none of their rows', async () => {
  const world = new World(100);
  // One minute has too many rows to keep their ids, and is known by its seconds.
  for (let second = 0; second < 1200; second += 7) world.add(START + second);
  for (let i = 0; i < 300; i++) world.add(START + 300 + (i % 20), i + 1);
  world.now += 1200;
  await world.poll('whole');
  expect(world.ledger.position.closedBefore).toBeGreaterThan(START + 1000);

  world.now = START + 330;
  world.add(world.now, 5);
  await world.poll('recent');
  for (const second of [336, 700, 1197]) {
    world.add((world.now = START + second), 9);
    await world.poll('whole');
  }
  expect(world.received.sort()).toEqual(world.expected());
  expect(world.events.filter((event) => event !== 'late')).toEqual(['rewound']);
});

test('identical rows are numbered, however many others come between them', () => {
  const numberCopy = copyCounter();
  // Keys that differ only in their high bits, or only in their low ones.
  const keys = Array.from({ length: 3000 }, (_, i) => (i % 2 ? i * 2 ** 32 : 2 ** 51 + i));
  for (const copy of [0, 1, 2]) {
    const rows = keys.map((key) => ({ second: START, micros: 0, key, copy: -1 }));
    rows.forEach(numberCopy);
    expect(new Set(rows.map((row) => row.copy))).toEqual(new Set([copy]));
  }
});

test('copied history is recognised only as whole minutes of other nodes', () => {
  const others = [
    { rows: 2, checksum: 10 },
    { rows: 3, checksum: CHECKSUM_MODULUS - 1 },
    { rows: 4, checksum: 7 },
  ];
  expect(isSumOf({ rows: 6, checksum: 14 }, { rows: 1, checksum: 5 }, others)).toBe(true);
  expect(isSumOf({ rows: 6, checksum: 15 }, { rows: 1, checksum: 5 }, others)).toBe(false);
  expect(isSumOf({ rows: 2, checksum: 11 }, { rows: 0, checksum: 0 }, others)).toBe(false);
});

test('a probe may stand in for a count only past the wanted rows, and not once the clock has gone back', async () => {
  const world = new World();
  expect(world.tailer.emptyFrom('whole', world.now)).toBeUndefined();
  await world.poll('whole');
  expect(world.tailer.emptyFrom('whole', world.now)).toBe(START - 600);
  expect(world.tailer.emptyFrom('whole', START - 3600)).toBeUndefined();

  world.add(START - 30);
  await world.poll('whole');
  expect(world.tailer.noRowsFrom).toBe(START - 29);
  expect(world.tailer.emptyFrom('recent', world.now)).toBeUndefined();
  world.tailer.flushedTo = START;
  expect(world.tailer.emptyFrom('recent', world.now)).toBe(START - 20);
  expect(world.tailer.emptyFrom('whole', world.now)).toBeUndefined();
});

test('no minute is closed on answers that may be short, so the rows that they left out still arrive', async () => {
  const world = new World();
  world.trusted = false;
  world.add(START);
  await world.poll('whole');
  expect(world.ledger.position.closedBefore).toBe(START - 600);

  world.trusted = true;
  world.add(START - 500);
  await world.poll('whole');
  expect(world.received.sort()).toEqual(world.expected());
  expect(world.ledger.position.closedBefore).toBeGreaterThan(START - 500);
});

test.each([
  ['all of them', () => false],
  ['the oldest', ({ second }: Stamped) => second > START - 300],
  ['the newest', ({ second }: Stamped) => second < START - 1],
])('rows that were counted and go undelivered are reported once: %s', async (_, stays) => {
  const world = new World();
  for (let age = 1; age <= 300; age++) world.add(START - age);
  await world.poll('whole', 'held');
  world.table = world.table.filter(stays);
  await world.poll('recent');
  await world.poll('whole');
  expect(world.events).toEqual(['lost']);
});
