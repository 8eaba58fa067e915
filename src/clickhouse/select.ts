import type { Column, Columns } from './columns.js';
import { isAtLeast, NODE_ID, type Node } from './node.js';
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

const COMMON_LOGS = ['query_log', 'text_log', 'part_log'];

type Used = [name: string, type: string][];

interface From {
  from: string;
  only?: string;
}

const defaultOf = ([name, type]: Used[number]) => `defaultValueOfTypeName(${literal(type)}) AS ${identifier(name)}`;

/** A table with the copies that upgrades have left of it. Not merge(), which before 25.6 is denied to a read-only user. */
function union(members: ReadonlyMap<string, ReadonlyMap<string, string>>, used: Used): From {
  if (members.size === 1) return { from: `system.${[...members.keys()][0]}` };
  const selects = [...members].map(([name, columns]) => {
    const list = used.map((column) => (columns.has(column[0]) ? identifier(column[0]) : defaultOf(column)));
    return `SELECT ${list.join(', ')} FROM system.${name}`;
  });
  return { from: `(${selects.join(' UNION ALL ')})` };
}

/**
 * For replicas that differ. merge() takes whichever of the tables a replica has. It needs at least one, so a table
 * that all have may be merged in and left unread; and the columns are joined on as defaults, over which a real column
 * takes precedence.
 */
function tolerantMerge(node: Node, replicas: readonly Node[], table: string, used: Used): From | undefined {
  const names = [...node.tables.get(table)!.members.keys()];
  const hasAny = (wanted: string[], family: string) =>
    replicas.every(({ tables }) => wanted.some((name) => tables.get(family)?.members.has(name)));
  // Before 25.2, merge() has only the columns of the first table by name.
  const fits = (name: string) => hasAny([name], name) && (name > table || isAtLeast(node, 25, 2));
  const companion = hasAny(names, table)
    ? ''
    : (table.endsWith('_log') ? COMMON_LOGS : ['metrics', 'events', ...COMMON_LOGS]).find(fits);
  if (companion === undefined) return undefined;

  const merge = `merge('system', '^(${[...names, ...(companion ? [companion] : [])].join('|')})$')`;
  const allHaveColumns =
    !companion && replicas.every(({ tables }) => used.every(([name]) => tables.get(table)?.columns.has(name)));
  if (allHaveColumns) return { from: merge };
  return {
    from: `${merge} AS actual CROSS JOIN (SELECT ${used.map(defaultOf).join(', ')}) AS defaults`,
    only: companion && ` AND _table != '${companion}'`,
  };
}

function fromClause(node: Node, replicas: readonly Node[], table: string, mentioned: ReadonlySet<string>): From {
  const found = node.tables.get(table);
  if (!found) return { from: `system.${table}` };
  const used = [...found.columns].filter(([name]) => mentioned.has(name));
  const isLike = ({ tables }: Node) =>
    [...found.members].every(([member, columns]) =>
      used.every(([name]) => !columns.has(name) || tables.get(table)?.members.get(member)?.has(name)),
    );
  // Where nothing else works, skip_unavailable_shards passes over a replica that lacks the table.
  return (
    (replicas.every(isLike) ? undefined : tolerantMerge(node, replicas, table, used)) ?? union(found.members, used)
  );
}

/** A cluster read is analysed on all of `replicas`, so it must be valid on each. Any but `node` returns no rows. */
export function selectSql<Row>(
  node: Node,
  replicas: readonly Node[],
  { table, columns, where = '1', rest = '' }: Select<Row>,
): string {
  const selected = Object.entries<Column<unknown>>(columns)
    .map(([name, { sql }]) => `${sql} AS ${aliasOf(name)}`)
    .join(', ');
  const { from, only = '' } = fromClause(node, replicas, table, new Set(`${selected} ${where} ${rest}`.match(/\w+/g)));
  return `SELECT ${selected} FROM ${from} WHERE (${NODE_ID} AS ${NODE_COLUMN}) = ${literal(node.id)}${only} AND (${where}) ${rest}`.trimEnd();
}
