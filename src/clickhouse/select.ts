import type { Column, Columns } from './columns.js';
import { isLogTable, LOG_TABLES, NODE_ID, type Node } from './node.js';
import { NODE_COLUMN } from './own.js';
import { identifier, literal } from './sql.js';

/** A read of one system table on one node. In `rest`, a column goes by its name with `r_` in front. */
export interface Select<Row> {
  table: string;
  columns: Columns<Row>;
  where?: string | undefined;
  /** GROUP BY, ORDER BY and LIMIT. */
  rest?: string | undefined;
}

/** An alias hides a column of the same name, and virtual columns such as _table start with an underscore. */
export const aliasOf = (name: string): string => `r_${name}`;

/** Through merge(), so that rows left in query_log_N by an upgrade are read as part of query_log. */
function patternOf(node: Node, table: string): string {
  const { readable = [], ungranted = [] } = node.tables.get(table) ?? {};
  // merge() fails on a table that the user can see but not read.
  return ungranted.length > 0 ? readable.join('|') : `${table}(_[0-9]+)?`;
}

/** Before 25.2, merge() has only the columns of the first table by name. */
function mergeHasAllColumns({ version }: Node): boolean {
  const [year = 0, month = 0] = version.split('.').map(Number);
  return year * 100 + month >= 2502;
}

/**
 * A cluster read is analysed on every replica, although only `node` returns rows. So that a replica without the table
 * or one of its columns does not fail it, a table that all have is merged in and the columns are joined on as
 * defaults. A real column takes precedence over its default.
 */
function fromClause(
  node: Node,
  replicas: readonly Node[],
  table: string,
  mentioned: ReadonlySet<string>,
): { from: string; only: string } {
  const used = [...(node.tables.get(table)?.columns ?? [])].filter(([name]) => mentioned.has(name));
  const uniform = replicas.every(({ tables }) => used.every(([name]) => tables.get(table)?.columns.has(name)));
  const pattern = patternOf(node, table);
  if (uniform) return { from: isLogTable(table) ? `merge('system', '^(${pattern})$')` : `system.${table}`, only: '' };

  const everywhere = (name: string) => replicas.every(({ tables }) => tables.has(name));
  const candidates = isLogTable(table) || table.endsWith('_log') ? LOG_TABLES : ['metrics', 'events', ...LOG_TABLES];
  const companion = everywhere(table)
    ? undefined
    : candidates.find((name) => everywhere(name) && (name > table || mergeHasAllColumns(node)));
  const defaults = used.map(([name, type]) => `defaultValueOfTypeName(${literal(type)}) AS ${identifier(name)}`);
  return {
    from: `merge('system', '^(${pattern}${companion ? `|${companion}` : ''})$') AS actual CROSS JOIN (SELECT ${defaults.join(', ')}) AS defaults`,
    only: companion ? ` AND _table != '${companion}'` : '',
  };
}

/** `replicas` are all the nodes that will analyse the statement. Any but `node` returns no rows. */
export function selectSql<Row>(
  node: Node,
  replicas: readonly Node[],
  { table, columns, where = '1', rest = '' }: Select<Row>,
): string {
  const selected = Object.entries<Column<unknown>>(columns)
    .map(([name, { sql }]) => `${sql} AS ${aliasOf(name)}`)
    .join(', ');
  const { from, only } = fromClause(node, replicas, table, new Set(`${selected} ${where} ${rest}`.match(/\w+/g)));
  return `SELECT ${selected} FROM ${from} WHERE (${NODE_ID} AS ${NODE_COLUMN}) = ${literal(node.id)}${only} AND (${where}) ${rest}`.trimEnd();
}
