import { createHash } from 'node:crypto';

// Every id is a function of the server's rows, so that a resend is the same bytes and two agents agree.

function digest(parts: (string | number)[]): string {
  return createHash('sha256').update(parts.join('\0')).digest('hex');
}

export function traceIdFrom(...parts: (string | number)[]): string {
  return digest(parts).slice(0, 32);
}

export function spanIdFrom(...parts: (string | number)[]): string {
  return digest(parts).slice(0, 16);
}

/** Whether a trace is kept at `rate`. All of the id is mixed in, because a caller's ids need not be random. */
export function isSampled(traceId: string, rate: number): boolean {
  return rate >= 1 || Number.parseInt(digest([traceId]).slice(0, 12), 16) < rate * 2 ** 48;
}
