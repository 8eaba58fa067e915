import type { Node } from '../clickhouse/node.js';
import type { SourceConfig } from '../config/schema.js';
import { SIGNALS } from '../signals/records.js';
import type { State } from '../state/state.js';
import { tablesFor } from '../tables/index.js';
import { neededTable } from '../tables/table.js';

// A login that was made for an earlier release lacks the tables that were added since. That is no fault: the operator is
// told once, and whenever the grant comes, the table is read from `backfill` before that moment.

/** A table that stays absent has its note rewritten this seldom. */
const REWRITE_SECONDS = 60;
const DENIED = 'denied';

/** The second before which a table's rows are history, or DENIED while that second has yet to come. */
type Earliest = number | typeof DENIED;

const noteOf = (source: string, node: Node, table: string) => ({ source, node: node.id, name: `earliest ${table}` });

const optionalTables = (config: SourceConfig) =>
  tablesFor(config, SIGNALS).flatMap(({ name, joins, optionalGrant }) =>
    optionalGrant ? [{ name, joins, ...optionalGrant }] : [],
  );

export const hasOptionalGrant = (config: SourceConfig, table: string): boolean =>
  optionalTables(config).some(({ name }) => name === table);

/** It also names the tables that do not exist yet, so that it stays the same when the server creates one of them. */
export function missingGrantsNotice(config: SourceConfig, node: Node): string | undefined {
  const unread = optionalTables(config).filter(({ name }) => !node.tables.has(name));
  if (!unread.some(({ name }) => node.denied.has(name))) return undefined;
  const tables = unread.map((table) => `system.${neededTable(table)} (${table.gives})`).join(', ');
  return `user ${node.user} cannot read these optional tables, so they are left out: ${tables}. \`chtail grants\` prints the SQL that adds them.`;
}

/** Keeps track of when each optional table could first be read on this node. */
export function noteOptionalTables(state: State, config: SourceConfig, node: Node): void {
  for (const { name } of optionalTables(config)) {
    const key = noteOf(config.name, node, name);
    const noted = state.note<Earliest>(key);
    if (node.tables.has(name)) {
      if (noted === DENIED) state.saveNote(key, node.now() - config.backfill / 1000);
    } else if (node.denied.has(name)) {
      if (noted !== DENIED) state.saveNote(key, DENIED);
    } else {
      // The table may be hidden from this login, or it may not exist, and its first rows may then be late ones.
      const earliest = node.now() - Math.max(config.backfill, config.late_window) / 1000;
      if (typeof noted !== 'number' || earliest - noted > REWRITE_SECONDS) state.saveNote(key, earliest);
    }
  }
}

/** The second before which a new stream of this table must not start. It is 0 for a table that could always be read. */
export function earliestOf(state: State, config: SourceConfig, node: Node, table: string): number {
  const noted = state.note<Earliest>(noteOf(config.name, node, table)) ?? 0;
  return noted === DENIED ? node.now() - config.backfill / 1000 : noted;
}
