import { INNER_TABLE, parseTable, stableName, TEMPORARY_TABLE, type TableName } from '../tables/table-name.js';
import type { UsedTables } from '../tables/usage-rows.js';

// Finds the one table that a query really read or wrote. query_log also names the views and Distributed tables on the way.

export interface TableFacts {
  engine: string;
  /** The table that a materialized view writes to, or that a Distributed table stands for. Empty if it is not known. */
  target: string;
}

export const MULTIPLE_TABLES: TableName = { database: '', table: '(multiple)' };

const isInner = (name: TableName) => name.table.startsWith('.inner.') || stableName(name).table === INNER_TABLE;
const isTemporary = (name: TableName) => stableName(name).table === TEMPORARY_TABLE;

const VIEWS = new Set(['View', 'MaterializedView', 'LiveView', 'WindowView']);
/** These pass a query on to other tables, or only look values up for it. */
const PASSING_ON = new Set([...VIEWS, 'Distributed', 'Merge', 'Buffer', 'Alias', 'Dictionary']);

/** `partitions` spells a table without backticks, so the named tables say where its database ends. */
function nameOfRead(read: string, named: readonly TableName[]): TableName {
  const database = named.find((each) => read.startsWith(`${each.database}.`))?.database ?? read.split('.', 1)[0]!;
  return { database, table: read.slice(database.length + 1) };
}

type Used = UsedTables & { kind: string };

/** The names whose facts `realTable` needs. */
export function namesToLookUp({ tables, readTables, views, kind }: Used): string[] {
  const readsOrWrites = kind === 'Select' || kind === 'Insert';
  const mayBeDistributed = readsOrWrites && readTables.length === 0 && tables[0]?.startsWith('system.') === false;
  const isPlain = tables.length <= 1 && !mayBeDistributed && readTables.every((read) => read === tables[0]);
  return isPlain ? [] : [...tables, ...views];
}

export function realTable(used: Used, factsOf: (name: string) => TableFacts | undefined): TableName | undefined {
  const { tables, readTables, views, kind } = used;
  if (namesToLookUp(used).length === 0) return tables[0] === undefined ? undefined : stableName(parseTable(tables[0]));

  // The tables that an INSERT's materialized views write to get their share from query_views_log.
  const fed = new Set(kind === 'Select' ? [] : views.map((view) => factsOf(view)?.target));
  const isFed = (name: string) => fed.has(name) || (fed.size > 0 && isInner(parseTable(name)));
  const lasting = tables.filter((name) => !isFed(name) && !isTemporary(parseTable(name)));
  const named = lasting.length > 0 ? lasting : tables;
  const engineOf = (name: string) => factsOf(name)?.engine ?? '';
  const stored = named.filter((name) => !PASSING_ON.has(engineOf(name))).map(parseTable);
  const real = [...stored, ...readTables.map((read) => nameOfRead(read, tables.map(parseTable)))];
  // Where only shards did the work, or the server is too old to name the local table, a Distributed table's definition does.
  const standIns = named.filter((name) => !VIEWS.has(engineOf(name))).map((name) => factsOf(name)?.target || name);
  const candidates = real.length > 0 ? real : (standIns.length > 0 ? standIns : named).map(parseTable);
  const names = candidates.map(stableName);
  const [first] = names;
  const isOne = first && names.every(({ database, table }) => database === first.database && table === first.table);
  return isOne ? first : MULTIPLE_TABLES;
}
