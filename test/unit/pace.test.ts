import { expect, test } from 'vitest';
import { Pace } from '../../src/ship/pace.js';

test.each([
  [100, 5000],
  [3000, 2000],
  [60_000, 1000],
])('after a delivery that took %i ms, polls are %i ms apart for a while', (tookMs, periodMs) => {
  const pace = new Pace(5000);
  pace.delivered(0, tookMs);
  pace.delivered(tookMs, tookMs + 10);
  expect(pace.periodMs(tookMs + 15_000)).toBe(periodMs);
  expect(pace.periodMs(tookMs + 20_000)).toBe(5000);
});
