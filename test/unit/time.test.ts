import { afterEach, expect, test, vi } from 'vitest';
import { parseTime, showTime } from '../../src/cli/time.js';

const NOW = Date.parse('2026-07-01T12:00:00Z');

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['2h', '2026-07-01T10:00:00Z'],
  ['1h30m', '2026-07-01T10:30:00Z'],
  ['3 days ago', '2026-06-28T12:00:00Z'],
  ['now-15m', '2026-07-01T11:45:00Z'],
  ['now', '2026-07-01T12:00:00Z'],
  ['2026-06-30', '2026-06-29T22:00:00Z'],
  ['2026-06-30 9:05', '2026-06-30T07:05:00Z'],
  ['2026-06-30T09:05:07.25Z', '2026-06-30T09:05:07.250Z'],
  ['2026-06-30 09:05 UTC', '2026-06-30T09:05:00Z'],
  ['2026-06-30 09:05:00 +0530', '2026-06-30T03:35:00Z'],
  ['2026-06-30T09:05-04', '2026-06-30T13:05:00Z'],
])('%s, read in Berlin', (text, expected) => {
  vi.stubEnv('TZ', 'Europe/Berlin');
  expect(parseTime(text, '--since', NOW)).toBe(Date.parse(expected) * 1000);
});

test.each(['', '90', '01/02/2026', '2026-02-30', '2026-06-30 25:00', '5ms', 'yesterday'])(
  '"%s" is refused with examples',
  (text) => {
    expect(() => parseTime(text, '--since')).toThrow(/--since .*not a time\. Give/);
  },
);

test('the zone is shown', () => {
  vi.stubEnv('TZ', 'Europe/Berlin');
  expect(showTime(NOW * 1000)).toBe('2026-07-01 14:00:00 Europe/Berlin (2026-07-01T12:00:00Z)');
});
