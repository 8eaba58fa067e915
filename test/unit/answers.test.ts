import { Readable } from 'node:stream';
import { Metadata, status as GrpcStatus } from '@grpc/grpc-js';
import { describe, expect, test } from 'vitest';
import { allRows } from '../../src/clickhouse/connection.js';
import { parseRows } from '../../src/clickhouse/parse-rows.js';
import type { Outcome } from '../../src/destinations/destination.js';
import { classifyGrpc } from '../../src/destinations/otlp/classify-grpc.js';
import { classifyHttp, retryAfterMs } from '../../src/destinations/otlp/classify-http.js';
import { keepSecret } from '../../src/redact.js';
import { encodeMessage } from '../support/otlp.js';

describe("a backend's answer", () => {
  const classify = (status: number, body: string | Buffer = '', headers = {}) =>
    classifyHttp(
      { status, headers, body: Buffer.from(body) },
      { url: 'http://b', records: 10, requestBytes: 5000, credentials: 'the key' },
    );
  const status = (message: string) => encodeMessage('RpcStatus', { code: 3, message });

  test.each([
    ['accepted', [200, 202, 204]],
    ['retry', [408, 429, 500, 502, 503, 504]],
    ['hold', [260, 301, 302, 307, 401, 402, 403, 404, 405, 415]],
    ['too_large', [413]],
    ['refused', [400, 422]],
  ])('%s', (kind, statuses) => expect(statuses.map((each) => classify(each).kind)).toEqual(statuses.map(() => kind)));

  test('the body can change the meaning', () => {
    expect(classify(200, '<!DOCTYPE html><p>Sign in').kind).toBe('hold');
    expect(classify(200, 'Sign in', { 'content-type': 'text/html' }).kind).toBe('hold');
    expect(classify(200, 'OK').kind).toBe('accepted');
    expect(classify(400, status('http: request body too large')).kind).toBe('too_large');
    expect(classify(400, status('bad span'), { 'content-type': 'application/json' }).message).toBe(
      'http://b answered 400: bad span.',
    );
    expect(classify(403).message).toContain('Check the key');
  });

  const grpc = (code: GrpcStatus, details: string) =>
    classifyGrpc(
      { code, details, metadata: new Metadata() },
      { address: 'b:4317', records: 10, requestBytes: 5000, credentials: 'the key' },
    );

  test.each([
    'Permanent error: error exporting items, request to http://b/v1/logs responded with HTTP Status Code 413',
    'rpc error: code = ResourceExhausted desc = grpc: received message after decompression larger than max 4194304',
    'Request Entity Too Large',
  ])('a size limit behind a Collector: %s', (text) => {
    const outcomes = [
      ...[400, 429, 500, 503].map((each) => classify(each, status(text))),
      ...[GrpcStatus.UNKNOWN, GrpcStatus.INTERNAL, GrpcStatus.INVALID_ARGUMENT].map((code) => grpc(code, text)),
    ];
    expect(new Set(outcomes.map(({ kind }) => kind))).toEqual(new Set(['too_large']));
  });

  test('a rate limit is waited out, and the size is suspected only if it may be over the burst', () => {
    const limited = (limit: number) =>
      classify(429, `ingestion rate limit exceeded (limit: ${limit} bytes/sec)`, { 'retry-after': '3' });
    expect(limited(1000)).toMatchObject({ kind: 'retry', retryAfterMs: 3000, suspect: 'size', notStored: true });
    expect(limited(0)).toMatchObject({ kind: 'retry', suspect: 'size' });
    expect(limited(9000)).toMatchObject({ kind: 'retry', suspect: undefined });
    expect(classify(429, 'Per stream rate limit exceeded (limit: 3MB/sec)')).toMatchObject({ notStored: false });
  });

  test('only an error that one record can cause casts suspicion on the content', () => {
    const suspects = (outcomes: Outcome[]) => outcomes.map((outcome) => outcome.kind === 'retry' && outcome.suspect);
    expect(suspects([classify(500), grpc(GrpcStatus.UNKNOWN, 'panic'), grpc(GrpcStatus.INTERNAL, 'x')])).toEqual(
      Array(3).fill('content'),
    );
    const others = [
      ...[502, 503, 504].map((each) => classify(each)),
      grpc(GrpcStatus.UNAVAILABLE, ''),
      grpc(GrpcStatus.DEADLINE_EXCEEDED, ''),
      grpc(GrpcStatus.INTERNAL, 'Received RST_STREAM with code 2'),
    ];
    expect(suspects(others)).toEqual(Array(6).fill(undefined));
    expect(others.filter((outcome) => outcome.kind === 'retry' && outcome.notStored)).toEqual([]);
  });

  test('a signal that is not taken is marked, and the advice is left to the caller', () => {
    for (const outcome of [classify(404), classify(405), grpc(GrpcStatus.UNIMPLEMENTED, 'unknown service')]) {
      expect(outcome).toMatchObject({ kind: 'hold', signalNotTaken: true });
      expect(outcome.message).not.toContain('signals');
    }
  });

  test('a secret is hidden before the text is cut', () => {
    keepSecret('s3cret-api-key');
    const text = `${'x'.repeat(490)} s3cret-api-key`;
    for (const { message } of [classify(400, text), grpc(GrpcStatus.UNKNOWN, text)])
      expect(message).not.toContain('s3cr');
  });

  test('partial success, in each of its forms', () => {
    const partial = { kind: 'accepted', rejected: 3, message: 'too old' };
    expect(classify(200, encodeMessage('Response', { partialSuccess: { rejected: 3, message: 'too old' } }))).toEqual(
      partial,
    );
    expect(classify(200, '{"partialSuccess":{"rejectedLogRecords":"3","errorMessage":"too old"}}')).toEqual(partial);
    expect(
      classify(400, status("reason: 'entry too far behind', total ignored: 4 out of 10 for stream")),
    ).toMatchObject({ kind: 'accepted', rejected: 4 });
  });

  test('Retry-After is seconds or a date', () => {
    const now = Date.parse('2026-01-01T00:00:00Z');
    expect(
      ['7', 'Thu, 01 Jan 2026 00:00:30 GMT', 'Wed, 31 Dec 2025 00:00:00 GMT', 'soon'].map((text) =>
        retryAfterMs(text, now),
      ),
    ).toEqual([7000, 30_000, 0, undefined]);
  });
});

describe("a server's answer", () => {
  const parse = (body: string | Buffer, size = 3) => {
    const bytes = Buffer.from(body);
    const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
      bytes.subarray(i * size, (i + 1) * size),
    );
    return allRows(parseRows(Readable.from(chunks), 2));
  };
  const ERROR = 'Code: 241. DB::Exception: Memory limit exceeded. (MEMORY_LIMIT_EXCEEDED)';

  test('characters survive any chunking, and invalid UTF-8 is repaired', async () => {
    const body = Buffer.concat([
      Buffer.from('["é😀", 1]\n["a'),
      Buffer.from([0xff]),
      Buffer.from(`", 2]\n["${ERROR}", 3]\n`),
    ]);
    for (const size of [1, 2, 5, 500])
      expect(await parse(body, size)).toEqual([
        ['é😀', 1],
        ['a\uFFFD', 2],
        [ERROR, 3],
      ]);
  });

  test.each([
    ['a trailer', `\r\n__exception__\r\nabcdefgh\r\n${ERROR}\n70 abcdefgh\r\n__exception__\r\n`],
    ['a row of one column', `["${ERROR}"]\n`],
    ['an object', `{"exception": "${ERROR}"}\n`],
    ['plain text', `${ERROR}\n`],
  ])('an error after status 200 as %s', async (_, ending) => {
    await expect(parse(`["a", 1]\n${ending}`)).rejects.toMatchObject({ code: 241 });
  });

  test('half a line is an error that does not quote it', async () => {
    const error = await parse('["a", 1]\n["secret", 2').catch((thrown) => thrown);
    expect(error.message).toMatch(/^the answer broke off/);
    expect(error.message).not.toContain('secret');
    await expect(parse('["a", 1]')).rejects.toThrow('broke off');
  });
});
