import { identifier, literal } from '../clickhouse/sql.js';
import { maskLiterals } from '../signals/mask-sql.js';
import { TABLE_FUNCTION_DATABASE, TEMPORARY_DATABASE } from './table-name.js';
import { tablesInText } from './tables-in-text.js';

// `exclude_databases` leaves out a query when every database that it uses is listed.

const KEPT = 0;
const EXCLUDED = 1;
/** The server lists no database for the query, as for one that failed early, so its text decides. */
const UNLISTED = 2;

const LISTED = `arrayFilter(name -> name NOT IN ('${TABLE_FUNCTION_DATABASE}', '${TEMPORARY_DATABASE}'), databases)`;
/** A SELECT with no table reads system.one, which must not keep `INSERT INTO excluded.t SELECT 1` from being left out. */
const USED = `if(length(${LISTED}) > 1 AND NOT arrayExists(name -> startsWith(name, 'system.') AND name != 'system.one', tables),
  arrayFilter(name -> name != 'system', ${LISTED}), ${LISTED})`;

const arrayOf = (texts: readonly string[]) => `[${texts.map(literal).join(', ')}]`;

/** The server puts some names in backticks, so both spellings are sought. */
export function databaseFilterSql(excluded: readonly string[]): string {
  if (excluded.length === 0) return String(KEPT);
  const spellings = arrayOf(excluded.flatMap((name) => [name, identifier(name)]));
  return `if(empty(${LISTED}), ${UNLISTED}, hasAll(${spellings}, ${USED}))`;
}

export function isInExcludedDatabase(
  { databaseFilter, text, database }: { databaseFilter: number; text: string; database: string },
  excluded: readonly string[],
): boolean {
  if (databaseFilter !== UNLISTED) return databaseFilter === EXCLUDED;
  const used = tablesInText(maskLiterals(text), database).map((table) => table.database);
  return (used.length > 0 ? used : [database]).every((name) => excluded.includes(name));
}

/** For a read that cannot parse the text. It is also true of an unlisted query that only mentions such a database. */
export function mayBeInExcludedDatabaseSql(excluded: readonly string[]): string {
  if (excluded.length === 0) return '0';
  const mentioned = `has(${arrayOf(excluded)}, current_database) OR arrayExists(name -> position(query, name) > 0, ${arrayOf(excluded)})`;
  return `if(empty(${LISTED}), ${mentioned}, ${databaseFilterSql(excluded)} = ${EXCLUDED})`;
}
