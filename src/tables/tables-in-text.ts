import { NAME } from '../signals/sql-tokens.js';
import { unquoted, type TableName } from './table-name.js';

// The server lists a query's tables only once it has analysed the query, and never says which one is written to.
// These functions read both from text whose literals and comments are gone.

const TABLE = String.raw`(${NAME})(?:\s*\.\s*(${NAME}))?(?![\p{L}\p{N}_$.])`;
const KIND = String.raw`(?:(?:OR\s+REPLACE|TEMPORARY|MATERIALIZED)\s+)*(?:TABLE|VIEW|DICTIONARY)\s+`;
const IF_EXISTS = String.raw`(?:IF\s+(?:NOT\s+)?(?:EXISTS|EMPTY)\s+)*`;
const NOT_A_TABLE = String.raw`(?!(?:TABLE\s+)?FUNCTION\s|(?:DATABASE|ALL|TABLES|SELECT|WITH|IF)\s)`;
const BEFORE_TARGET = [
  String.raw`(?:WITH\s[^]*?\s)?INSERT\s+INTO\s+(?:TABLE\s+)?`,
  String.raw`DELETE\s+FROM\s+|UPDATE\s+`,
  String.raw`(?:CREATE|REPLACE|ATTACH|DETACH|DROP|UNDROP|ALTER|RENAME|OPTIMIZE|CHECK|BACKUP|RESTORE)\s+${KIND}`,
  String.raw`(?:TRUNCATE|EXISTS|DESC(?:RIBE)?|SHOW\s+CREATE(?=\s+${KIND}))\s+(?:${KIND})?`,
  // The words of a SYSTEM statement vary, so only a name with its database is taken for a table.
  String.raw`SYSTEM\s[\w\s]*?\s(?=${NAME}\.)`,
].join('|');
const TARGET = new RegExp(String.raw`^\s*(?:${BEFORE_TARGET})${IF_EXISTS}${NOT_A_TABLE}${TABLE}`, 'iu');

const ALIAS = String.raw`(?:\s+(?:AS\s+)?${NAME})?(?:\s+FINAL)?`;
const SOURCE = new RegExp(String.raw`\s*${TABLE}(?!\s*\()(${ALIAS}\s*,)?`, 'iuy');
const CLAUSE = new RegExp(String.raw`[()]|${NAME}`, 'gu');

const tableOf = ([, first, second]: RegExpExecArray, database: string): TableName =>
  second ? { database: unquoted(first!), table: unquoted(second) } : { database, table: unquoted(first!) };

/** The table that a statement writes to or acts on. `database` is the session's. */
export function targetInText(sql: string, database: string): TableName | undefined {
  const match = TARGET.exec(sql);
  if (!match || (/^\s*DESC/i.test(sql) && /^\s*\(/.test(sql.slice(match[0].length)))) return undefined;
  return tableOf(match, database);
}

const startsTables = (previous: string | undefined, word: string) =>
  word === 'FROM' ? previous !== 'DISTINCT' && previous !== 'FILL' : word === 'JOIN' && previous !== 'ARRAY';

/** The target, if there is one, and then the tables that are read. */
export function tablesInText(sql: string, database: string): TableName[] {
  // SELECT is also the name of a privilege.
  if (/^\s*(?:GRANT|REVOKE)\b/i.test(sql)) return [];
  const target = targetInText(sql, database);
  const tables = target ? [target] : [];
  const tokens = [...sql.matchAll(CLAUSE)];
  const words = tokens.map(([token]) => token.toUpperCase());
  const common = new Set(tokens.filter((_, i) => words[i + 1] === 'AS' && words[i + 2] === '(').map(([name]) => name));
  // FROM is also a word of EXTRACT and TRIM, so it counts only after a SELECT in the same brackets.
  const inSelect = [false];
  let readTo = 0;
  for (const [i, { 0: token, index }] of tokens.entries()) {
    const word = words[i]!;
    if (word === '(') inSelect.push(false);
    else if (word === ')' && inSelect.length > 1) inSelect.pop();
    else if (word === 'SELECT') inSelect[inSelect.length - 1] = true;
    else if (inSelect.at(-1) && index >= readTo && startsTables(words[i - 1], word)) {
      SOURCE.lastIndex = index + token.length;
      for (let match = SOURCE.exec(sql); match; match = match[3] ? SOURCE.exec(sql) : null) {
        readTo = SOURCE.lastIndex;
        if (match[2] || !common.has(match[1]!)) tables.push(tableOf(match, database));
      }
    }
  }
  return tables;
}
