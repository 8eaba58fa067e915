import type { LogTableName, Node } from '../clickhouse/node.js';

const ENABLE: Partial<Record<LogTableName, string>> = {
  query_log: 'it is configured and log_queries = 1',
  text_log: 'the server config has a <text_log> section',
  part_log: 'the server config has a <part_log> section',
};

/** Not one of the tables that are used only where the server has them. */
export const isExpected = ({ name }: { name: LogTableName }): boolean => name in ENABLE;

/** The server hides a table that is not granted, so absent and not granted look the same. Undefined for an optional table. */
export function missingTableAdvice(table: LogTableName, { user }: Node): string | undefined {
  return (
    ENABLE[table] &&
    `system.${table} is missing, disabled or not granted; it will be read when it appears. It exists from its first row on, if ${ENABLE[table]}. To grant it: GRANT SELECT ON system.${table} TO ${user}`
  );
}

/** One missing table is a warning. With all of them missing, a run that looked healthy would ship nothing. */
export function readsNothing(node: Node, tables: readonly { name: LogTableName }[]): boolean {
  const expected = tables.filter(isExpected);
  return expected.length > 0 && !expected.some(({ name }) => node.tables.has(name));
}

export const NOTHING_TO_READ =
  'none of the log tables can be read. `chtail check` prints the grants or the server config.';

export function ungrantedCopyAdvice(copy: string, { user }: Node): string {
  return `system.${copy}, left by an upgrade, is not granted, so any unread rows in it are not delivered. Run: GRANT SELECT ON system.${copy} TO ${user}, then \`chtail verify --repair\``;
}
