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
