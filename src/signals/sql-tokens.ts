/**
 * The parts of SQL that are not plain words or punctuation, as ClickHouse's lexer sees them. Anything left open runs
 * to the end of the text, so a cut or malformed statement hides more and never less.
 */
const COMMENT = String.raw`--[^\n]*|\/\/[^\n]*|#[ !][^\n]*|\/\*`;
const PLAIN_STRING = String.raw`'(?:[^'\\]+|\\[^]?|'')*(?:'|$)`;
const STRING = String.raw`(?:\b[xXbB])?${PLAIN_STRING}|‘[^’]*(?:’|$)|(?<![\w$])\$(\w*)\$[^]*?(?:\$\1\$|$)`;
const QUOTED_NAME = String.raw`"(?:[^"\\]+|\\[^]?|"")*(?:"|$)|\x60(?:[^\x60\\]+|\\[^]?|\x60\x60)*(?:\x60|$)|“[^”]*(?:”|$)`;
const DIGITS = String.raw`\d(?:[eEpP][-+]\d|[\w.])*`;
const NUMBER = String.raw`(?<![\w$])(?:${DIGITS}|(?:true|false|TRUE|FALSE|True|False)\b)`;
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

/** The last is part of what a masking rule on the server usually writes, which calls for a closer look at the quotes. */
const UNUSUAL = /--|\/[/*]|[#"`“‘$]|[xXbB]'|true|false|TRUE|FALSE|True|False|-0000/;
const USUAL_LITERAL = new RegExp(String.raw`${SOUND_STRING}|\b${DIGITS}`, 'g');

/** Most statements have only plain strings and numbers, which this replaces three times as fast. Undefined for the rest. */
export function replaceUsualLiterals(sql: string, replacement: string): string | undefined {
  if (UNUSUAL.test(sql)) return undefined;
  const replaced = sql.replace(USUAL_LITERAL, replacement);
  return replaced.includes("'") ? undefined : replaced;
}
