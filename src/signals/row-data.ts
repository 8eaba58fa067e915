import { isKeyword, isMisspeltKeyword, mayStartStatement, TYPE_NAME } from './sql-keywords.js';
import { NAME } from './sql-tokens.js';

// Rows that are sent with a statement have no quotes to go by. These functions find where they begin, in text whose
// literals are already masked, and replace all that follows.

/** After one of these, the word `format` is the name of a column or a table. */
const BEFORE_A_NAME =
  /(?:[,(.=<>+/|-]|\b(?:SELECT|DISTINCT|BY|(?:PRE)?WHERE|HAVING|AND|OR|NOT|AS|ON|INTO|FROM|JOIN|WHEN|THEN|ELSE|WITH))\s*$/i;
const FORMAT_CLAUSE = new RegExp(String.raw`\bFORMAT\s+(${NAME})|${NAME}`, 'giu');

const masked = (sql: string, from: number) => (/[^\s;]/.test(sql.slice(from)) ? `${sql.slice(0, from)} ?` : sql);

export function maskAfterFormat(sql: string): string {
  FORMAT_CLAUSE.lastIndex = 0;
  for (let match; (match = FORMAT_CLAUSE.exec(sql));) {
    const { 0: clause, 1: format, index } = match;
    if (format === undefined) continue;
    const isFormat = !isKeyword(format) || /^(?:Values|Null)$/i.test(format);
    if (isFormat && !BEFORE_A_NAME.test(sql.slice(Math.max(0, index - 40), index)))
      return masked(sql, index + clause.length);
    FORMAT_CLAUSE.lastIndex = index + 'FORMAT'.length;
  }
  return sql;
}

const INSERT_HEAD = new RegExp(
  String.raw`^\w+\s+INTO\s+(?:TABLE\s+)?(?!FUNCTION\b)${NAME}(?:\.${NAME})?(?:[ \t]*\((?:${NAME}(?![\p{L}\p{N}_$])|[\s,.*])*\))?`,
  'iu',
);
const AFTER_INSERT_HEAD = /^[\s(]*(?:VALUES|FORMAT|SELECT|WITH|SETTINGS|FROM)\b/i;
const PIECE = new RegExp(String.raw`${NAME}|\S`, 'gu');

/** Where text that did not parse stops reading as SQL, which is where one operand follows another. */
function endOfSql(sql: string): number {
  let [depth, end] = [0, 0];
  let last: 'start' | 'operand' | 'other' = 'start';
  for (const { 0: piece, index } of sql.matchAll(PIECE)) {
    const word = /^[\p{L}\p{N}_$`"]/u.test(piece);
    const keyword = word && (isKeyword(piece) || TYPE_NAME.test(piece) || isMisspeltKeyword(piece));
    if (last === 'start') {
      if (piece !== '(' && !mayStartStatement(piece)) return end;
    } else if (last === 'operand' && depth <= 0 && !keyword) {
      const startsLine = sql.slice(end, index).includes('\n');
      if (word || piece === '?' || piece === '{' || (startsLine && /[([]/.test(piece))) return end;
    }
    if ('([{'.includes(piece)) depth++;
    if (')]}'.includes(piece)) depth--;
    if (piece === ';' || (last === 'start' && piece === '(')) last = 'start';
    else last = last !== 'start' && !keyword && (word || '?)]}'.includes(piece)) ? 'operand' : 'other';
    end = index + piece.length;
  }
  return sql.length;
}

/** For text that did not parse, in which rows may follow any part of a statement, or stand alone. */
export function maskStrayRows(unparsed: string): string {
  const sql = maskAfterFormat(unparsed).replace(/\b(VALUES)\s*\([^]*/i, '$1 ?');
  const head = INSERT_HEAD.exec(sql)?.[0].length;
  const lacksClause = head !== undefined && !AFTER_INSERT_HEAD.test(sql.slice(head));
  return masked(sql, Math.min(endOfSql(sql), lacksClause ? head : Infinity)).trim();
}
