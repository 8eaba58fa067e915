import { type Field, scalar } from './fields.js';
import { InvalidValue } from './problems.js';

const UNITS: [spellings: RegExp, ms: number][] = [
  [/^(ms|msecs?|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
];
const PART = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/gy;

/** Node's timers fire at once when given more than 2^31 ms, which is just under 25 days. */
export const LONGEST_TIMER = '24d';

/** Milliseconds in text such as `500ms`, `1.5h` or `1h30m`. Undefined for any other text. */
export function readDuration(input: string): number | undefined {
  const text = input.trim().toLowerCase();
  let total = 0;
  let consumed = 0;
  for (const [part, amount, unit] of text.matchAll(PART)) {
    total += Number(amount) * (UNITS.find(([spellings]) => spellings.test(unit!))?.[1] ?? NaN);
    consumed += part.length;
  }
  return consumed > 0 && consumed === text.length && Number.isFinite(total) ? Math.round(total) : undefined;
}

/** As `readDuration`, for a config value, in which 0 needs no unit. Throws `InvalidValue`. */
export function parseDuration(input: string): number {
  const text = input.trim();
  if (/^0+(\.0+)?$/.test(text)) return 0;
  if (/^[\d.]+$/.test(text)) throw new InvalidValue('has no unit. Add ms, s, m, h or d, as in 30s.');
  const ms = readDuration(text);
  if (ms === undefined) throw new InvalidValue('must be a duration, such as 500ms, 30s, 15m, 1h30m or 7d.');
  return ms;
}

export function duration(least = '0', most = '3650d'): Field<number> {
  const accepts = {
    'x-kind': least === '0' ? 'duration' : `duration, ${least} or more`,
    anyOf: [{ type: 'string' }, { const: 0 }],
  };
  return scalar(accepts, (input) => {
    const ms = parseDuration(input);
    if (ms < parseDuration(least)) throw new InvalidValue(`must be ${least} or more.`);
    if (ms > parseDuration(most)) throw new InvalidValue(`must be ${most} or less.`);
    return ms;
  });
}
