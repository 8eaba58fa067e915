import { isKeyword } from './sql-keywords.js';

/**
 * The parts of SQL that are not plain words or punctuation, as ClickHouse's lexer sees them. Anything left open runs
 * to the end of the text, so a cut or malformed statement hides more and never less.
 */
const COMMENT = String.raw`--[^\n]*|\/\/[^\n]*|#[ !][^\n]*|\/\*`;
const PLAIN_STRING = String.raw`'(?:[^'\\]+|\\[^]?|'')*(?:'|$)`;
/** 24.8 takes any text for a tag. Without its closing tag it is a heredoc only if it does not read as two names like `$a, $b`. */
const HEREDOC = String.raw`(?<![\w$])\$([^$]*)\$(?:[^]*?\$\1\$|(?<![\s,.(=]\$)[^]*)`;
const STRING = String.raw`(?:\b[xXbB])?${PLAIN_STRING}|‘[^’]*(?:’|$)|${HEREDOC}`;
const QUOTED_NAME = String.raw`"(?:[^"\\]+|\\[^]?|"")*(?:"|$)|\x60(?:[^\x60\\]+|\\[^]?|\x60\x60)*(?:\x60|$)|“[^”]*(?:”|$)`;
/** A type's precision, scale or length is part of its name, and is no value. */
const TYPE_PARAMETER = String.raw`(?<=\b(?:Decimal\d*|DECIMAL|FixedString|DateTime64|Time64)\((?:\d{1,3}, ?)?)\d{1,3}[,)]`;
const DIGITS = String.raw`(?=\d)(?!${TYPE_PARAMETER})\d(?:[eEpP][-+]\d|[\w.])*`;
const BOOLEAN = '[tT][rR][uU][eE]|[fF][aA][lL][sS][eE]';
const NUMBER = String.raw`(?<![\w$])(?:${DIGITS}|(?:${BOOLEAN})\b)`;
/** Lets the engine skip ordinary letters without trying each alternative. */
const FIRST = String.raw`(?=[-/#'"\x60$‘“\d]|\b[xXbBtTfF])`;
const TOKEN = new RegExp(`${FIRST}(?:${[COMMENT, STRING, QUOTED_NAME, NUMBER].join('|')})`, 'g');

/** A pattern for one name, bare or in quotes. It needs the flag `u`. */
export const NAME = String.raw`(?:\x60(?:[^\x60\\]|\\[^]|\x60\x60)*\x60(?!\x60)|"(?:[^"\\]|\\[^]|"")*"(?!")|[\p{L}\p{N}_$]+)`;

export type TokenKind = 'comment' | 'string' | 'name' | 'number';

function kindOf(token: string): TokenKind {
  const first = token[0]!;
  if (first === '-' || first === '/' || first === '#') return 'comment';
  if (first === '"' || first === '`' || first === '“') return 'name';
  return first === "'" || first === '‘' || first === '$' || token[1] === "'" ? 'string' : 'number';
}

/** Block comments nest. */
function endOfComment(sql: string, from: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = from;
  for (let depth = 1; depth > 0;) {
    const mark = marks.exec(sql);
    if (!mark) return sql.length;
    depth += mark[0] === '/*' ? 1 : -1;
  }
  return marks.lastIndex;
}

/** Replaces each literal, comment and quoted name with what `visit` returns for it. */
export function replaceTokens(sql: string, visit: (kind: TokenKind, token: string, at: number) => string): string {
  let result = '';
  let copied = 0;
  for (;;) {
    TOKEN.lastIndex = copied;
    const match = TOKEN.exec(sql);
    if (!match) return result + sql.slice(copied);
    const token = match[0] === '/*' ? sql.slice(match.index, endOfComment(sql, match.index + 2)) : match[0];
    result += sql.slice(copied, match.index) + visit(kindOf(token), token, match.index);
    copied = match.index + token.length;
  }
}

/** What may stand directly before and after a string. Anything else means that its quotes are not the ones it was given. */
const OPENING_QUOTE = String.raw`'(?<=(?:^|[\s(\[{,=<>|:+]|\b(?:LIKE|like|IN|in|SELECT|select))')`;
const AFTER_STRING = String.raw`(?=$|[\s)\]},;:|=!<>+]|--|\/\*)`;
/** The SQL between two strings, which reads as a string once inside and outside are swapped. */
const BETWEEN_STRINGS = String.raw`(?![)\]]*\s+(?:AND|OR|and|or)\s[^']*[=(]\s*')`;
const CLOSED_STRING = String.raw`${OPENING_QUOTE}${BETWEEN_STRINGS}[^'\\]*(?:(?:\\[^]|'')[^'\\]*)*'`;
const SOUND_STRING = `${CLOSED_STRING}${AFTER_STRING}`;
/** A text that was cut may end inside a string, unless that starts like the SQL which follows a string. */
const CUT_STRING = String.raw`${OPENING_QUOTE}(?![\s,;)\]]|$)[^'\\]*(?:(?:\\[^]?|'')[^'\\]*)*$`;
const SOUND_OR_CUT = new RegExp(`${SOUND_STRING}|${CUT_STRING}`, 'y');

/** For a string token. A quote that was not escaped, or that a masking rule on the server removed, fails this test. */
export function hasSoundQuotes(sql: string, at: number): boolean {
  if (sql[at + 1] === "'" && /[xXbB]/.test(sql[at]!)) return /^.'[\da-f]*(?:'(?!\w)|$)/i.test(sql.slice(at));
  SOUND_OR_CUT.lastIndex = at;
  return sql[at] !== "'" || SOUND_OR_CUT.test(sql);
}

/** Whether the token is a string in single quotes that the text ends inside. */
export const isLeftOpen = (token: string): boolean => /^.?'/.test(token) && !/^.?'(?:[^'\\]|\\[^]|'')*'$/.test(token);

const MAY_PRECEDE_STRING = /[\s([{,=<>|:+]/;
const MAY_FOLLOW_STRING = /[\s)\]},;:|=!<>+]/;
const isQuoteKeyword = (word = '') => isKeyword(word) || /^(?:DATE|TIMESTAMP)$/i.test(word);

/**
 * The milder test, for a text that parsed and whose quotes pair up. Only rules that removed two quotes can have damaged
 * it, and then some quote reads better as the other end of a string.
 */
export function hasLikelyQuotes(sql: string, at: number, token: string): boolean {
  if (token[0] !== "'") return hasSoundQuotes(sql, at);
  const end = at + token.length;
  const opens =
    MAY_PRECEDE_STRING.test(sql[at - 1] ?? ' ') ||
    !MAY_FOLLOW_STRING.test(token[1]!) ||
    isQuoteKeyword(/\w+$/.exec(sql.slice(Math.max(0, at - 16), at))?.[0]);
  const closes =
    MAY_FOLLOW_STRING.test(sql[end] ?? ' ') ||
    !MAY_PRECEDE_STRING.test(token.at(-2)!) ||
    isQuoteKeyword(/^\w+/.exec(sql.slice(end, end + 16))?.[0]);
  return opens && closes;
}

/** The last is part of what a masking rule on the server usually writes, which calls for a closer look at the quotes. */
const UNUSUAL = /--|\/[/*]|[#"`“‘$]|[xb]'|true|false|-0000/i;
const USUAL_LITERAL = new RegExp(String.raw`${SOUND_STRING}|\b${DIGITS}`, 'g');

/** Most statements have only plain strings and numbers, which this replaces three times as fast. Undefined for the rest. */
export function replaceUsualLiterals(sql: string, replacement: string): string | undefined {
  if (UNUSUAL.test(sql)) return undefined;
  const replaced = sql.replace(USUAL_LITERAL, replacement);
  return replaced.includes("'") ? undefined : replaced;
}
