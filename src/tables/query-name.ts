const MAX_SUMMARY_LENGTH = 255;

const operations = new Map<string, string>();

/** `Select` becomes `SELECT`, and `KillQuery` becomes `KILL QUERY`. */
export function operationOf(kind: string): string | undefined {
  if (kind === '' || kind === 'None') return undefined;
  if (!operations.has(kind)) operations.set(kind, kind.replace(/(?<=[a-z])(?=[A-Z])/g, ' ').toUpperCase());
  return operations.get(kind);
}

/** The `count` tables in a joined list, less table functions, and less system.one, which stands for "no table". */
export function userTables(joined: string, count: number): string[] {
  const tables = count === 0 ? [] : count === 1 ? [joined] : joined.split(', ');
  return tables.filter((table) => table !== 'system.one' && !table.startsWith('_table_function.'));
}

export function summaryOf(operation: string | undefined, tables: readonly string[]): string | undefined {
  let summary = operation;
  for (const table of tables) {
    const longer = summary ? `${summary} ${table}` : table;
    if (longer.length > MAX_SUMMARY_LENGTH) break;
    summary = longer;
  }
  return summary;
}
