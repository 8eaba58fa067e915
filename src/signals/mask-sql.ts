import { replaceTokens, replaceUsualLiterals } from './sql-tokens.js';

/** Rows after a format's name have no quotes to go by. The words excluded follow a column named `format`. */
const INLINE_DATA = /\b(FORMAT\s+(?!(?:FROM|AS|IN|IS|AND|OR|LIKE|WHERE)\b)\w+\b)[\s;]*[^\s;][^]*/i;
const VALUES_DATA = /\b(VALUES)\s*\([^]*/i;
const WORD_CHARACTER = /[\p{L}\p{N}_]/u;

/** A quote that is left open or runs into a word was not escaped, so from there on inside and outside are swapped. */
function hasStrayQuote(sql: string, token: string, at: number): boolean {
  if (!token.startsWith("'")) return false;
  return !/^'(?:[^'\\]|\\[^]|'')*'$/.test(token) || WORD_CHARACTER.test(sql[at + token.length] ?? '');
}

function maskTokens(sql: string): string {
  return replaceTokens(sql, (kind, token) => (kind === 'name' ? token : kind === 'comment' ? ' ' : '?'));
}

/** In text that is not SQL, quotes prove nothing about what is a name. */
function maskUnparsed(sql: string): string {
  let firstString = -1;
  let stray = false;
  const masked = replaceTokens(sql, (kind, token, at) => {
    if (kind === 'string' && firstString < 0) firstString = at;
    stray ||= kind === 'string' && hasStrayQuote(sql, token, at);
    return kind === 'comment' ? ' ' : /^`[^`]*`$/.test(token) ? token : '?';
  });
  // An unquoted address, id or date is made of words and numbers run together.
  const joined = stray ? `${maskUnparsed(sql.slice(0, firstString))} ?` : masked;
  return joined
    .replace(/(?<![\w.+?-])[\w.+?-]+@[\w.?-]+|(?<![\w?])[\w?]+(?:-[\w?]+){2,}/g, '?')
    .replace(INLINE_DATA, '$1 ?')
    .replace(VALUES_DATA, '$1 ?')
    .trim();
}

/** Replaces every literal with `?` and drops comments and the data of an INSERT. */
export function maskSql(sql: string, parsed = true): string {
  if (!parsed) return maskUnparsed(sql);
  const masked = (replaceUsualLiterals(sql, '?') ?? maskTokens(sql)).trim();
  return /^INSERT\b/i.test(masked) ? masked.replace(INLINE_DATA, '$1 ?') : masked;
}
