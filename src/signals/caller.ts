import { isValidSpanId, isValidTraceId, TraceFlags } from '@opentelemetry/api';
import type { Link } from './records.js';
import { replaceTokens } from './sql-tokens.js';

// What the calling application says about a query, in a JSON log_comment or a sqlcommenter comment.

export type Tags = ReadonlyMap<string, string>;

const NO_TAGS: Tags = new Map();
const TRACEPARENT = /^(?!ff)([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(-.*)?$/;
const PAIR = /(?<![\w.%-])([\w.%-]+)='((?:[^'\\]|\\.)*)'/g;

export function parseTraceparent(text: string | undefined): Link | undefined {
  if (text === undefined) return undefined;
  const [, version, traceId, spanId, flags, more] = TRACEPARENT.exec(text.trim()) ?? [];
  if (!traceId || !spanId || (version === '00' && more)) return undefined;
  if (!isValidTraceId(traceId) || !isValidSpanId(spanId)) return undefined;
  return parseInt(flags!, 16) & TraceFlags.SAMPLED ? { traceId, spanId } : { traceId, spanId, unsampled: true };
}

const JSON_STRING_OR_NUMBER = /"[^"\\]*(?:\\[^][^"\\]*)*"|-?\d[\d.eE+-]*/g;

export function logCommentTags(comment: string | undefined): Tags {
  if (!comment?.trimStart().startsWith('{')) return NO_TAGS;
  try {
    // Numbers are put in quotes first, because a double would round a 64-bit id.
    const exact = comment.replace(JSON_STRING_OR_NUMBER, (token) => (token[0] === '"' ? token : `"${token}"`));
    const entries = Object.entries(JSON.parse(exact) as object).filter(([, value]) => typeof value !== 'object');
    return new Map(entries.map(([key, value]) => [key, String(value).toWellFormed()]));
  } catch {
    return NO_TAGS;
  }
}

function decode(text: string): string {
  const unescaped = text.replaceAll("\\'", "'");
  try {
    return decodeURIComponent(unescaped);
  } catch {
    return unescaped;
  }
}

/** `tail` is the end of a query whose text was cut, which is where the comment usually is. */
export function sqlCommentTags(sql: string, tail = ''): Tags {
  if (!tail && !sql.includes('/*')) return NO_TAGS;
  let comments = /\/\*[^*]*\*\/[\s;]*(?:FORMAT \w+\s*)?$/i.exec(tail)?.[0] ?? '';
  replaceTokens(sql, (_kind, token) => ((comments += token.startsWith('/*') ? token : ''), ''));
  return new Map([...comments.matchAll(PAIR)].map(([, key, value]) => [decode(key!), decode(value!)]));
}
