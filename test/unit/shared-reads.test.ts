import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RecentQueries } from '../../src/enrich/recent-queries.js';
import { SharedReads } from '../../src/source/shared-reads.js';
import { ResumePoint } from '../../src/tail/resume-point.js';

/** A read of `count` slices of 1 MB, each with one row: its number. */
function server(count: number, failAt = Infinity) {
  const seen = { reads: 0, open: 0 };
  async function* read() {
    seen.reads++;
    seen.open++;
    try {
      for (let i = 0; i < count; i++) {
        if (i === failAt) throw new Error('cut off');
        yield { rows: [i], bytes: 1_000_000 };
      }
    } finally {
      seen.open--;
    }
  }
  return { seen, read };
}

async function rest(reader: AsyncGenerator<number[], boolean>) {
  const rows: number[] = [];
  for (let next = await reader.next(); ; next = await reader.next()) {
    if (next.done) return { rows, complete: next.value };
    rows.push(...next.value);
  }
}

const upTo = (count: number) => ({ rows: [...Array(count).keys()], complete: true });

test('readers that keep pace, or come just after a small read, take their rows from one read', async () => {
  const [long, short] = [server(50), server(3)];
  const shared = new SharedReads(3);
  const together = await Promise.all([1, 2, 3].map(() => rest(shared.follow('long', long.read))));
  expect(together).toEqual([upTo(50), upTo(50), upTo(50)]);
  for (let i = 0; i < 3; i++) expect(await rest(shared.follow('short', short.read))).toEqual(upTo(3));
  expect([long.seen.reads, short.seen.reads]).toEqual([1, 1]);
});

test('a reader that stalls holds up no other, and is told to read the rest for itself', async () => {
  const { read } = server(50);
  const shared = new SharedReads(3);
  const stalled = shared.follow('key', read);
  expect((await stalled.next()).value).toEqual([0]);
  expect(await rest(shared.follow('key', read))).toEqual(upTo(50));
  expect(await rest(stalled)).toEqual({ rows: [], complete: false });
  expect(await rest(shared.follow('key', read))).toEqual(upTo(50));
});

test('a read that fails or is given up is closed, and never passes for a complete one', async () => {
  const failing = server(9, 2);
  const shared = new SharedReads(2);
  const behind = shared.follow('failing', failing.read);
  await behind.next();
  await expect(rest(shared.follow('failing', failing.read))).rejects.toThrow('cut off');
  expect(await rest(behind)).toEqual({ rows: [1], complete: false });

  const { seen, read } = server(3);
  const leaving = shared.follow('left', read);
  await leaving.next();
  await leaving.return(true);
  expect(seen.open).toBe(0);
  expect(await rest(shared.follow('left', read))).toEqual(upTo(3));
});

test('a read that takes over gives exactly the rows that were left, in whatever order a second comes', () => {
  const row = fc.record({ second: fc.nat(3), key: fc.nat(3), first: fc.nat(), again: fc.nat() });
  const property = fc.property(fc.array(row), fc.nat(12), (drawn, cut) => {
    const rows = drawn.map((each) => ({ ...each, micros: 0, copy: 0 }));
    const read = (by: 'first' | 'again') => rows.toSorted((a, b) => a.second - b.second || a[by] - b[by]);
    const point = new ResumePoint(0);
    const passed = read('first').slice(0, cut);
    point.pass(passed);
    const taken = read('again').filter(({ second }) => second >= point.second);
    const idsOf = (some: typeof rows) => some.map(({ second, key }) => `${second} ${key}`).sort();
    expect(idsOf([...passed, ...taken.filter(point.unpassed())])).toEqual(idsOf(rows));
  });
  fc.assert(property, { seed: 1 });
});

test('a recent query is taken only for a row of its own node and time', () => {
  const recent = new RecentQueries<string>();
  const add = (found: string, start: number, second: number, code = 0) =>
    recent.add({
      node: 'a',
      found,
      query: { idHash: 7, key: start, startUs: start * 1e6, second, micros: 0, code, text: '' } as never,
    });
  add('first', 10, 12);
  add('failed retry', 20, 22, 60);
  const at = (second: number, node = 'a') => recent.runningAt(node, 7, second * 1e6)?.found;
  expect([9, 11, 12.01, 21, 22.01, 23].map((second) => at(second))).toEqual([
    undefined,
    'first',
    undefined,
    'failed retry',
    'failed retry',
    undefined,
  ]);
  expect(at(11, 'b')).toBeUndefined();
});
