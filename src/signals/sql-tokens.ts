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

const UNUSUAL = /--|\/[/*]|[#"`“‘$]|[xXbB]'|true|false|TRUE|FALSE|True|False/;
const USUAL_LITERAL = new RegExp(String.raw`${PLAIN_STRING}|\b${DIGITS}`, 'g');

/** Most statements have only plain strings and numbers, which this replaces three times as fast. Undefined for the rest. */
export function replaceUsualLiterals(sql: string, replacement: string): string | undefined {
  return UNUSUAL.test(sql) ? undefined : sql.replace(USUAL_LITERAL, replacement);
}
