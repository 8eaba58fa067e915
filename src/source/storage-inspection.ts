import { number, text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import { list, literal } from '../clickhouse/sql.js';
import { grantSelect, partsOf, shownName, tableSql } from '../clickhouse/table-key.js';
import type { Ask } from '../clickhouse/together.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { Diagnosis } from './diagnosis.js';

// Rows that the server could not store, or has taken out of a table, show in no read of that table.

/** The server reserves at least this much for each part that it writes. */
const LEAST_RESERVATION_BYTES = 1_048_576;
const MAX_NAMED_PARTS = 5;

export async function countFailedFlushes(ask: Ask, node: Node): Promise<number> {
  if (!node.tables.has('events')) return 0;
  const [row] = await ask({
    table: 'events',
    columns: { count: number('value') },
    where: "event = 'SystemLogErrorOnFlush'",
  });
  return row?.count ?? 0;
}

/** Log tables are on the disk `default` unless they have been given a storage policy. */
export async function fullDisk(ask: Ask, node: Node): Promise<Diagnosis | undefined> {
  if (!node.tables.has('disks')) return undefined;
  const [[disk], elsewhere] = await Promise.all([
    ask({
      table: 'disks',
      columns: { path: text('path') },
      where: `name = 'default' AND free_space < ${LEAST_RESERVATION_BYTES}`,
    }),
    ask({
      table: 'tables',
      columns: { found: number('1') },
      where: "database = 'system' AND name = 'query_log' AND (storage_policy != 'default' OR engine != 'MergeTree')",
    }),
  ]);
  if (!disk || elsewhere.length > 0) return undefined;
  return {
    level: 'fail',
    text: `the server's disk is full (${disk.path}), so the flushes of its log tables fail and their rows are never stored`,
    fix: 'Free some space there, or lower keep_free_space_bytes. The rows of the failed flushes cannot be recovered.',
  };
}

/** A part that was detached before both the server's start and `backfill` has had its time to be noticed, and is only a warning. */
export async function brokenParts(
  ask: Ask,
  node: Node,
  table: string,
  backfillMs: number,
): Promise<Diagnosis | undefined> {
  if (!node.tables.has('detached_parts')) return undefined;
  const members = [...node.tables.get(table)!.members.keys()].map(partsOf);
  const { database } = partsOf(table);
  // The same for each system table, so that a statement which inspects several has it once.
  const found = await ask({
    table: 'detached_parts',
    columns: { table: text('table'), part: text('name'), second: number('toUnixTimestamp(modification_time)') },
    where: `database = ${literal(database)} AND startsWith(reason, 'broken')${database === 'system' ? '' : ` AND table IN ${list(members.map((each) => each.table))}`}`,
  });
  const parts = found.filter(
    (part) => members.some((each) => each.table === part.table) && node.now() - part.second < RETENTION_SECONDS,
  );
  if (parts.length === 0) return undefined;
  const recentFrom = Math.min(node.startedAt - 60, node.now() - backfillMs / 1000);
  const named = parts.slice(0, MAX_NAMED_PARTS);
  const dropping = named.map(
    (each) =>
      `ALTER TABLE ${tableSql(database === 'system' ? each.table : table)} DROP DETACHED PART ${literal(each.part)} SETTINGS allow_drop_detached = 1;`,
  );
  return {
    level: parts.some(({ second }) => second >= recentFrom) ? 'fail' : 'warn',
    table,
    text: `the server has detached ${parts.length === 1 ? 'a broken part' : `${parts.length} broken parts`} of ${shownName(table)} (${named.map(({ part }) => part).join(', ')}), and any rows there that had not been read are not delivered`,
    fix: [
      'If a part can be repaired, attach it and run `chtail verify --repair`. Otherwise accept the loss by dropping it:',
      ...dropping,
    ].join('\n'),
  };
}

/** What a login made for an earlier release cannot show. */
export function storageAdvice(node: Node): string | undefined {
  const grants = ['detached_parts', 'disks'].filter((table) => !node.tables.has(table));
  if (grants.length === 0) return undefined;
  return `chtail cannot look for broken parts of the log tables, or for a full disk. To mend that: ${grants.map((table) => grantSelect(table, node.user)).join('; ')}`;
}
