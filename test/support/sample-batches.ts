import { SpanKind } from '@opentelemetry/api';
import { exceptionEvents, type Batch, type Log, type Span } from '../../src/signals/records.js';

type BatchOf<Signal> = Extract<Batch, { signal: Signal }>;

/** A minute ago, so that no TTL applies, and with microseconds that a rounding would change. */
export const START_US = (Math.floor(Date.now() / 1000) - 60) * 1e6 + 654_321;
export const AWKWARD_TEXT = `it's "quoted" \\ <a&b> {x:String} \t\n\0 naïve 😀`;

const resource = { 'service.name': "shop's db", 'host.name': 'node-1', 'service.version': undefined };
const shared = { 'db.query.text': AWKWARD_TEXT, 'clickhouse.tables': ['shop.orders', 'a"<b'], absent: undefined };

const hex = (n: number, length: number) => (n + 1).toString(16).padStart(length, 'a');
export const traceIdOf = (n: number) => hex(Math.floor(n / 2), 32);
export const range = (from: number, to: number) => Array.from({ length: to - from }, (_, i) => from + i);

/** Records 2n and 2n + 1 have the same time and trace, so that only an id tells them apart. */
const timeOf = (n: number) => START_US + Math.floor(n / 2) * 1001;

function span(n: number): Span {
  return {
    traceId: traceIdOf(n),
    spanId: (n + 1).toString(16).padStart(16, '0'),
    name: 'SELECT shop.orders',
    kind: n % 2 ? SpanKind.INTERNAL : SpanKind.SERVER,
    startUs: timeOf(n),
    endUs: timeOf(n) + 1500,
    attributes: [shared, { rows: 2 ** 40 + n, ratio: 0.25, cached: n % 2 === 0, codes: [1, 2] }],
    ...(n % 2 === 1 && {
      parentSpanId: n.toString(16).padStart(16, '0'),
      error: AWKWARD_TEXT,
      events: exceptionEvents(timeOf(n) + 1500, 'TOO_MANY_PARTS', AWKWARD_TEXT),
      links: [{ traceId: 'b'.repeat(32), spanId: 'c'.repeat(16) }],
    }),
  };
}

function log(n: number): Log {
  return {
    timeUs: timeOf(n),
    severity: n % 2 ? { number: 17, text: 'ERROR' } : { number: 9, text: 'INFO' },
    eventName: 'clickhouse.query',
    body: AWKWARD_TEXT,
    attributes: [shared, { 'log.record.uid': `uid-${n}` }],
    ...(n % 2 === 0 && { traceId: span(n).traceId, spanId: span(n).spanId }),
  };
}

export function spans(numbers: number[]): BatchOf<'traces'> {
  return { signal: 'traces', resource, records: numbers.map(span) };
}

export function logs(numbers: number[]): BatchOf<'logs'> {
  return { signal: 'logs', resource, records: numbers.map(log) };
}

/** A gauge, a sum and a histogram, each with one point per number. */
export function metrics(numbers: number[]): BatchOf<'metrics'> {
  const points = <Value>(valueOf: (n: number) => Value) =>
    numbers.map((n) => ({
      attributes: { user: n % 2 ? 'bob' : AWKWARD_TEXT, activity: 'query' },
      startUs: START_US - 30e6,
      timeUs: timeOf(n),
      value: valueOf(n),
    }));
  const histogram = (n: number) => ({ bounds: [0.005, 1], counts: [n, 0, 2], sum: n + 2.5 });
  const about = { unit: 's', description: 'A sample.' };
  return {
    signal: 'metrics',
    resource,
    temporality: 'cumulative',
    records:
      numbers.length === 0
        ? []
        : [
            { ...about, name: 'sample.gauge', kind: 'gauge', points: points((n) => n) },
            { ...about, name: 'sample.sum', kind: 'sum', points: points((n) => n / 3 + 0.1) },
            { ...about, name: 'sample.histogram', kind: 'histogram', points: points(histogram) },
          ],
  };
}

export function everySignal(numbers: number[]): Batch[] {
  return [spans(numbers), logs(numbers), metrics(numbers)];
}
