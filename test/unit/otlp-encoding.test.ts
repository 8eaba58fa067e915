import { createHash } from 'node:crypto';
import { gunzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compress } from '../../src/destinations/otlp/gzip.js';
import { serialize } from '../../src/destinations/otlp/official.js';
import { writeProtobuf } from '../../src/destinations/otlp/protobuf-writer.js';
import { mergeAttributes, type Attributes } from '../../src/signals/records.js';
import { rowAttributes } from '../../src/signals/row-attributes.js';
import { decodeProtobuf, flatten } from '../support/otlp.js';

const hex = (bytes: number) =>
  fc.uint8Array({ minLength: bytes, maxLength: bytes }).map((id) => Buffer.from(id).toString('hex'));
const optional = <T>(arbitrary: fc.Arbitrary<T>) => fc.option(arbitrary, { nil: undefined });

const repeated = (units: string[], bases: number[]) =>
  fc
    .tuple(fc.constantFrom(...units), fc.constantFrom(...bases), fc.nat(12))
    .map(([unit, base, more]) => unit.repeat(base + more));
const text = fc.oneof(
  { weight: 4, arbitrary: fc.string({ unit: 'grapheme' }) },
  // Lengths on both sides of each point where a length prefix grows,
  { weight: 1, arbitrary: repeated(['x', 'é', '😀'], [100, 110, 120, 16_375]) },
  // and of each where the writer takes another path.
  { weight: 1, arbitrary: repeated(['x', 'é', '€', '😀'], [14, 30, 50]) },
);
const number = fc.oneof(
  fc.maxSafeInteger(),
  fc.nat(300),
  fc.nat(),
  fc.double({ noNaN: true, noInteger: true, noDefaultInfinity: true }),
);
const value = fc.oneof(
  text,
  number,
  fc.boolean(),
  fc.array(text, { maxLength: 3 }),
  fc.array(number, { maxLength: 40 }),
);
const group = (prefix: string) =>
  fc.dictionary(
    fc
      .oneof(fc.constantFrom('', 'k', 'kk', 'kkk', ...[104, 114, 115, 116].map((length) => 'k'.repeat(length))), text)
      .map((key) => prefix + key),
    optional(value),
    { maxKeys: 5, noNullPrototype: true },
  );
const attributes = fc.tuple(group('a.'), group('b.'));
const time = fc.integer({ min: 0, max: 4e15 });
const ids = { traceId: hex(16), spanId: hex(8) };

const span = fc.record({
  ...ids,
  parentSpanId: optional(hex(8)),
  remoteParent: optional(fc.boolean()),
  name: text,
  kind: fc.nat(4),
  startUs: time,
  endUs: time,
  attributes,
  error: optional(text),
  events: optional(
    fc.array(fc.record({ name: text, timeUs: time, attributes: group('e.').map((all) => mergeAttributes([all])) }), {
      maxLength: 2,
    }),
  ),
  links: optional(fc.array(fc.record({ ...ids, unsampled: optional(fc.boolean()) }), { maxLength: 12 })),
});

const log = fc.record({
  timeUs: time,
  severity: fc.record({ number: fc.integer({ min: 1, max: 24 }), text: fc.constantFrom('INFO', 'FATAL') }),
  eventName: text,
  body: text,
  attributes,
  traceId: optional(hex(16)),
  spanId: optional(hex(8)),
});

test.each([
  ['traces', span],
  ['logs', log],
] as const)('the writer decodes equal to the official serialiser: %s', (signal, record) => {
  fc.assert(
    fc.property(group('r.'), fc.array<any>(record, { minLength: 1, maxLength: 4 }), (resource, records) => {
      const batch = { signal, resource, records };
      expect(decodeProtobuf(signal, writeProtobuf(batch))).toEqual(
        decodeProtobuf(signal, serialize(batch, 'protobuf')),
      );
    }),
    { seed: 7, numRuns: 300 },
  );
});

/** The same attributes, read in turn from a row's columns and from functions. The row has more than is declared. */
function fromColumns(plain: Attributes) {
  const entries = Object.entries(plain);
  const row = { text: 'not masked', ...Object.fromEntries(entries.map(([, each], i) => [`column${i}`, each])) };
  const sources = entries.map(([key], i) => [key, i % 2 ? (_, derived) => derived[key] : `column${i}`]);
  return rowAttributes<any, Attributes>(Object.fromEntries(sources))(row, plain);
}

test.each([
  ['traces', span],
  ['logs', log],
] as const)('attributes that stay in columns give what plain objects give, on every path: %s', (signal, record) => {
  fc.assert(
    fc.property(fc.array<any>(record, { minLength: 1, maxLength: 4 }), group('c.'), (records, third) => {
      const batchWith = (convert: (plain: Attributes) => unknown): any => ({
        signal,
        resource: {},
        records: records.map((each) => ({ ...each, attributes: [...each.attributes.map(convert), third] })),
      });
      const [plain, declared] = [batchWith((each) => each), batchWith(fromColumns)];
      const expected = decodeProtobuf(signal, serialize(plain, 'protobuf'));
      expect(decodeProtobuf(signal, writeProtobuf(declared))).toEqual(expected);
      expect(decodeProtobuf(signal, serialize(declared, 'protobuf'))).toEqual(expected);
      // This is how a record is set aside.
      expect(JSON.stringify(declared)).toBe(JSON.stringify(plain));
    }),
    { seed: 8, numRuns: 100 },
  );
});

test.each([0, 1, 1024, 70_000, 3_000_000])('gzip is whole for %i bytes, however well they compress', async (size) => {
  const noise = createHash('shake256', { outputLength: size }).update('seed').digest();
  for (const body of [noise, Buffer.alloc(size, 'abc')])
    expect(gunzipSync(await compress(body)).equals(body)).toBe(true);
});

test('a request past 2 MiB, where the outer lengths grow, is still whole', () => {
  const records = Array.from({ length: 3000 }, (_, i) => ({
    timeUs: 1_800_000_000_000_001 + i,
    severity: { number: 9, text: 'INFO' },
    eventName: 'e',
    body: 'x'.repeat(1000),
    attributes: [],
  }));
  const { logs } = flatten(decodeProtobuf('logs', writeProtobuf({ signal: 'logs', resource: { a: 'b' }, records })));
  expect(logs.map(({ timeUs }) => timeUs)).toEqual(records.map(({ timeUs }) => timeUs));
});
