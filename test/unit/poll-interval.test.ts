import { expect, test } from 'vitest';
import { PollInterval, untilBeat } from '../../src/pipeline/poll-interval.js';

test.each([
  [100, 5000],
  [3000, 2000],
  [60_000, 1000],
])('after a delivery that took %i ms, polls are %i ms apart for a while', (tookMs, periodMs) => {
  const pace = new PollInterval(5000);
  pace.delivered(0, tookMs);
  pace.delivered(tookMs, tookMs + 10);
  expect(pace.periodMs(tookMs + 15_000)).toBe(periodMs);
  expect(pace.periodMs(tookMs + 20_000)).toBe(5000);
});

test.each([
  [0, 5000],
  [5002, 4998],
  [9998, 5002],
  [12_000, 3000],
])('a poll that starts at %i ms is followed %i ms later, on the beat', (sinceStartMs, periodMs) => {
  expect(untilBeat(sinceStartMs, 5000)).toBe(periodMs);
});
