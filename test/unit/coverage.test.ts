import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addSample, atServerStart, baselineOf, compareNext, figureOf, newCoverage } from '../../src/source/coverage.js';

const START = 1_800_000_000;

function follow() {
  let coverage = newCoverage('user_processes', atServerStart(START));
  let second = START;
  return {
    step(
      {
        finished,
        running = 0,
        starting = 0,
        startedAt = START,
        certain = 0,
        possible = 0,
        last = 0,
      }: Record<string, number>,
      leftOut: string[] = [],
    ) {
      second += 60;
      addSample(coverage, {
        startedAt,
        atUs: second * 1e6,
        finished: [['app', finished]],
        leftOut,
        running,
        starting: [['app', starting]],
      });
      const from = baselineOf(coverage).atUs / 1e6;
      const unlogged = compareNext(coverage, new Map([['app', { certain, possible, last, own: 0 }]]))[0]?.[1] ?? 0;
      coverage = JSON.parse(JSON.stringify(coverage));
      return { unlogged, from };
    },
    figure: (since?: number) => figureOf(coverage, since),
  };
}

test('queries that finish while a sample is taken are never unlogged, and hide the others for one sample at most', () => {
  const minute = fc.record({
    logged: fc.nat(50),
    unlogged: fc.oneof(fc.constant(0), fc.nat(9)),
    straddling: fc.nat(3),
  });
  fc.assert(
    fc.property(fc.array(minute, { minLength: 1 }), (minutes) => {
      const { step, figure } = follow();
      let [ran, hidden] = [0, 0];
      for (const { logged, unlogged, straddling } of [...minutes, { logged: 0, unlogged: 0, straddling: 0 }]) {
        ran += logged + straddling + unlogged;
        hidden += unlogged;
        // These are still listed as running, and have their rows already.
        step({ finished: ran - straddling, running: straddling, certain: logged + straddling });
        expect(figure()!.unlogged).toBeLessThanOrEqual(hidden);
      }
      expect(figure()).toMatchObject({ queries: ran, unlogged: hidden });
    }),
    { seed: 12, numRuns: 300 },
  );
});

test('queries that start or finish during a sample are not unlogged when others have failed earlier in the minute', () => {
  const minute = fc.record({ logged: fc.nat(50), failed: fc.nat(3), finishing: fc.nat(3), starting: fc.nat(2) });
  fc.assert(
    fc.property(fc.array(minute, { minLength: 2 }), (minutes) => {
      const { step, figure } = follow();
      let [ran, started] = [0, 0];
      for (const { logged, failed, finishing, starting } of minutes) {
        const certain = started + logged + finishing;
        ran += certain + failed;
        // A query that starts between the two reads is taken off a count that does not have it yet.
        const running = finishing + starting;
        step({ finished: ran - running, running, starting, certain, possible: failed, last: finishing });
        started = starting;
      }
      expect(figure()!.unlogged).toBe(0);
    }),
    { seed: 12, numRuns: 300 },
  );
});

test('rows of queries that were never counted excuse no later query', () => {
  const { step } = follow();
  expect(step({ finished: 10, certain: 10, possible: 500 }).unlogged).toBe(0);
  expect(step({ finished: 30, certain: 10, possible: 3 }).unlogged).toBe(7);
});

test('a query that fails just as a sample is taken has its row before its count, and is not unlogged', () => {
  const { step } = follow();
  expect(step({ finished: 10, certain: 10, possible: 1, last: 1 }).unlogged).toBe(0);
  expect(step({ finished: 11 }).unlogged).toBe(0);
  expect(step({ finished: 12 }).unlogged).toBe(1);
});

test('a user who is left out for a while has no past booked when that begins or ends', () => {
  const { step, figure } = follow();
  step({ finished: 1000, certain: 1000 });
  step({ finished: 1100 }, ['app']);
  step({ finished: 1200, certain: 40 });
  step({ finished: 1210, certain: 10 });
  expect(figure()).toMatchObject({ queries: 1010, unlogged: 0 });
});

test('a restart counts from 0 again, and a stepped clock does not', () => {
  const { step, figure } = follow();
  step({ finished: 100, certain: 100 });
  expect(step({ finished: 110, certain: 10, startedAt: START + 30 })).toEqual({ unlogged: 0, from: START + 60 });
  expect(step({ finished: 200, certain: 195, startedAt: START + 150 })).toEqual({ unlogged: 5, from: START + 149 });
  expect(figure()).toMatchObject({ queries: 310, unlogged: 5, users: ['app'] });
  expect(figure(START + 7200)).toBeUndefined();
});
