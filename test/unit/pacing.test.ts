import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import type { Outcome } from '../../src/destinations/destination.js';
import { PendingRecord } from '../../src/export/pending-record.js';
import { RateLimiter } from '../../src/export/rate-limiter.js';
import { RetrySender } from '../../src/export/retry-sender.js';
import { SendWindow } from '../../src/export/send-window.js';
import { SignalExporter } from '../../src/export/signal-exporter.js';
import { createLogger } from '../../src/internal-events/logger.js';
import { Monitor } from '../../src/internal-events/monitor.js';

const ACCEPTED: Outcome = { kind: 'accepted' };
const THROTTLED: Outcome = { kind: 'retry', message: '429' };

/** Returns a function that fills the window, answers all of its requests alike, and gives the window's new size. */
function roundTrips(window = new SendWindow()) {
  let now = 0;
  return (outcome: Outcome, tookMs: number, times = 1): number => {
    for (let trip = 0; trip < times; trip++, now += tookMs) {
      for (let left = Math.floor(window.maxBytes / 300_000); left > 0; left--) {
        window.bytesInFlight = window.maxBytes;
        window.adjust(outcome, now, now + tookMs);
      }
    }
    return window.maxBytes;
  };
}

test('the window grows up to its bound only while the backend is far away', () => {
  const answer = roundTrips();
  expect(answer(ACCEPTED, 5, 10)).toBe(1e6);
  expect(answer(ACCEPTED, 150, 3)).toBe(6e6);
  expect(answer(ACCEPTED, 150, 10)).toBe(6e6);
  expect(answer(ACCEPTED, 5, 2)).toBe(1e6);
});

test('a window that is not being filled stays as it is', () => {
  const window = new SendWindow();
  for (let at = 0; at < 10_000; at += 150) window.adjust(ACCEPTED, at, at + 150);
  expect(window.maxBytes).toBe(1e6);
});

test('a round of 429s halves the window once, down to one slice, and it grows back slowly', () => {
  const answer = roundTrips();
  answer(ACCEPTED, 150, 3);
  expect(answer(THROTTLED, 150)).toBe(3e6);
  expect(answer(ACCEPTED, 150, 4)).toBeLessThan(3.4e6);
  expect(answer(THROTTLED, 150, 10)).toBe(300_000);
  expect(answer(ACCEPTED, 150, 100)).toBe(6e6);
});

test('very slow answers bring the window back to its usual size', () => {
  const answer = roundTrips();
  answer(ACCEPTED, 150, 3);
  expect(answer(ACCEPTED, 3000, 5)).toBe(1e6);
});

test('the rate limiter keeps the order, and holds what is over the limit for a second', async () => {
  const limiter = new RateLimiter(100, new AbortController().signal);
  const startedAt = performance.now();
  const passed: [number, number][] = [];
  await Promise.all(
    [60, 30, 20, 5].map((records) => limiter.take(records).then(() => passed.push([records, performance.now()]))),
  );
  expect(passed.map(([records]) => records)).toEqual([60, 30, 20, 5]);
  expect(passed[2][1] - startedAt).toBeGreaterThanOrEqual(1000);
});

test('a stop ends every wait for the rate limiter', async () => {
  const stopping = new AbortController();
  const limiter = new RateLimiter(1, stopping.signal);
  const waits = Array.from({ length: 3600 }, () => limiter.take(1));
  await waits[0];
  stopping.abort();
  expect(await Promise.all(waits)).toHaveLength(3600);
});

test('the rest of a slice that was on its way does not end the backoff for a later failure', async () => {
  const send = async ({ records: [{ body }] }) => {
    await sleep(body === 'throttled' ? 5 : 20);
    return body === 'throttled' ? { ...THROTTLED, retryAfterMs: 0 } : ACCEPTED;
  };
  const destination: any = { name: 'backend', maxRecordsPerRequest: 1, send };
  const options = { stopping: new AbortController().signal, retryForMs: -1000, fromEnvironment: false };
  const monitor = new Monitor((await createLogger('error')).child({}, { level: 'silent' }));
  const exporter = new SignalExporter('logs', new RetrySender(destination, options), monitor, { source: 'test' }, 1000);
  const slice = (...bodies: string[]) => bodies.map((body, i) => new PendingRecord({ body, timeUs: 0 } as any, i));
  const results = await Promise.all([slice('throttled'), slice('a', 'b')].map((each) => exporter.send({}, each)));
  expect(results.map(({ statuses }) => statuses)).toEqual([[], ['sent', 'sent']]);
  expect(exporter.backoff.failures).toBe(1);
});

test('the window does not grow while the agent itself is what delays the answers', () => {
  const window = new SendWindow();
  const usual = (window.bytesInFlight = window.maxBytes);
  window.adjust({ kind: 'accepted' }, 0, 150, 0.95);
  expect(window.maxBytes).toBe(usual);
  window.adjust({ kind: 'accepted' }, 150, 300, 0.3);
  expect(window.maxBytes).toBeGreaterThan(usual);
});
