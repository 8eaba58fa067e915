import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Page, type Answered } from '../../src/tail/page.js';

const answerFor = (key: number): Answered => ({ entries: [{ second: 0, micros: 0, key, copy: 0, status: 'sent' }] });

test('three slices are in flight at once, and a full page is one commit', async () => {
  const commits: number[] = [];
  const page = new Page(10, ({ entries }) => commits.push(entries.length));
  let inFlight = 0;
  let most = 0;
  for (let key = 0; key < 12; key++) {
    await page.add(1, async () => {
      most = Math.max(most, ++inFlight);
      await setImmediate();
      inFlight--;
      return answerFor(key);
    });
  }
  const { answered } = await page.close();
  expect(most).toBe(3);
  expect(commits).toHaveLength(1);
  expect(commits[0] + answered.entries.length).toBe(12);
});

test('after a commit has failed, nothing is left to commit', async () => {
  const page = new Page(2, () => expect.fail('disk full'));
  await page.add(1, async () => answerFor(0));
  await setImmediate();
  await page.add(1, () => setImmediate(answerFor(1)));
  await expect(page.add(1, async () => answerFor(2))).rejects.toThrow('disk full');
  expect((await page.close()).answered.entries).toEqual([]);
});
