import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';

// Every id is a function of the server's rows, so that a resend has the same ids and two agents agree.

function digest(parts: (string | number)[]): string {
  return createHash('sha256').update(parts.join('\0')).digest('hex');
}

export function traceIdFrom(...parts: (string | number)[]): string {
  return digest(parts).slice(0, 32);
}

export function spanIdFrom(...parts: (string | number)[]): string {
  return digest(parts).slice(0, 16);
}

/**
 * Whether a trace is kept at `rate`. All of the id is mixed in, because a caller's ids need not be random; by a checksum,
 * which is far quicker than a digest.
 */
export function isSampled(traceId: string, rate: number): boolean {
  return rate >= 1 || crc32(traceId) < rate * 2 ** 32;
}
