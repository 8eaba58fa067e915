import { SpanKind } from '@opentelemetry/api';
import { expect, onTestFinished, test, vi } from 'vitest';
import { stringify } from 'yaml';
import { clock } from '../../src/clock.js';
import { createDestination } from '../../src/destinations/index.js';
import { encode } from '../../src/destinations/otlp/encode.js';
import { Exporter } from '../../src/export/exporter.js';
import { RetrySender } from '../../src/export/retry-sender.js';
import { createLogger } from '../../src/internal-events/logger.js';
import { Monitor } from '../../src/internal-events/monitor.js';
import type { Batch } from '../../src/signals/records.js';
import { load, sourceWith } from '../support/config.js';

const GRAFANA = {
  name: 'grafana',
  type: 'grafana_cloud',
  endpoint: 'http://127.0.0.1/otlp',
  instance_id: '1',
  token: 'secret',
};

/** Sends records of about 1 KB through a `grafana_cloud` destination whose requests are only written down. */
async function send(signal: 'traces' | 'logs', count: number, more: object = {}) {
  // Time passes only while something waits.
  let now = 0;
  vi.spyOn(clock, 'now').mockImplementation(() => now);
  vi.spyOn(clock, 'sleep').mockImplementation(async (ms) => void (now += ms));
  onTestFinished(() => void vi.restoreAllMocks());
  const { destinations } = load(sourceWith() + stringify({ destinations: [{ ...GRAFANA, ...more }] }));
  const destination = await createDestination(destinations[0]);
  const bytesBySecond: number[] = [];
  destination.send = async (batch: Batch) => {
    const second = Math.floor(now / 1000);
    bytesBySecond[second] = (bytesBySecond[second] ?? 0) + encode(batch, 'protobuf').length;
    return { kind: 'accepted' };
  };
  const log = (await createLogger('error')).child({}, { level: 'silent' });
  const warn = vi.spyOn(log, 'warn');
  const sender = new RetrySender(destination, { stopping: new AbortController().signal, fromEnvironment: false });

  const timeUs = Date.now() * 1000;
  const shared = { traceId: 'ab'.repeat(16), spanId: 'cd'.repeat(8), attributes: [{ text: 'x'.repeat(900) }] };
  const row = {
    span: { ...shared, name: 'SELECT', kind: SpanKind.SERVER, startUs: timeUs, endUs: timeUs },
    log: { ...shared, timeUs, severity: { number: 9, text: 'INFO' }, eventName: 'clickhouse.query', body: 'SELECT' },
  };
  const exporter = new Exporter(sender, new Monitor(log), 'test');
  const { statuses } = await exporter.sendRecords({}, Array(count).fill(row), { signals: [signal] });
  expect(statuses).toEqual(Array(count).fill('sent'));
  return { bytesBySecond, sender, warnings: warn.mock.calls.map(([, message]) => message) };
}

test.each([
  [{}, 500_000],
  [{ max_trace_bytes_per_second: 50_000 }, 50_000],
  [{ max_trace_bytes_per_second: 500_000, max_records_per_second: 5000 }, 500_000],
  [{ max_request_bytes: 10_000 }, 500_000],
])('with %o, spans use most of %i bytes a second, and never more', async (more, limit) => {
  const { bytesBySecond } = await send('traces', 3000, more);
  expect(Math.max(...bytesBySecond)).toBeLessThanOrEqual(limit);
  expect(Math.min(...bytesBySecond.slice(0, -1))).toBeGreaterThan(0.8 * limit);
});

test('logs never wait, and are read in whole pages', async () => {
  const { bytesBySecond, sender } = await send('logs', 3000);
  expect(bytesBySecond).toHaveLength(1);
  expect(sender.pacingOf(['logs']).maxPageRows).toBe(Infinity);
  expect(sender.pacingOf(['traces', 'logs']).maxPageRows).toBe(500);
});

test.each([
  ['traces', { max_trace_bytes_per_second: 0 }, 1],
  ['traces', { max_records_per_second: 0 }, 1],
  ['traces', { max_records_per_second: '1000' }, 3],
  ['logs', { max_records_per_second: 1000 }, 3],
] as const)('3000 records of %s with %o take %i s', async (signal, more, seconds) => {
  expect((await send(signal, 3000, more)).bytesBySecond).toHaveLength(seconds);
});

test('spans that have waited for over a minute bring a warning that names the limit', async () => {
  const limit = { max_trace_bytes_per_second: 10_000 };
  expect((await send('traces', 100, limit)).warnings).toEqual([]);
  expect((await send('traces', 1000, limit)).warnings).toEqual([
    expect.stringContaining('max_trace_bytes_per_second is 10000'),
  ]);
});
