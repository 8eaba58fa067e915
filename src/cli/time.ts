import { clock } from '../clock.js';
import { readDuration } from '../config/duration.js';
import { UsageError } from '../errors.js';

const AGO = /^(?:now\s*)?-?\s*(.*?)(?:ago)?$/i;
const STAMP =
  /^(\d{4}-\d\d-\d\d)(?:[T\s]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)?\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$/i;

function parseStamp(text: string): number {
  const [, date, hour = '0', minute = '00', second = '00', fraction = '', zone] = STAMP.exec(text) ?? [];
  // Date.parse rolls 30 February over into March.
  if (!date || !new Date(`${date}T00:00Z`).toJSON()?.startsWith(date)) return NaN;
  const digits = zone?.replace(':', '').padEnd(5, '0');
  const offset = !digits ? '' : /^[+-]/.test(digits) ? `${digits.slice(0, 3)}:${digits.slice(3)}` : 'Z';
  return (
    Date.parse(`${date}T${hour.padStart(2, '0')}:${minute}:${second}${offset}`) * 1000 +
    Number(fraction.padEnd(6, '0').slice(0, 6))
  );
}

function parseAgo(text: string): number | undefined {
  const ms = readDuration(AGO.exec(text)?.[1] ?? '');
  // Less than a second ago is a slip, such as 5ms for 5m.
  return ms !== undefined && ms > 0 && ms < 1000 ? undefined : ms;
}

/** Microseconds since the epoch. A time with no zone is in this machine's. */
export function parseTime(input: string, flag: string, nowMs = clock.wall()): number {
  const text = input.trim();
  if (text.toLowerCase() === 'now') return nowMs * 1000;
  const agoMs = parseAgo(text);
  const us = agoMs === undefined ? parseStamp(text) : (nowMs - agoMs) * 1000;
  if (Number.isNaN(us) || us > Date.UTC(2105, 0) * 1000) {
    throw new UsageError(
      `${flag} ${input}: not a time. Give how long ago (90m, 2h, 3d), or a date (2026-01-31, "2026-01-31 14:00", 2026-01-31T14:00:00Z).`,
    );
  }
  return Math.max(0, us);
}

/** In this machine's zone, named, so that it is plain how a time without one was read. */
export function showTime(us: number): string {
  const date = new Date(us / 1000);
  const { timeZone } = Intl.DateTimeFormat().resolvedOptions();
  const local = `${date.toLocaleString('sv-SE')} ${timeZone ?? 'local time'}`;
  return date.getTimezoneOffset() === 0 ? local : `${local} (${date.toISOString().replace(/\.\d+/, '')})`;
}
