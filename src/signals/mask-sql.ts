import { maskAfterFormat, maskStrayRows } from './row-data.js';
import { mayStartStatement } from './sql-keywords.js';
import { hasSoundQuotes, NAME, replaceTokens, replaceUsualLiterals, type TokenKind } from './sql-tokens.js';

/** The server names a result after its expression, so such a name holds the expression's literals. */
const EXPRESSION = /[([=<>]|'.*'|^'|^[-+]?\.?\d[\d.]*(?:e[-+]?\d+)?(?:_[A-Z]\w+)?$/s;

/** `quoted` is a name with its quotes, of which the last may have been cut off. */
export function maskQuotedName(quoted: string): string {
  const closed = quoted.length > 1 && /["`”]$/.test(quoted);
  const name = quoted.slice(1, closed ? -1 : undefined);
  if (!EXPRESSION.test(name)) return quoted;
  // A name may have been escaped once, twice or never, so after a backslash no quote can be trusted to end a string.
  const plain = name.includes('\\') ? name.replace(/\\*'[^]*/, '?') : name;
  return quoted[0] + (replaceIfSound(plain, () => '?') ?? '?') + (closed ? quoted.at(-1) : '');
}

/**
 * The example of `query_masking_rules` in ClickHouse's documentation writes 000-00-0000, and also takes the character on
 * each side. Two matches can thus remove both quotes of a string.
 */
const REPLACEMENT = '000-00-0000';
const REPLACED_INTO_TEXT = new RegExp(String.raw`${REPLACEMENT}[^\s,;)\]]|[^\s,([=]${REPLACEMENT}`);

type Replacer = (kind: TokenKind, token: string) => string;

const literalOrName: Replacer = (kind, token) =>
  kind === 'name' ? maskQuotedName(token) : kind === 'comment' ? ' ' : '?';

/** Replaces the tokens of a text whose quotes can be trusted, and gives undefined for any other. */
function replaceIfSound(sql: string, replacer: Replacer): string | undefined {
  let sound =
    !sql.includes(REPLACEMENT) ||
    !REPLACED_INTO_TEXT.test(replaceTokens(sql, (kind, token) => (kind === 'number' ? token : ' ')));
  const replaced = replaceTokens(sql, (kind, token, at) => {
    sound &&= kind !== 'string' || hasSoundQuotes(sql, at);
    return replacer(kind, token);
  });
  return sound ? replaced : undefined;
}

const TABLE = String.raw`${NAME}(?:\.${NAME})?`;
/** As much of a statement's start as can hold no literal. */
const BEFORE_ANY_LITERAL = new RegExp(
  String.raw`^\s*(?:SELECT\s(?:[\w\s,.*]|\(\*?\))+?\sFROM\s+${TABLE}(?:\s+(?:PRE)?WHERE\s+${TABLE}\s*(?:[=<>!]+|I?LIKE\b|IN\b))?|(?:INSERT\s+INTO|(?:ALTER|CREATE)\s+TABLE(?:\s+IF\s+NOT\s+EXISTS)?|DELETE\s+FROM)\s+${TABLE}|[a-z]+(?=\s))`,
  'iu',
);

/** Where a quote is missing, the text before the first one may be a value's too. */
function startOfDamaged(sql: string): string {
  const head = maskLiterals(sql.replace(/'[^]*/, ''));
  const start = BEFORE_ANY_LITERAL.exec(head)?.[0].trim();
  return start && mayStartStatement(/\w+/.exec(start)![0]) ? `${start} ?` : '?';
}

/** Replaces literals and comments, and trusts the text to be well formed. */
export const maskLiterals = (sql: string): string => replaceTokens(sql, literalOrName);

const MAY_HAVE_ROWS = /^(?:(?:WITH|EXPLAIN)\b[^]*?\b)?INSERT\s+INTO\b[^]*FORMAT\s+\w*\W/i;

function maskParsed(sql: string): string {
  const masked = (replaceUsualLiterals(sql, '?') ?? replaceIfSound(sql, literalOrName) ?? startOfDamaged(sql)).trim();
  if (masked.startsWith('SELECT')) return masked;
  if (MAY_HAVE_ROWS.test(masked)) return maskAfterFormat(masked);
  // With `implicit_select`, rows that were sent with no statement parse as a list of columns.
  return masked.startsWith('INSERT') || masked === '' || mayStartStatement(/\w+/.exec(masked)?.[0] ?? '')
    ? masked
    : '?';
}

/** In text that is not SQL, double quotes prove nothing about what is a name. */
const literalOrBackticked: Replacer = (kind, token) =>
  kind === 'name' && !/^`[^`]*`$/.test(token) ? '?' : literalOrName(kind, token);

function maskUnparsed(sql: string): string {
  const masked = replaceIfSound(sql, literalOrBackticked) ?? replaceTokens(startOfDamaged(sql), literalOrBackticked);
  // An unquoted address, id or date is made of words and numbers run together.
  return maskStrayRows(masked.replace(/(?<![\w.+?-])[\w.+?-]+@[\w.?-]+|(?<![\w?])[\w?]+(?:-[\w?]+){2,}/g, '?').trim());
}

const LITERAL = String.raw`(?:-?\?|NULL)`;
const ROW = String.raw`[([]\s*${LITERAL}(?:\.\.|(?:\s*,\s*${LITERAL})*)\s*[)\]]`;
const MAY_HAVE_LIST = /\?[-\s,()[\]NUL]{6,}\?|\?(?:[-\s,()[\]]+\?){3}/;
const LONG_LIST = new RegExp(String.raw`([([]\s*)-?\?(?:\s*,\s*${LITERAL}(?!\w)){4,}`, 'g');
const MANY_ROWS = new RegExp(String.raw`(${ROW})(?:\s*,\s*${ROW}){4,}`, 'g');

/** Five or more literals in brackets, or rows of them, become the first and two dots. */
function shortenLists(sql: string): string {
  return MAY_HAVE_LIST.test(sql) ? sql.replace(LONG_LIST, '$1?..').replace(MANY_ROWS, '$1..') : sql;
}

/** For a filter as the server prints it, where a string is followed by its type. */
export function maskExpression(expression: string): string {
  return shortenLists(replaceIfSound(expression.replace(/'_[A-Z]\w*/g, "'"), literalOrName) ?? '?');
}

/** Replaces every literal with `?` and drops comments and the data of an INSERT. */
export function maskSql(sql: string, parsed = true): string {
  return shortenLists(parsed ? maskParsed(sql) : maskUnparsed(sql));
}
