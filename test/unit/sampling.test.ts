import { expect, test } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import { isSampled, traceIdFrom } from '../../src/signals/ids.js';
import { queryLog } from '../../src/tables/query-log.js';

const IDS = 20_000;
const hex = (n: number) => n.toString(16);

test.each([
  ['random', (n: number) => traceIdFrom(n)],
  ['counting up at the end', (n: number) => hex(n).padStart(32, '0')],
  ['counting up at the start', (n: number) => hex(0x65000000 + n).padEnd(32, 'a')],
  ['counting in decimal', (n: number) => String(n * 1000).padStart(32, '0')],
])('the share of ids that is kept is the rate: %s', (_, idOf) => {
  const ids = Array.from({ length: IDS }, (_, n) => idOf(n));
  const share = (rate: number) => ids.filter((id) => isSampled(id, rate)).length / IDS;
  expect([share(0), share(1)]).toEqual([0, 1]);
  for (const rate of [0.01, 0.1, 0.5]) expect(Math.abs(share(rate) / rate - 1)).toBeLessThan(0.2);
});

// Agents of different versions must keep the same traces. The id's CRC-32 is 0xc7317c5e.
test('the decision for an id is fixed', () => {
  const id = '0af7651916cd43dd8448eb211c80319c';
  expect([isSampled(id, 0xc7317c5e / 2 ** 32), isSampled(id, 0xc7317c5f / 2 ** 32)]).toEqual([false, true]);
});

test('a span says at what rate it was kept, unless it is always kept', () => {
  const query_log = { sample_rate: 0.9 };
  const [config] = parseConfig({ sources: [{ name: 'a', url: 'http://localhost:8123', query_log }] }).sources;
  const row = {
    ownTraceId: '0af7651916cd43dd8448eb211c80319c',
    type: 2,
    durationMs: 1,
    kind: 'Select',
    tables: 'a.b',
    text: 'SELECT 1',
    initialSpanId: '',
    copy: 0,
  };
  const settings = { config, ownUsers: [], destinationDatabases: [], host: 'h' };
  const rateOf = (more: object) => queryLog.records({ ...row, ...more } as any, {}, settings).span!.sampleRate;
  expect([{}, { durationMs: 5000 }, { type: 4, code: 241 }].map(rateOf)).toEqual([0.9, undefined, undefined]);
});
