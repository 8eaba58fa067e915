import type { Node } from '../clickhouse/node.js';
import { grantSelect, isSystemKey } from '../clickhouse/table-key.js';
import type { ShippedTable } from '../tables/index.js';

/** The server hides a table that is not granted, so absent and not granted look the same. Undefined for an optional table. */
export function missingTableAdvice({ name, expected }: ShippedTable, { user }: Node): string | undefined {
  if (!isSystemKey(name))
    return `${name} is missing or not granted; it will be read when it appears. Check its name under \`tables\`. To grant it: ${grantSelect(name, user)}`;
  return (
    expected &&
    `system.${name} is missing, disabled or not granted; it will be read when it appears. It exists from its first row on, if ${expected.existsIf}. To grant it: ${grantSelect(name, user)}`
  );
}

/** One missing table is a warning. With all of them missing, a run that looked healthy would ship nothing. */
export function readsNothing(node: Node, tables: readonly ShippedTable[]): boolean {
  const expected = tables.filter((table) => table.expected);
  return expected.length > 0 && !expected.some(({ name }) => node.tables.has(name));
}

export const NOTHING_TO_READ =
  'none of the log tables can be read. `chtail check` prints the grants or the server config.';

export function ungrantedCopyAdvice(copy: string, { user }: Node): string {
  return `system.${copy}, left by an upgrade, is not granted, so any unread rows in it are not delivered. Run: ${grantSelect(copy, user)}, then \`chtail verify --repair\``;
}
