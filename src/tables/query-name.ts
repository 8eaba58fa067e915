const MAX_SUMMARY_LENGTH = 255;
const MAX_REMEMBERED = 256;

const operations = new Map<string, string>();

/** `Select` becomes `SELECT`, and `KillQuery` becomes `KILL QUERY`. */
export function operationOf(kind: string): string | undefined {
  if (kind === '' || kind === 'None') return undefined;
  if (!operations.has(kind)) operations.set(kind, kind.replace(/(?<=[a-z])(?=[A-Z])/g, ' ').toUpperCase());
  return operations.get(kind);
}

export interface QueryName {
  operation: string | undefined;
  summary: string | undefined;
  /** If it used just one. */
  table: string | undefined;
}

/** By the joined tables and then the kind. Most queries repeat a few of these. */
const names = new Map<string, Map<string, QueryName>>();

/** Less table functions, and less system.one, which stands for "no table". */
function userTables(joined: string, count: number): string[] {
  const tables = count === 0 ? [] : count === 1 ? [joined] : joined.split(', ');
  return tables.filter((table) => table !== 'system.one' && !table.startsWith('_table_function.'));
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

function workOutName(kind: string, joined: string, count: number): QueryName {
  const tables = userTables(joined, count);
  const operation = operationOf(kind);
  return { operation, summary: summaryOf(operation, tables), table: tables.length === 1 ? tables[0] : undefined };
}

/** For a query of this kind that used the `count` tables in a joined list. */
export function nameOf(kind: string, joined: string, count: number): QueryName {
  // A comma in a table's own name makes a list that reads like another.
  if (count === 1 && joined.includes(', ')) return workOutName(kind, joined, count);
  let name = names.get(joined)?.get(kind);
  if (name) return name;
  name = workOutName(kind, joined, count);
  if (names.size >= MAX_REMEMBERED) names.clear();
  names.set(joined, (names.get(joined) ?? new Map<string, QueryName>()).set(kind, name));
  return name;
}
