import type { AttributeGroup, AttributeValue, Batch, Link, Log, Span, SpanEvent } from '../../signals/records.js';
import { SCOPE_NAME } from '../../signals/records.js';
import { compileVisit, perDeclaration, RowAttributes } from '../../signals/row-attributes.js';
import { VERSION } from '../../version.js';

// Spans and logs straight to OTLP protobuf. The official serialiser took most of the agent's time (the benchmark
// measures both); a property test holds this writer to decode equal to it. Field numbers are in the calls to `tag`.

const VARINT = 0;
const FIXED64 = 1;
const BYTES = 2;
const FIXED32 = 5;

const SAMPLED = 0x01;
const REMOTENESS_KNOWN = 0x100;
const REMOTE = 0x200;
const STATUS_ERROR = 2;

/** More than any run of tags, lengths, numbers and ids between two strings. */
const HEADROOM = 256;
const MAX_CACHED_KEYS = 4096;
/** A key and a text of this size together, or such a key and a 31-bit integer, leave every length under 128. */
const MAX_SHORT_BYTES = 119;
/** From here on a call into Node is quicker than a loop. */
const MIN_NATIVE_CHARACTERS = 20;

// One buffer serves every request: encoding is synchronous, and the result is copied out.
let buffer = Buffer.allocUnsafeSlow(1 << 16);
let view = new DataView(buffer.buffer);
let at = 0;

function reserve(bytes: number): void {
  if (at + bytes + HEADROOM <= buffer.length) return;
  const larger = Buffer.allocUnsafeSlow(2 * (at + bytes + HEADROOM));
  buffer.copy(larger, 0, 0, at);
  buffer = larger;
  view = new DataView(buffer.buffer);
}

function varint(value: number): void {
  // Division, because shifts work on 32 bits only.
  for (; value > 0x7fffffff; value = Math.floor(value / 128)) buffer[at++] = (value % 128) | 0x80;
  for (; value > 0x7f; value >>>= 7) buffer[at++] = value | 0x80;
  buffer[at++] = value;
}

function tag(field: number, wireType: number): void {
  varint((field << 3) | wireType);
}

/** Opens a length-delimited field. `end` moves the content in the rare case that its length outgrows the guess. */
function begin(field: number, lengthBytes = 1): number {
  tag(field, BYTES);
  return (at += lengthBytes);
}

function end(start: number, lengthBytes = 1): void {
  const length = at - start;
  if (length < 128 && lengthBytes === 1) return void (buffer[start - 1] = length);
  const needed = length < 1 << 7 ? 1 : length < 1 << 14 ? 2 : length < 1 << 21 ? 3 : length < 1 << 28 ? 4 : 5;
  if (needed !== lengthBytes) {
    reserve(0);
    buffer.copyWithin(start + needed - lengthBytes, start, at);
  }
  at = start - lengthBytes;
  varint(length);
  at += length;
}

/** Writes UTF-8 from `to` on, and returns where it ends. */
function utf8(text: string, to: number): number {
  const bytes = buffer;
  const size = text.length;
  if (size < MIN_NATIVE_CHARACTERS) {
    let seen = 0;
    for (let i = 0; i < size; i++) seen |= bytes[to + i] = text.charCodeAt(i);
    if (seen < 0x80) return to + size;
  }
  return to + bytes.write(text, to);
}

function string(field: number, text: string): void {
  reserve(3 * text.length);
  const lengthBytes = text.length < 128 ? 1 : 2;
  const start = begin(field, lengthBytes);
  at = utf8(text, at);
  end(start, lengthBytes);
}

const nibble = (code: number) => (code & 15) + (code >> 6) * 9;

function id(field: number, hex: string): void {
  tag(field, BYTES);
  buffer[at++] = hex.length / 2;
  for (let i = 0; i < hex.length; i += 2)
    buffer[at++] = (nibble(hex.charCodeAt(i)) << 4) | nibble(hex.charCodeAt(i + 1));
}

/** Nanoseconds do not fit a double, so the halves are multiplied apart. */
function time(field: number, us: number): void {
  tag(field, FIXED64);
  const low = (us % 2 ** 32) * 1000;
  view.setUint32(at, low % 2 ** 32, true);
  view.setUint32(at + 4, Math.floor(us / 2 ** 32) * 1000 + Math.floor(low / 2 ** 32), true);
  at += 8;
}

function flags(field: number, value: number): void {
  tag(field, FIXED32);
  view.setUint32(at, value, true);
  at += 4;
}

function integer(field: number, value: number): void {
  tag(field, VARINT);
  if (value >= 0) return varint(value);
  let bits = BigInt.asUintN(64, BigInt(value));
  for (; bits > 0x7fn; bits >>= 7n) buffer[at++] = Number(bits & 0x7fn) | 0x80;
  buffer[at++] = Number(bits);
}

const lengthBytesOf = (value: AttributeValue) => (typeof value === 'string' && value.length >= 128 ? 2 : 1);

function anyValue(field: number, value: AttributeValue): void {
  const lengthBytes = lengthBytesOf(value);
  const start = begin(field, lengthBytes);
  if (typeof value === 'string') string(1, value);
  else if (typeof value === 'boolean') integer(2, Number(value));
  else if (typeof value === 'object') {
    const array = begin(5);
    for (const item of value) {
      reserve(0);
      anyValue(1, item);
    }
    end(array);
  } else if (Number.isSafeInteger(value)) integer(3, value);
  else {
    tag(4, FIXED64);
    view.setFloat64(at, value, true);
    at += 8;
  }
  end(start, lengthBytes);
}

/** A key's whole field, padded to 64-bit words: a few word stores are quicker than a call to copy bytes. */
interface EncodedKey {
  key: string;
  /** UTF-8 has no run of bytes that makes a NaN, so the bits survive as doubles. */
  words: number[];
  length: number;
}

const encodedKeys = new Map<string, EncodedKey>();

function encodedKey(key: string): EncodedKey {
  const known = encodedKeys.get(key);
  if (known) return known;
  const length = 2 + Buffer.byteLength(key);
  if (length > MAX_SHORT_BYTES) return { key, words: [], length };
  if (encodedKeys.size >= MAX_CACHED_KEYS) encodedKeys.clear();
  const field = Buffer.alloc(8 * Math.ceil(length / 8));
  field.set([(1 << 3) | BYTES, field.write(key, 2)]);
  const words = Array.from({ length: field.length / 8 }, (_, i) => field.readDoubleLE(8 * i));
  const encoded = { key, words, length };
  encodedKeys.set(key, encoded);
  return encoded;
}

/**
 * The common case, a small integer or a short text, in which every length is one byte. It keeps its place in local
 * variables, which V8 holds in registers. Returns false, having moved nothing, for any other value.
 */
function shortAttribute(field: number, { words, length }: EncodedKey, value: AttributeValue): boolean {
  const bytes = buffer;
  const out = view;
  const start = at;
  const valueAt = start + 2 + length;
  let to = valueAt + 3;
  // First, because the padding spills into the value's place.
  for (let i = 0; i < words.length; i++) out.setFloat64(start + 2 + 8 * i, words[i]!, true);
  if (typeof value === 'string') {
    if (length + value.length > MAX_SHORT_BYTES) return false;
    to = utf8(value, to + 1);
    const size = to - valueAt - 4;
    if (length + size > MAX_SHORT_BYTES) return false;
    bytes[valueAt + 3] = size;
  } else if (typeof value === 'number' && (value & 0x7fffffff) === value && length <= MAX_SHORT_BYTES) {
    let rest = value | 0;
    for (; rest > 0x7f; rest >>>= 7) bytes[to++] = rest | 0x80;
    bytes[to++] = rest;
  } else return false;

  bytes[start] = (field << 3) | BYTES;
  bytes[start + 1] = to - start - 2;
  bytes[valueAt] = (2 << 3) | BYTES;
  bytes[valueAt + 1] = to - valueAt - 2;
  bytes[valueAt + 2] = typeof value === 'string' ? (1 << 3) | BYTES : (3 << 3) | VARINT;
  at = to;
  return true;
}

function attribute(key: EncodedKey, value: AttributeValue, field: number): void {
  reserve(3 * MAX_SHORT_BYTES);
  if (shortAttribute(field, key, value)) return;
  const lengthBytes = lengthBytesOf(value);
  const start = begin(field, lengthBytes);
  string(1, key.key);
  anyValue(2, value);
  end(start, lengthBytes);
}

const columnWriterOf = perDeclaration((sources) => compileVisit(sources, encodedKey, attribute));

function attributes(field: number, group: AttributeGroup): void {
  if (group instanceof RowAttributes) return columnWriterOf(group.sources)(group, field);
  for (const key in group) {
    const value = group[key];
    if (value !== undefined) attribute(encodedKey(key), value, field);
  }
}

function writeEvent(event: SpanEvent): void {
  reserve(0);
  const start = begin(11, 2);
  time(1, event.timeUs);
  string(2, event.name);
  attributes(3, event.attributes);
  end(start, 2);
}

function writeLink(link: Link): void {
  reserve(0);
  const start = begin(13);
  id(1, link.traceId);
  id(2, link.spanId);
  flags(6, (link.unsampled ? 0 : SAMPLED) | REMOTENESS_KNOWN);
  end(start);
}

function writeSpan(span: Span): void {
  id(1, span.traceId);
  id(2, span.spanId);
  if (span.parentSpanId) id(4, span.parentSpanId);
  string(5, span.name);
  // The protocol's kinds start at 1, the API's at 0.
  integer(6, span.kind + 1);
  time(7, span.startUs);
  time(8, span.endUs);
  for (const group of span.attributes) attributes(9, group);
  span.events?.forEach(writeEvent);
  span.links?.forEach(writeLink);
  const status = begin(15);
  if (span.error) string(2, span.error);
  if (span.error !== undefined) integer(3, STATUS_ERROR);
  end(status);
  flags(16, SAMPLED | REMOTENESS_KNOWN | (span.parentSpanId && span.remoteParent ? REMOTE : 0));
}

function writeLog(log: Log): void {
  time(1, log.timeUs);
  integer(2, log.severity.number);
  string(3, log.severity.text);
  anyValue(5, log.body);
  for (const group of log.attributes) attributes(6, group);
  if (log.traceId) {
    flags(8, SAMPLED);
    id(9, log.traceId);
    if (log.spanId) id(10, log.spanId);
  }
  time(11, log.timeUs);
  string(12, log.eventName);
}

function writeRecords<Record>(records: readonly Record[], write: (record: Record) => void): void {
  for (const record of records) {
    reserve(0);
    const start = begin(2, 2);
    write(record);
    end(start, 2);
  }
}

export function writeProtobuf(batch: Exclude<Batch, { signal: 'metrics' }>): Buffer {
  at = 0;
  reserve(0);
  const resourceRecords = begin(1, 3);
  const resource = begin(1);
  attributes(1, batch.resource);
  end(resource);
  const scopeRecords = begin(2, 3);
  const scope = begin(1);
  string(1, SCOPE_NAME);
  string(2, VERSION);
  end(scope);
  if (batch.signal === 'traces') writeRecords(batch.records, writeSpan);
  else writeRecords(batch.records, writeLog);
  end(scopeRecords, 3);
  end(resourceRecords, 3);
  return Buffer.from(buffer.subarray(0, at));
}
