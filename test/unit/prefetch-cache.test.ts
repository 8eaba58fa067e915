import { expect, test } from 'vitest';
import { PrefetchCache, type Period } from '../../src/enrich/prefetch-cache.js';

const SETTLE_MS = 10_000;

/** Times are in seconds. What is found is the number of the question that found it. */
function setUp({ now = 1000, fits = Infinity } = {}) {
  const lookahead = new PrefetchCache<number>();
  const world = { now, questions: 0, fails: false };
  const poll = { now: () => world.now };
  const ask = async ({ fromUs, toUs }: Period) => {
    const found = ++world.questions;
    if (world.fails) throw new Error('down');
    return { found, completeToUs: Math.min(toUs, fromUs + fits * 1e6) };
  };
  const find = (from: number, to: number, node = poll) =>
    lookahead.find(node, { fromUs: from * 1e6, toUs: to * 1e6 }, SETTLE_MS, ask);
  return { world, find };
}

test('one answer serves the minute ahead, but nothing before it and no other poll', async () => {
  const { world, find } = setUp();
  expect(await Promise.all([find(100, 101), find(101, 102), find(102, 103)])).toEqual([1, 1, 1]);
  world.now += 500;
  expect(await find(160, 161)).toBe(1);
  expect(await find(161, 162)).toBe(2);
  expect(await find(160, 162)).toBe(3);
  expect(await find(160, 162, { now: () => world.now })).toBe(4);
});

test('an answer about rows that may be unflushed serves for a second from its arrival', async () => {
  const { world, find } = setUp({ now: 110 });
  const slow = find(90, 91);
  world.now += 3;
  expect(await Promise.all([slow, find(103, 104)])).toEqual([1, 1]);
  expect(await find(104, 105)).toBe(1);
  world.now += 1;
  expect(await find(99, 100)).toBe(1);
  expect(await find(100, 101)).toBe(2);
});

test('an answer that was cut short serves only as far as it reaches', async () => {
  const { world, find } = setUp({ fits: 5 });
  expect(await Promise.all([find(100, 103), find(103, 106), find(106, 108)])).toEqual([1, 2, 2]);
  expect([await find(200, 206), await find(206, 212)]).toEqual([undefined, undefined]);
  expect(world.questions).toBe(3);
});

test('a failure is not remembered', async () => {
  const { world, find } = setUp();
  world.fails = true;
  await expect(find(100, 101)).rejects.toThrow('down');
  world.fails = false;
  expect(await find(100, 101)).toBe(2);
});
