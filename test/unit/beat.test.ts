import { expect, test } from 'vitest';
import { untilBeat } from '../../src/pipeline/beat.js';

test.each([
  [0, 5000],
  [5002, 4998],
  [9998, 5002],
  [12_000, 3000],
])('a poll that starts at %i ms is followed %i ms later, on the beat', (sinceStartMs, periodMs) => {
  expect(untilBeat(sinceStartMs, 5000)).toBe(periodMs);
});
