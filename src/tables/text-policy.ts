import { CUT_MARK } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import type { Syntax } from '../signals/dialects.js';
import { maskException, maskLogLine, quotesStatement, type MessageContext } from '../signals/mask-message.js';
import { EXCEPTION_START } from '../signals/mask-prose.js';
import { maskExpression, maskSql } from '../signals/mask-sql.js';

// Applies `query_text` to each kind of text that can hold a literal. Filters apply under `raw` too, so text that may be
// an excluded query's is masked whatever it says.

/** The exception is an attribute, and Loki refuses an entry whose attributes pass 64 KB. */
const MAX_EXCEPTION_BYTES = 16_384;

export const exceptionBytes = ({ max_text_bytes }: SourceConfig): number =>
  Math.min(max_text_bytes, MAX_EXCEPTION_BYTES);

/** The mark would otherwise vanish into a literal that the cut left open. */
function keepingCutMark(text: string, mask: (text: string) => string): string {
  return text.endsWith(CUT_MARK) ? mask(text.slice(0, -CUT_MARK.length)) + CUT_MARK : mask(text);
}

export function queryText(sql: string, syntax: Syntax, { query_text }: SourceConfig): string | undefined {
  if (query_text === 'none') return undefined;
  return query_text === 'raw' ? sql : keepingCutMark(sql, (text) => maskSql(text, syntax));
}

/** For a statement that another table quotes. It may be cut, or be another one than that of the query's row. */
export function quotedQueryText(
  sql: string,
  { query, syntax = 'unknown' }: MessageContext,
  config: SourceConfig,
): string | undefined {
  return queryText(sql, syntax === 'sql' && sql !== query ? 'unparsed' : syntax, config);
}

export function expressionText(expression: string, { query_text }: SourceConfig): string | undefined {
  if (query_text === 'none') return undefined;
  if (query_text === 'raw') return expression;
  // The server writes a literal's type after it, as in 7_UInt8.
  return keepingCutMark(expression, (text) => maskExpression(text).replace(/\?_\w+/g, '?'));
}

const under = (context: MessageContext, query_text: SourceConfig['query_text']): MessageContext => ({
  ...context,
  withoutQuery: context.withoutQuery || query_text === 'none',
});

export function exceptionText(exception: string, context: MessageContext, { query_text }: SourceConfig): string {
  if (query_text === 'raw' && !context.withoutNames) return exception;
  return keepingCutMark(exception, (text) => maskException(text, under(context, query_text)));
}

export function logLineText(message: string, context: MessageContext, { query_text }: SourceConfig): string {
  const mayBeExcluded = context.withoutNames || (context.withoutQuery && quotesStatement(message));
  if (query_text === 'raw' && !mayBeExcluded) return message;
  return keepingCutMark(message, (text) => maskLogLine(text, under(context, query_text)));
}

/** For text of which nothing is known. The words before an exception in it need not be the server's, so they are masked apart. */
export function freeText(text: string, context: MessageContext, config: SourceConfig): string {
  if (config.query_text === 'raw' && !context.withoutNames) return text;
  const at = text.search(EXCEPTION_START);
  const pieces = at > 0 ? [text.slice(0, at), text.slice(at)] : [text];
  const masked = pieces.map((piece) => exceptionText(piece, context, config)).join('');
  // A code is known to be an error's only where an exception follows it.
  return masked.replace(/\bCode: \d+\b(?![.,] (?:DB|Poco|std|Coordination)::)/g, 'Code: ?');
}
