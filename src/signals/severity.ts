import type { Severity } from './records.js';

export const INFO: Severity = { number: 9, text: 'INFO' };
export const WARN: Severity = { number: 13, text: 'WARN' };
export const ERROR: Severity = { number: 17, text: 'ERROR' };

const TEXT_LOG_SEVERITIES: Severity[] = [
  { number: 21, text: 'FATAL' },
  { number: 18, text: 'CRITICAL' },
  ERROR,
  WARN,
  { number: 10, text: 'INFO' },
  INFO,
  { number: 5, text: 'DEBUG' },
  { number: 2, text: 'TRACE' },
  { number: 1, text: 'TRACE' },
];

/** text_log's levels run from Fatal = 1 to Test = 9. */
export function textLogSeverity(level: number): Severity {
  return TEXT_LOG_SEVERITIES[level - 1] ?? INFO;
}

const LEVEL_NAMES = ['TRACE', 'DEBUG', 'INFO', 'WARN', 'ERROR', 'FATAL'];

const SEVERITY_BY_WORD: [RegExp, Severity][] = [
  [/^(?:fatal|panic|emerg(?:ency)?|alert)$/i, textLogSeverity(1)],
  [/^crit(?:ical)?$/i, textLogSeverity(2)],
  [/^(?:err|severe)$|error|fail|exception/i, ERROR],
  [/^warn(?:ing)?$|cancel/i, WARN],
  [/^notice$/i, textLogSeverity(5)],
  [/^info(?:rmation(?:al)?)?$/i, INFO],
  [/^debug$/i, textLogSeverity(7)],
  [/^(?:trace|test)$/i, textLogSeverity(8)],
];

/** Reads a level such as `Warning`, a status such as `BACKUP_FAILED`, or one of OpenTelemetry's numbers from 1 to 24. */
export function severityNamed(value: string): Severity | undefined {
  const word = value.trim();
  if (!/^\d+$/.test(word)) return SEVERITY_BY_WORD.find(([pattern]) => pattern.test(word))?.[1];
  const text = LEVEL_NAMES[Math.ceil(Number(word) / 4) - 1];
  return text === undefined ? undefined : { number: Number(word), text };
}
