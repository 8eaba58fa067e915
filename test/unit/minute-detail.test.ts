import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  checksumOf,
  decodeDetail,
  detailOfRows,
  encodeDetail,
  MAX_DETAILED_ROWS,
  unprovenRows,
} from '../../src/tail/minute-detail.js';

const rowOf = (n: number) => ({
  second: 600 + (n % 60),
  micros: 0,
  key: 2 ** 40 + ((n * 2_654_435_761) % 2 ** 32),
  copy: 0,
});
const rowsOf = (from: number, count: number) => Array.from({ length: count }, (_, i) => rowOf(from + i));

test('however many delivered rows have gone, every late row is among the unproven', () => {
  fc.assert(
    fc.property(fc.nat(900), fc.nat(20), fc.nat(20), fc.boolean(), (delivered, gone, late, hasDetail) => {
      const acknowledged = rowsOf(0, delivered);
      const detail = hasDetail ? decodeDetail(encodeDetail(detailOfRows(acknowledged))) : undefined;
      const lateRows = rowsOf(1000, late);
      const groups = unprovenRows([...acknowledged.slice(gone), ...lateRows], checksumOf(acknowledged), detail);
      const unproven = groups.flatMap(({ rows }) => rows);
      expect(unproven).toEqual(expect.arrayContaining(lateRows));
      if (gone + late === 0) expect(unproven).toEqual([]);
      if (hasDetail && delivered <= MAX_DETAILED_ROWS)
        expect(groups.reduce((sum, { missing }) => sum + missing, 0)).toBe(late);
    }),
    { seed: 6, numRuns: 200 },
  );
});

test('a busy minute that has lost whole seconds, as to a TTL or a truncation, has nothing unproven', () => {
  const acknowledged = rowsOf(0, 5000);
  const detail = detailOfRows(acknowledged);
  expect(encodeDetail(detail).length).toBeLessThan(1024);
  expect(
    unprovenRows(
      acknowledged.filter(({ second }) => second > 630),
      checksumOf(acknowledged),
      detail,
    ),
  ).toEqual([]);
});
