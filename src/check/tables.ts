import { allRows } from '../clickhouse/connection.js';
import { CODES, hasCode, unlessReadFails } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { plainName } from '../clickhouse/sql.js';
import { grantSelect, isSystemKey, shownName, tableSql } from '../clickhouse/table-key.js';
import { Enricher } from '../enrich/enricher.js';
import { messageOf } from '../errors.js';
import type { Source } from '../source/source.js';
import { TableReader } from '../source/table-reader.js';
import type { ShippedTable } from '../tables/index.js';
import { neededTable } from '../tables/table.js';
import { ok, type Finding } from './finding.js';
import { grantsOfLogin, wouldSee } from './privileges.js';

const OPTIONAL: Record<string, string> = {
  events: 'the CPU total, server counters and failed flushes',
  processes: 'running queries',
  merges: 'running merges',
  metrics: 'server gauges',
  parts: 'parts per table',
};

const grant = (table: string, node: Node) => `${grantSelect(table, node.user)};`;

function enabling(shipped: ShippedTable): string {
  const [table, { expected }] = [neededTable(shipped), shipped];
  if (!isSystemKey(table)) return 'Check its name under `tables`. It is read once it exists.';
  return [
    'It appears with its first row. If it is not configured, add to config.d/chtail.xml and restart:',
    `<clickhouse><${table}><database>system</database><table>${table}</table>${expected?.serverXml ?? ''}</${table}></clickhouse>`,
  ].join('\n');
}

/** Undefined where it is not known whether the table exists. */
async function isDenied(
  { server: { connection } }: Source,
  node: Node,
  table: ShippedTable,
): Promise<boolean | undefined> {
  const name = neededTable(table);
  if (node.denied.has(name)) return true;
  if (wouldSee((await unlessReadFails(grantsOfLogin(connection))) ?? [], name)) return false;
  // The table may be hidden. Only a read can tell, and it fails either way, which is too much for an optional table.
  if (!table.expected) return undefined;
  return allRows(connection.local(`SELECT 1, 1 FROM ${tableSql(name)} LIMIT 0`, 2)).then(
    () => false,
    (error: unknown) => hasCode(error, CODES.notGranted),
  );
}

async function checkAbsent(source: Source, node: Node, table: ShippedTable): Promise<Finding> {
  const name = neededTable(table);
  const optional = !table.expected;
  const isListed = source.config.tables.some((listed) => listed.name === table.name);
  const off = isListed ? 'Or remove it from `tables`.' : `Or set ${table.name}.enabled to false.`;
  const denied = await isDenied(source, node, table);
  if (denied)
    return {
      level: optional ? 'note' : 'fail',
      text: `${shownName(name)} is not granted`,
      fix: `${grant(name, node)}\n${off}`,
    };
  if (optional)
    return {
      level: 'note',
      text: `${shownName(name)} is not on this server${denied === false ? '' : ', or is not granted'}`,
      fix:
        [table.optionalGrant && enabling(table), denied === undefined && grant(name, node)]
          .filter(Boolean)
          .join('\n') || undefined,
    };
  return {
    level: 'warn',
    text: `${shownName(name)} does not exist`,
    fix: `${enabling(table)}\n${grant(name, node)}\n${off}`,
  };
}

export async function checkLogTable(source: Source, node: Node, table: ShippedTable): Promise<Finding[]> {
  const name = neededTable(table);
  const found = node.tables.get(name);
  if (!found) return [await checkAbsent(source, node, table)];
  // The table that it takes its rows from is missing, and has a finding of its own.
  if (!node.tables.has(table.name)) return [];
  const copies = [...found.members.keys()].filter((each) => each !== name);
  try {
    // The very statements that a poll sends.
    const reader = new TableReader(source, node, table);
    const now = Math.floor(node.now());
    const second = (await reader.count(now - 600, undefined, 601)).findLast(({ rows }) => rows > 0)?.second ?? now;
    for await (const rows of reader.slices({ from: second, to: second }))
      await new Enricher(source).recordsOf(node, table, rows);
  } catch (error) {
    return [{ level: 'fail', text: `${shownName(name)} cannot be read: ${messageOf(error)}` }];
  }
  return [
    ok(
      `${shownName(name)}: ${found.rows.toLocaleString('en-US')} ${found.rows === 1 ? 'row' : 'rows'}${copies.length > 0 ? `, with the renamed ${copies.join(', ')}` : ''}`,
    ),
    ...found.ungranted.map((copy): Finding => ({
      level: table.joins ? 'note' : 'fail',
      text: `system.${copy}, left by an upgrade, is not granted`,
      fix: grant(copy, node),
    })),
  ];
}

export function checkMetricTables(node: Node): Finding[] {
  const missing = Object.keys(OPTIONAL).filter((table) => !node.tables.has(table));
  if (missing.length === 0) return [ok('the tables behind the metrics are granted')];
  return [
    {
      level: 'warn',
      text: `metrics will lack ${missing.map((table) => OPTIONAL[table]).join('; ')}`,
      fix: missing.map((table) => grant(table, node)).join('\n'),
    },
  ];
}

/** system.merges, parts, mutations and replicas list only the tables that the user may see. */
export async function checkTablesVisible(source: Source, node: Node): Promise<Finding[]> {
  const sql = `SELECT count(), 0 FROM system.databases WHERE name != 'system'`;
  const [databases] = (await allRows(source.server.connection.local(sql, 2)))[0]!;
  if (Number(databases) > 0) return [];
  return [
    {
      level: 'warn',
      text: 'the user sees no database, so metrics will lack their running merges, parts and replicas',
      fix: `GRANT SHOW TABLES, SHOW DICTIONARIES ON *.* TO ${plainName(node.user)};`,
    },
  ];
}
