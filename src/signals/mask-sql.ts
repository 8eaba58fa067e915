import { maskInAnyDialect, mayBeDialect, type Syntax } from './dialects.js';
import { maskAfterFormat, maskStrayRows } from './row-data.js';
import { mayStartStatement } from './sql-keywords.js';
import {
  hasLikelyQuotes,
  hasSoundQuotes,
  isLeftOpen,
  NAME,
  replaceTokens,
  replaceUsualLiterals,
  type TokenKind,
} from './sql-tokens.js';

/** The server names a result after its expression, so such a name holds the expression's literals. */
const EXPRESSION = /[([=<>]|'.*'|^'|^[-+]?\.?\d[\d.]*(?:e[-+]?\d+)?(?:_[A-Z]\w+)?$/s;

/** The server turns `m['k']` into a read of the subcolumn `m.key_k`. The key may hold any character, and has no quotes. */
const MAP_KEY = /(?<!__table\d+)\.key_[^]*/;

export const withoutMapKey = (name: string): string => name.replace(MAP_KEY, '.key_?');

/** `quoted` is a name with its quotes, of which the last may have been cut off. */
export function maskQuotedName(quoted: string): string {
  const closed = quoted.length > 1 && /["`”]$/.test(quoted);
  const name = withoutMapKey(quoted.slice(1, closed ? -1 : undefined));
  if (!EXPRESSION.test(name)) return quoted[0] + name + (closed ? quoted.at(-1) : '');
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
function replaceIfSound(sql: string, replacer: Replacer, parsed = false): string | undefined {
  const withoutStrings = () => replaceTokens(sql, (kind, token) => (kind === 'number' ? token : ' '));
  if (sql.includes(REPLACEMENT) && REPLACED_INTO_TEXT.test(withoutStrings())) return undefined;
  let [sound, likely] = [true, parsed];
  const replaced = replaceTokens(sql, (kind, token, at) => {
    if (kind === 'string') {
      sound &&= hasSoundQuotes(sql, at);
      likely &&= hasLikelyQuotes(sql, at, token) && !(at + token.length === sql.length && isLeftOpen(token));
    }
    return replacer(kind, token);
  });
  return sound || likely ? replaced : undefined;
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

const QUOTED = String.raw`"(?:[^"\\]|\\[^])*"`;
const TABLE_FUNCTION = new RegExp(
  String.raw`\b(?:FROM|JOIN|FUNCTION)\s+\w+\s*\((?:${QUOTED}|[^()"]|\([^()]*\))*`,
  'gi',
);
const QUOTED_ARGUMENT = new RegExp(String.raw`(?<=[(,]\s*)${QUOTED}(?=\s*(?:[,)]|$))`, 'g');
const PARAMETER_VALUE = new RegExp(String.raw`(\bparam_\w+\s*=\s*)${NAME}`, 'gu');
const SOURCE_VALUE = new RegExp(String.raw`(\b(?:WHERE|QUERY|URL|URI|PATH|PASSWORD|VALUE)\s+)${NAME}`, 'giu');

/** The server takes a name for a string in a table function's arguments, a parameter's value and a dictionary's source. */
function maskNamesAsStrings(masked: string): string {
  if (/^SET\s/i.test(masked)) return masked.replace(PARAMETER_VALUE, '$1?');
  const sql = /^(?:CREATE|REPLACE|ATTACH)\b/i.test(masked)
    ? masked.replace(/\bSOURCE\s*\([^]*/i, (source) => source.replace(SOURCE_VALUE, '$1?'))
    : masked;
  return sql.includes('"') ? sql.replace(TABLE_FUNCTION, (call) => call.replace(QUOTED_ARGUMENT, '?')) : sql;
}

function maskParsed(sql: string): string {
  const replaced = replaceUsualLiterals(sql, '?') ?? replaceIfSound(sql, literalOrName, true) ?? startOfDamaged(sql);
  const masked = maskNamesAsStrings(replaced.trim());
  if (mayBeDialect(masked)) return maskUnknown(sql);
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
  return maskStrayRows(
    maskNamesAsStrings(masked.trim())
      .replace(/(?<![\w.+?-])[\w.+?-]+@[\w.?-]+|(?<![\w?])[\w?]+(?:-[\w?]+){2,}/g, '?')
      .trim(),
  );
}

const maskUnknown = (text: string): string => maskUnparsed(maskInAnyDialect(text));

const MASKERS: Record<Syntax, (text: string) => string> = {
  sql: maskParsed,
  unparsed: (sql) => (mayBeDialect(maskLiterals(sql).trim()) ? maskUnknown(sql) : maskUnparsed(sql)),
  dialect: (text) => maskAfterFormat(maskInAnyDialect(text)),
  unknown: maskUnknown,
  opaque: () => '?',
};

const LITERAL = String.raw`(?:-?\?|NULL)`;
const ROW = String.raw`[([]\s*${LITERAL}(?:\.\.|(?:\s*,\s*${LITERAL})*)\s*[)\]]`;
const MAY_HAVE_LIST = /\?[-\s,()[\]NUL]{6,}\?|\?(?:[-\s,()[\]]+\?){3}/;
const LONG_LIST = new RegExp(String.raw`([([]\s*)-?\?(?:\s*,\s*${LITERAL}(?!\w)){4,}`, 'g');
const MANY_ROWS = new RegExp(String.raw`(${ROW})(?:\s*,\s*${ROW}){4,}`, 'g');

/** Five or more literals in brackets, or rows of them, become the first and two dots. */
function shortenLists(sql: string): string {
  return MAY_HAVE_LIST.test(sql) ? sql.replace(LONG_LIST, '$1?..').replace(MANY_ROWS, '$1..') : sql;
}

/** The server names a set after a hash of its values, and writes a literal's type after it. */
const NAMED_AFTER_VALUE = /\b__set_\w+|\b_runtime_filter_\w+|\b(?:true|false|inf|nan)_[A-Z]\w*/g;

/** For an expression as the server prints it. Nothing shows where a map's key ends, so the text ends there. */
export function maskExpression(expression: string): string {
  const masked = replaceIfSound(expression.replace(/'_[A-Z]\w*/g, "'"), literalOrName) ?? '?';
  return shortenLists(masked.replace(NAMED_AFTER_VALUE, '?').replace(/(?<!__table\d+)\.key_(?!\?`)[^]*/, '.key_?'));
}

/** Replaces every literal with `?` and drops comments and the data of an INSERT. */
export function maskSql(sql: string, syntax: Syntax = 'sql'): string {
  return shortenLists(MASKERS[syntax](sql));
}
