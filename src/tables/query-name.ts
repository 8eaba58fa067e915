import { memoize } from '../memoize.js';
import type { Syntax } from '../signals/dialects.js';
import { maskSql } from '../signals/mask-sql.js';
import {
  fullName,
  INNER_TABLE,
  isRealTable,
  parseTable,
  parseTables,
  stableName,
  TEMPORARY_DATABASE,
  TEMPORARY_TABLE,
  type TableName,
} from './table-name.js';
import { tablesInText, targetInText } from './tables-in-text.js';

const MAX_SUMMARY_LENGTH = 255;
const MAX_REMEMBERED = 256;

/** The server gives several statements one kind. These are the first words by which they are told apart. */
const STATEMENTS_OF_KIND: Record<string, RegExp> = {
  Drop: /^(?:TRUNCATE|DETACH)\b/i,
  Create: /^(?:ATTACH|ALTER|REPLACE)\b/i,
  Rename: /^EXCHANGE\b/i,
  Show: /^EXISTS\b/i,
  Grant: /^REVOKE\b/i,
  Backup: /^RESTORE\b/i,
  KillQuery: /^KILL\s+(?:MUTATION|TRANSACTION)\b/i,
};

/** The kinds for which `operationOf` needs the start of the text. */
export const SHARED_KINDS = Object.keys(STATEMENTS_OF_KIND);

/** What query_log says about a query, as far as its name depends on it. */
export interface Named {
  kind: string;
  /** As the server spells them, joined by commas. */
  tables: string;
  /** The session's. */
  database: string;
  /** Unmasked. */
  text: string;
  logComment?: string | undefined;
}

export interface QueryName {
  operation: string | undefined;
  summary: string | undefined;
  /** The statement's target, or else its only table. */
  table: string | undefined;
  /** All of its tables, with any random ids. */
  tables: string | undefined;
}

const wordsOfKind = memoize((kind) => kind.replace(/(?<=[a-z])(?=[A-Z])/g, ' ').toUpperCase());

/** `Select` becomes `SELECT`, and `Drop` becomes `TRUNCATE` if that is how the query's text starts. */
export function operationOf(kind: string, text = ''): string | undefined {
  if (kind === '' || kind === 'None') return undefined;
  const words = STATEMENTS_OF_KIND[kind]?.exec(maskSql(text))?.[0].replace(/\s+/, ' ');
  return words?.toUpperCase() ?? wordsOfKind(kind);
}

function summaryOf(operation: string | undefined, tables: readonly string[]): string | undefined {
  let summary = operation;
  for (const table of tables) {
    const longer = summary ? `${summary} ${table}` : table;
    if (longer.length > MAX_SUMMARY_LENGTH) break;
    summary = longer;
  }
  return summary;
}

const namesOf = (tables: readonly TableName[]) => [...new Set(tables.map(fullName))];

const isLasting = ({ table }: TableName) => table !== INNER_TABLE && table !== TEMPORARY_TABLE;

/** `standIn` comes first in the summary of a statement that writes to no lasting table, so that none of those it reads seems to be its target. */
function nameFrom(operation: string | undefined, used: TableName[], target?: TableName, standIn?: string): QueryName {
  const real = [...(target ? [target] : []), ...used].filter(isRealTable).map(stableName);
  const lasting = namesOf(real.filter(isLasting));
  const tables = namesOf(used).join(', ') || undefined;
  if (standIn && (lasting.length > 0 || real.length === 0))
    return { operation, summary: summaryOf(operation, [standIn, ...lasting]), table: undefined, tables };
  const names = lasting.length > 0 ? lasting : namesOf(real);
  return {
    operation,
    summary: summaryOf(operation, names),
    table: target || names.length === 1 ? names[0] : undefined,
    tables,
  };
}

/** By the joined tables, and then by the kind and the target. Most queries repeat a few of these. */
const remembered = new Map<string, Map<string, QueryName>>();
let rememberedCount = 0;

/** The usual start of an INSERT, which spares masking the text to find its target. */
const PLAIN_INSERT =
  /^INSERT INTO (?:\w+\.|`[\w-]+`\.)?(?:\w+|`[\w-]+`)(?= *\(|\s+(?:FORMAT|VALUES|SELECT|SETTINGS)\b)/i;

/** All that the name depends on besides the tables, or undefined if that is the whole text. */
function keyOf({ kind, tables, database, text }: Named): string | undefined {
  if (tables === '') return undefined;
  if (kind === 'Select') return kind;
  if (kind !== 'Insert' && kind !== 'AsyncInsertFlush') return undefined;
  const start = PLAIN_INSERT.exec(text)?.[0];
  return start && `${kind} ${database} ${start}`;
}

const INTO_FUNCTION = /^\s*(?:WITH\s[^]*?\s)?INSERT\s+INTO\s+(?:TABLE\s+)?FUNCTION\s+\W?(\w+)/i;

function workOutName({ kind, tables, database, text, logComment = '' }: Named, syntax: Syntax): QueryName {
  const sql = maskSql(text, syntax);
  const operation = operationOf(kind, text);
  const used = tables === '' ? tablesInText(sql, database) : parseTables(tables);
  // A temporary table is logged under another name, and a text may be misread, so the server's list decides.
  const listed = (name: TableName | undefined) => name && used.find((table) => fullName(table) === fullName(name));
  const target = listed(targetInText(sql, database));
  if (target && isLasting(stableName(target))) return nameFrom(operation, used, target);

  // A refreshable view fills a table of its own, and only the server's comment names the view.
  const view =
    target && logComment.startsWith('refresh of ') && listed(parseTable(logComment.slice('refresh of '.length)));
  if (view) return nameFrom(operation, used, view);
  const called = INTO_FUNCTION.exec(sql)?.[1];
  const scratch =
    target ?? (kind === 'Insert' ? used.find((table) => table.database === TEMPORARY_DATABASE) : undefined);
  return nameFrom(operation, used, target, called ? `${called}()` : scratch && stableName(scratch).table);
}

export function nameOf(query: Named, syntax: Syntax): QueryName {
  const key = keyOf(query);
  if (key === undefined) return workOutName(query, syntax);
  let name = remembered.get(query.tables)?.get(key);
  if (name) return name;
  name = workOutName(query, syntax);
  if (++rememberedCount % MAX_REMEMBERED === 0) remembered.clear();
  remembered.set(query.tables, (remembered.get(query.tables) ?? new Map<string, QueryName>()).set(key, name));
  return name;
}
