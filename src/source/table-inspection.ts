import { number, text } from '../clickhouse/columns.js';
import { usesAnalyzer } from '../clickhouse/login-settings.js';
import { hasColumn, isAtLeast, isShared, type SystemTable } from '../clickhouse/node.js';
import { byUsers, HAS_OWN_ID, IS_SIGNED } from '../clickhouse/own.js';
import { between, list, plainName } from '../clickhouse/sql.js';
import { grantSelect, shownName, tableSql } from '../clickhouse/table-key.js';
import type { ShippedTable } from '../tables/index.js';
import { layoutOf } from '../tables/table.js';
import { abandoned } from './abandoned-log.js';
import { isTable, type Finding, type Inspection } from './inspection.js';
import { brokenParts } from './storage-inspection.js';

// A poll believes what a table shows it. These checks hold that against other evidence: the server's own count of the
// table's rows, the time at which it started, and the other tables that it has.

const RECENT_SECONDS = 600;
/** Longer than the time between two inspections and a flush. */
const UNPROFILED_SECONDS = 90;
const OWN_QUERIES_SECONDS = 60;
/** A person may copy one of chtail's query ids, but will not leave this many rows with them in a minute. */
const MIN_UNRECOGNISED = 10;

/** A row policy hides rows from a SELECT, but not from the row count in system.tables. */
async function hiddenRows(
  { ask, node, nodes }: Inspection,
  { name }: ShippedTable,
  { currentRows, revision, members }: SystemTable,
): Promise<Finding> {
  // A plain count raises an error on a replica that lacks the table, which only the analyzer passes over.
  const allHaveIt = nodes.every(({ tables }) => tables.get(name)?.members.has(name));
  const mayCount = allHaveIt || usesAnalyzer(node.settings);
  const mayMerge = members.size === 1 && nodes.every((each) => isAtLeast(each, 25, 6));
  if (!currentRows || revision === undefined || !mayCount) return undefined;
  const [{ visible = 0 } = {}] = await ask({
    table: name,
    unconditional: allHaveIt || !mayMerge,
    columns: { visible: number('count()') },
  });
  if (visible >= currentRows) return undefined;

  // The rows may have expired since the heartbeat. And DELETE FROM leaves rows in the count until their part is merged.
  const [[{ total = 0 } = {}], masked] = await Promise.all([
    ask({ table: 'tables', columns: { total: number('ifNull(total_rows, 0)') }, where: isTable(name) }),
    hasColumn(node, 'parts')('has_lightweight_delete')
      ? ask({
          table: 'parts',
          columns: { rows: number('rows') },
          where: `${isTable(name, 'table')} AND active AND has_lightweight_delete`,
        })
      : undefined,
  ]);
  const stored = Math.min(currentRows, total);
  if (visible >= stored - (masked ?? []).reduce((sum, { rows }) => sum + rows, 0)) return undefined;
  const user = plainName(node.user);
  return {
    level: 'fail',
    table: name,
    shortensAnswers: true,
    text: `a row policy hides rows of ${shownName(name)}: user ${node.user} sees ${visible} of its ${stored}`,
    fix: [
      'Let this user see them all, and they are delivered. A policy that is AS RESTRICTIVE must leave the user out instead.',
      `CREATE ROW POLICY IF NOT EXISTS ${plainName(`chtail_${node.user}`)} ON ${tableSql(name)} USING 1 TO ${user};`,
      ...(masked
        ? []
        : [`Rows removed by DELETE FROM look the same until this is run: ${grantSelect('parts', node.user)};`]),
    ].join('\n'),
  };
}

/** In a table that servers share, each node's own rows are read, and so nobody reads those of a server that is no node. */
async function otherHosts(
  { ask, node, nodes }: Inspection,
  shipped: ShippedTable,
  table: SystemTable,
): Promise<Finding> {
  if (!isShared(table)) return undefined;
  const { name } = shipped;
  const hosts = await ask({
    table: name,
    everyHost: true,
    columns: { host: text('hostname') },
    where: `${layoutOf(shipped, table).between(Math.floor(node.now()) - RECENT_SECONDS)} AND hostname NOT IN ${list(nodes.map(({ fqdn }) => fqdn))}`,
    rest: 'GROUP BY r_host ORDER BY r_host LIMIT 5',
  });
  if (hosts.length === 0) return undefined;
  return {
    level: 'warn',
    table: name,
    text: `system.${name} is a ${table.engines.get(name)} table, and its rows from ${hosts.map(({ host }) => host).join(', ')} are not read by this source`,
    fix: 'Each server is read for its own rows. Set `cluster`, or make sure that each of those servers has a source or an agent.',
  };
}

/** skip_unavailable_shards also applies to a Distributed log table, whose answers then lack the rows of a dead shard. */
async function silentShards({ ask, node }: Inspection, shipped: ShippedTable, table: SystemTable): Promise<Finding> {
  const { name } = shipped;
  if (table.engines.get(name) !== 'Distributed' || node.settings.get('skip_unavailable_shards') !== '1')
    return undefined;
  const shards = await ask({
    table: name,
    unconditional: true,
    // 24.8 cannot resolve _shard_num inside a cluster read.
    columns: { shard: number('materialize(shardNum())'), of: number('max(materialize(shardCount()))') },
    rest: `WHERE ${layoutOf(shipped, table).between(Math.floor(node.now()) - 86_400)} GROUP BY r_shard`,
  });
  if (!shards[0] || shards.length >= shards[0].of) return undefined;
  return {
    level: 'warn',
    table: name,
    shortensAnswers: true,
    text: `system.${name} is a Distributed table, and only ${shards.length} of its ${shards[0].of} shards show rows`,
    fix: 'If a shard is down, its rows are read when it is back.',
  };
}

async function unrecognisedOwnQueries(
  { ask, node, ownUsers }: Inspection,
  { name, relation }: ShippedTable,
): Promise<Finding> {
  if (relation !== 'is a query') return undefined;
  const [{ rows = 0 } = {}] = await ask({
    table: name,
    columns: { rows: number('count()') },
    where: `${between(Math.floor(node.now()) - OWN_QUERIES_SECONDS)} AND ${byUsers(ownUsers)} AND ${HAS_OWN_ID} AND NOT ${IS_SIGNED}`,
  });
  if (rows < MIN_UNRECOGNISED) return undefined;
  return {
    level: 'warn',
    text: 'chtail cannot recognise its own queries, and ships them: their text is changed before it is logged, and their Referer header is lost',
    fix: 'Have the proxy in front of the server pass that header on, or set log_queries = 0 for the login.',
  };
}

/** The setting may be any user's or any one query's, so only the rows show it. */
async function unprofiledQueries({ ask, node }: Inspection, { name, relation }: ShippedTable): Promise<Finding> {
  if (relation !== 'is a query' || !hasColumn(node, name)('ProfileEvents')) return undefined;
  const [found] = await ask({
    table: name,
    columns: { user: text('user') },
    where: `${between(Math.floor(node.now()) - UNPROFILED_SECONDS)} AND empty(ProfileEvents) AND toInt8(type) = 2 AND query_kind = 'Select' AND NOT ${HAS_OWN_ID}`,
    rest: 'LIMIT 1',
  });
  if (!found) return undefined;
  return {
    level: 'warn',
    table: name,
    text: `queries of user ${found.user} are logged with log_profile_events = 0, so they have no CPU or I/O figures, and the metrics count their CPU as \`other\``,
    fix: "Set log_profile_events = 1 in that user's profile, and in the queries' own settings.",
  };
}

/** The checks begin together, so that `ask` can put their first questions in one statement. */
export function inspectTable(inspection: Inspection, table: ShippedTable): Promise<Finding>[] {
  // Its rows are those of another table, which is inspected itself.
  if (table.joins) return [];
  const found = inspection.node.tables.get(table.name);
  if (!found) return [abandoned(inspection, table)];
  // Its own stream reports that it cannot be read.
  if (table.problem?.(found, inspection.node)) return [];
  return [
    abandoned(inspection, table),
    unrecognisedOwnQueries(inspection, table),
    unprofiledQueries(inspection, table),
    brokenParts(inspection.ask, inspection.node, table.name, inspection.config.backfill),
    ...[hiddenRows, otherHosts, silentShards].map((check) => check(inspection, table, found)),
  ];
}
