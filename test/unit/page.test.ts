import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Page, type Answered } from '../../src/tail/page.js';

const answerFor = (key: number): Answered => ({ entries: [{ second: 0, micros: 0, key, copy: 0, status: 'sent' }] });

const SLICE = [{ text: 'x'.repeat(300_000) }];

test.each([
  { bound: 'the usual window', windows: undefined, slices: 3 },
  { bound: 'the narrower window', windows: [6e6, 2e6], slices: 6 },
  { bound: 'the page', windows: [6e6], slices: 10 },
  { bound: 'a window that is smaller than a slice', windows: [1000], slices: 1 },
])('$bound lets $slices slices be in flight at once', async ({ windows: sizes, slices }) => {
  const commits: number[] = [];
  const windows = sizes?.map((maxBytes) => ({ maxBytes, bytesInFlight: 0 }));
  const page = new Page(10, ({ entries }) => commits.push(entries.length), windows);
  let inFlight = 0;
  let most = 0;
  for (let key = 0; key < 12; key++) {
    await page.add(SLICE, async () => {
      most = Math.max(most, ++inFlight);
      await setImmediate();
      inFlight--;
      return answerFor(key);
    });
  }
  const { answered } = await page.close();
  expect(most).toBe(slices);
  // A commit is made only when the page has no room, which is at every slice once all of it is in flight.
  expect(commits).toHaveLength(slices === 10 ? 2 : 1);
  expect(commits.reduce((sum, rows) => sum + rows) + answered.entries.length).toBe(12);
  for (const { bytesInFlight } of windows ?? []) expect(bytesInFlight).toBe(0);
});

test('after a commit has failed, nothing is left to commit', async () => {
  const page = new Page(2, () => expect.fail('disk full'));
  await page.add(SLICE, async () => answerFor(0));
  await setImmediate();
  await page.add(SLICE, () => setImmediate(answerFor(1)));
  await expect(page.add(SLICE, async () => answerFor(2))).rejects.toThrow('disk full');
  expect((await page.close()).answered.entries).toEqual([]);
});
