import { memoize } from '../memoize.js';
import { maskSql } from '../signals/mask-sql.js';
import {
  fullName,
  INNER_TABLE,
  isRealTable,
  parseTables,
  stableName,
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

function nameFrom(operation: string | undefined, used: TableName[], target: TableName | undefined): QueryName {
  const real = [...(target ? [target] : []), ...used].filter(isRealTable).map(stableName);
  const lasting = real.filter(({ table }) => table !== INNER_TABLE && table !== TEMPORARY_TABLE);
  const names = namesOf(lasting.length > 0 ? lasting : real);
  return {
    operation,
    summary: summaryOf(operation, names),
    table: target || names.length === 1 ? names[0] : undefined,
    tables: namesOf(used).join(', ') || undefined,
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

function workOutName({ kind, tables, database, text }: Named, parsed: boolean): QueryName {
  const sql = maskSql(text, parsed);
  const used = tables === '' ? tablesInText(sql, database) : parseTables(tables);
  const target = targetInText(sql, database);
  // A temporary table is logged under another name, and a text may be misread, so the server's list decides.
  const listed = target && used.some((table) => fullName(table) === fullName(target));
  return nameFrom(operationOf(kind, text), used, listed ? target : undefined);
}

export function nameOf(query: Named, parsed: boolean): QueryName {
  const key = keyOf(query);
  if (key === undefined) return workOutName(query, parsed);
  let name = remembered.get(query.tables)?.get(key);
  if (name) return name;
  name = workOutName(query, parsed);
  if (++rememberedCount % MAX_REMEMBERED === 0) remembered.clear();
  remembered.set(query.tables, (remembered.get(query.tables) ?? new Map<string, QueryName>()).set(key, name));
  return name;
}
