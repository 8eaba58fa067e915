import { groupBy } from '../lists.js';
import type { Column, Columns } from './columns.js';
import { usesAnalyzer } from './login-settings.js';
import { isAtLeast, isShared, isSharedEngine, NODE_ID, nodeScalar, type Node, type SystemTable } from './node.js';
import { NODE_COLUMN } from './own.js';
import { identifier, literal } from './sql.js';
import { isSystemKey, tableSql } from './table-key.js';

/** A read of one table on one node. In `rest`, a column goes by its name with `r_` in front. */
export interface Select<Row> {
  table: string;
  columns: Columns<Row>;
  where?: string | undefined;
  /** A further condition that is the same for every node, so that a statement for several nodes has it only once. */
  commonWhere?: string | undefined;
  /** GROUP BY, ORDER BY and LIMIT. */
  rest?: string | undefined;
  /** Also reads the rows that other servers wrote, where the table has any. */
  everyHost?: boolean | undefined;
  /** Reads the current table alone, and adds no condition, so that the server can answer count() without a scan. */
  unconditional?: boolean | undefined;
}

/** An alias hides a column of the same name, and virtual columns such as _table start with an underscore. */
const aliasOf = (name: string): string => `r_${name}`;

const COMMON_LOGS = ['query_log', 'text_log', 'part_log'];

/** Columns that a statement may name although the table lacks them. They then read as empty. */
const OPTIONAL_COLUMNS = { http_referer: 'String' };

type Used = [name: string, type: string][];

interface From {
  from: string;
  only?: string;
}

const defaultOf = ([name, type]: Used[number]) => `defaultValueOfTypeName(${literal(type)}) AS ${identifier(name)}`;

/** In a subquery, the server works this out itself even if it passes the rest of the statement on to other servers. */
const isNode = (node: Node) => `(SELECT ${NODE_ID}) = ${literal(node.id)}`;

/**
 * A table with the copies that upgrades have left of it. Not merge(), which before 25.6 is denied to a read-only user.
 * `ownRows` is the condition for those that servers share. It goes inside, because 24.8 would otherwise fetch all of a
 * Distributed table.
 */
function union({ members, engines, columns: current }: SystemTable, used: Used, ownRows: string | undefined): From {
  if (members.size === 1 && !ownRows && used.every(([name]) => current.has(name)))
    return { from: tableSql([...members.keys()][0]!) };
  const selects = [...members].map(([name, columns]) => {
    const list = used.map((column) => (columns.has(column[0]) ? identifier(column[0]) : defaultOf(column)));
    const where = ownRows && isSharedEngine(engines.get(name)) ? ` WHERE ${ownRows}` : '';
    return `SELECT ${list.join(', ') || 1} FROM ${tableSql(name)}${where}`;
  });
  return { from: `(${selects.join(' UNION ALL ')})` };
}

/**
 * For replicas that differ. merge() takes whichever of the tables a replica has. It needs at least one, so a table
 * that all have may be merged in and left unread; and the columns are joined on as defaults, over which a real column
 * takes precedence.
 */
function tolerantMerge(node: Node, replicas: readonly Node[], table: string, used: Used): From | undefined {
  if (!isSystemKey(table)) return undefined;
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
    from: `${merge} AS actual CROSS JOIN (SELECT ${used.map(defaultOf).join(', ') || 1}) AS defaults`,
    only: companion && ` AND _table != '${companion}'`,
  };
}

const selectedIn = <Row>({ columns }: Select<Row>): string[] =>
  Object.entries<Column<unknown>>(columns).map(([name, { sql }]) => `${sql} AS ${aliasOf(name)}`);

function usedBy<Row>(select: Select<Row>, { columns }: SystemTable): Used {
  const sql = `${selectedIn(select).join()} ${select.where} ${select.commonWhere} ${select.rest}`;
  const words = new Set(sql.match(/\w+/g));
  const isUsed = (name: string) => words.has(name) || (/\W/.test(name) && sql.includes(identifier(name)));
  return [...new Map([...Object.entries(OPTIONAL_COLUMNS), ...columns])].filter(([name]) => isUsed(name));
}

/** Whether every replica has each of the tables and columns that a read of `table` names. */
function areAlike(replicas: readonly Node[], name: string, table: SystemTable, used: Used): boolean {
  return replicas.every(({ tables }) =>
    [...table.members].every(([member, columns]) => {
      const theirs = tables.get(name)?.members.get(member);
      return theirs && used.every(([column]) => !columns.has(column) || theirs.has(column));
    }),
  );
}

/** Whether the read is valid only on `node`, with merge() no help, so that it must go inside `onlyOn`. */
export function needsGuard<Row>(node: Node, replicas: readonly Node[], select: Select<Row>): boolean {
  const table = node.tables.get(select.table);
  if (!table || replicas.length < 2 || !replicas.every(({ settings }) => usesAnalyzer(settings))) return false;
  const used = usedBy(select, table);
  if (areAlike(replicas, select.table, table, used)) return false;
  const mayMerge = !isShared(table) && !select.unconditional && replicas.every((replica) => isAtLeast(replica, 25, 6));
  return !mayMerge || tolerantMerge(node, replicas, select.table, used) === undefined;
}

/**
 * `rows`, which is an array made from `from`, on `node`, and no rows elsewhere. The analyzer ignores an error in the
 * branch of an if() that is not taken, so the other replicas need not have the subquery's tables.
 */
export const onlyOn = (node: Node, rows: string, from: string): string =>
  `CAST(if(${isNode(node)}, ${nodeScalar(rows, from)}, []), 'Array(Array(Nullable(String)))')`;

/** A select in pieces. Selects for different nodes that differ only in their filter can be joined into one. */
export interface SelectParts {
  columns: string[];
  from: string;
  /** Unset where every node gives its own rows without being picked out. */
  filter?: { onNode: string; where: string };
  tail: string;
}

/** A cluster read is analysed on all of `replicas`, so it must be valid on each. */
export function selectParts<Row>(node: Node, replicas: readonly Node[], select: Select<Row>): SelectParts {
  const { table: name, where = '1', commonWhere, rest = '' } = select;
  const columns = selectedIn(select);
  if (select.unconditional) return { columns, from: tableSql(name), tail: ` ${rest}` };
  const table = node.tables.get(name);
  const shared = table !== undefined && isShared(table);
  const ownHost = shared && !select.everyHost ? `hostname = ${literal(node.fqdn)}` : undefined;
  const common = commonWhere ? ` AND (${commonWhere})` : '';
  const fromClause = (): From => {
    if (!table) return { from: tableSql(name) };
    const used = usedBy(select, table);
    const merged = areAlike(replicas, name, table, used) ? undefined : tolerantMerge(node, replicas, name, used);
    if (merged) return { ...merged, only: `${merged.only ?? ''}${ownHost ? ` AND ${ownHost}` : ''}` };
    // Where nothing else works, skip_unavailable_shards passes over a replica that lacks the table.
    return union(table, used, ownHost && `${isNode(node)} AND ${ownHost} AND (${where})${common}`);
  };
  const { from, only = '' } = fromClause();
  const onNode = shared ? isNode(node) : `(${NODE_ID} AS ${NODE_COLUMN}) = ${literal(node.id)}`;
  return {
    columns,
    from,
    filter: { onNode, where },
    tail: `${only}${common} ${rest}`,
  };
}

/** One select in which each node goes by its own filter. A node that has none returns no rows. */
export function joinSelects(parts: readonly SelectParts[], selected = parts[0]!.columns.join(', ')): string {
  const { from, tail } = parts[0]!;
  const byWhere = groupBy(
    parts.flatMap(({ filter }) => filter ?? []),
    ({ where }) => where,
  );
  const anyOf = (conditions: string[]) => (conditions.length === 1 ? conditions[0] : `(${conditions.join(' OR ')})`);
  const filters = [...byWhere].map(([where, same]) => `${anyOf(same.map(({ onNode }) => onNode))} AND (${where})`);
  return `SELECT ${selected} FROM ${from}${filters.length > 0 ? ` WHERE ${anyOf(filters)}` : ''}${tail}`.trimEnd();
}

export const selectSql = <Row>(node: Node, replicas: readonly Node[], select: Select<Row>): string =>
  joinSelects([selectParts(node, replicas, select)]);
