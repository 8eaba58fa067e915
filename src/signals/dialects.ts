// The server also runs queries in other languages, and logs them as they were written. Each has its own rules for quotes.

/**
 * How a statement's text is to be read.
 * - `sql`: ClickHouse's SQL, which the server parsed.
 * - `unparsed`: meant as that SQL, but it did not parse, or it is not known whether it did.
 * - `dialect`: another language, in which a bare word is a name or a keyword.
 * - `unknown`: any of those.
 * - `opaque`: a language in which a bare word may be a value, as in LogsQL.
 */
export type Syntax = 'sql' | 'unparsed' | 'dialect' | 'unknown' | 'opaque';

/** A dialect that a later version adds is opaque until it is listed here. */
const WITH_BARE_NAMES = ['prql', 'kusto', 'promql', 'polyglot', 'trino'];

/** `dialect` is the query's setting of that name, and is empty where query_log does not have it. */
export function syntaxOf(dialect: string, parsed: boolean): Syntax {
  if (dialect === '' || dialect === 'clickhouse') return parsed ? 'sql' : 'unparsed';
  if (!WITH_BARE_NAMES.includes(dialect)) return 'opaque';
  return parsed ? 'dialect' : 'unknown';
}

const PIPE_OR_KQL = /(?<!\|)\|(?![|>])|\bkql\s*\(/i;

/** query_log lacks the setting under `log_query_settings = 0`, and kql() puts Kusto inside SQL. `masked` has no literals. */
export const mayBeDialect = (masked: string): boolean =>
  PIPE_OR_KQL.test(masked) || (/^from\b/.test(masked) && !masked.includes('SELECT'));

const PLAIN_COMMENT = String.raw`/\*(?:[^'"\x60*/]|\*(?!/)|/(?!\*))*\*/|(?:--|//|#)[^'"\x60\n]*(?=\n|$)`;
const PLAIN_STRING = String.raw`(?<![\w'"\x60])(?:'[^'\\]*'|"[^"\\]*"|\x60[^\x60\\]*\x60)(?![\w'"\x60])`;
const NUMBER = String.raw`\b\d[\w.:-]*|\b(?:true|false)\b`;
/** The languages disagree on where such a thing ends. Kusto writes a GUID without quotes. */
const DOUBTFUL = String.raw`(?:['"\x60#$\\‘“]|--|/[/*]|(?<=\b(?:guid|uuid|uniqueid)\s*\())[^]*`;
const TOKEN = new RegExp(`(${PLAIN_COMMENT})|${PLAIN_STRING}|${DOUBTFUL}|${NUMBER}`, 'gi');

/** Takes anything in quotes for a string, and ends the text at the first thing that some language reads differently. */
export const maskInAnyDialect = (text: string): string =>
  text.replace(TOKEN, (_, comment?: string) => (comment ? ' ' : '?')).trim();
