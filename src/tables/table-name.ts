import { unquoted, type TableName } from '../clickhouse/table-key.js';
import { NAME } from '../signals/sql-tokens.js';

// query_log puts some names in backticks, by rules that differ between versions, and part_log never does.
// Spans and metric labels take their spelling from here, so that one table has one name.

export { unquoted, type TableName };

/** Stands for a table that holds a materialized view's rows, which the server names by the view's UUID. */
export const INNER_TABLE = '(inner)';
/** Stands for a temporary table, and for one that the server makes for the length of a statement. */
export const TEMPORARY_TABLE = '(temporary)';

export const TEMPORARY_DATABASE = '_temporary_and_external_tables';
export const TABLE_FUNCTION_DATABASE = '_table_function';

/** 24.8 lists an INSERT's table a second time, without the backticks that its name needs. */
const QUALIFIED = new RegExp(String.raw`^(${NAME}|[^.\x60"]+)\.([^]+)$`, 'u');
const LIST_ITEM = /(?:`(?:[^`\\]|\\[^])*`|[^`,])+/g;
/** Tools such as dbt write a UUID with underscores, or with nothing between its groups. */
const UUID = /[0-9a-f]{8}([-_])(?:[0-9a-f]{4}\1){3}[0-9a-f]{12}|[0-9a-f]{32,}/gi;

export const withoutIds = (name: string): string => name.replace(UUID, '(id)');

/** Reads one entry of query_log's `tables`. */
export function parseTable(logged: string): TableName {
  const [, database = '', table = logged] = QUALIFIED.exec(logged) ?? [];
  return { database: unquoted(database), table: unquoted(table) };
}

/** Reads query_log's `tables` joined by commas. */
export function parseTables(joined: string): TableName[] {
  return (joined.match(LIST_ITEM) ?? []).map((entry) => parseTable(entry.trim()));
}

/** False for a table function, and for system.one, which stands for "no table". */
export const isRealTable = ({ database, table }: TableName): boolean =>
  database !== TABLE_FUNCTION_DATABASE && !(database === 'system' && table === 'one');

/** The name without any random id, for a span's name or a metric's label. */
export function stableName({ database: itsDatabase, table }: TableName): TableName {
  const database = withoutIds(itsDatabase);
  if (database === TEMPORARY_DATABASE || /^(?:[._]tmp_replace_|\.tmp[\d_])/.test(table))
    return { database, table: TEMPORARY_TABLE };
  const stable = withoutIds(table);
  return { database, table: stable !== table && /^(?:\.tmp)?\.inner/.test(table) ? INNER_TABLE : stable };
}

export const fullName = ({ database, table }: TableName): string => (database ? `${database}.${table}` : table);
