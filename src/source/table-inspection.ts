import { number, text } from '../clickhouse/columns.js';
import { logsEveryQuery, usesAnalyzer } from '../clickhouse/login-settings.js';
import { hasColumn, isShared, type Node, type SystemTable } from '../clickhouse/node.js';
import { byUsers, HAS_OWN_ID, IS_SIGNED } from '../clickhouse/own.js';
import { between, list, literal, plainName } from '../clickhouse/sql.js';
import { grantSelect, partsOf, shownName, tableSql } from '../clickhouse/table-key.js';
import type { Ask } from '../clickhouse/together.js';
import type { ShippedTable } from '../tables/index.js';
import { layoutOf } from '../tables/table.js';
import type { Diagnosis } from './diagnosis.js';

// A poll believes what a table shows it. These checks hold that against other evidence: the server's own count of the
// table's rows, the time at which it started, and the other tables that it has.

const RECENT_SECONDS = 600;
const LAST_ROWS_SECONDS = 10;
const OWN_QUERIES_SECONDS = 60;
/** A person may copy one of chtail's query ids, but will not leave this many rows with them in a minute. */
const MIN_UNRECOGNISED = 10;

/** How the comment starts that the server gives each of these logs, under whatever name it creates it. */
const COMMENTS: Record<string, string> = {
  query_log: 'Contains information about executed queries',
  // The comment of backup_log has the same first three words.
  text_log: 'Contains logging entries which',
  part_log: 'This table contains information about events that occurred with data parts',
};

export interface Inspection {
  ask: Ask;
  node: Node;
  nodes: readonly Node[];
  ownUsers: readonly string[];
  /** chtail's first query since the server started has had time to be flushed. */
  ownQueriesAreDue: boolean;
}

/** Stands for a diagnosis that can be made only once `ownQueriesAreDue`. */
export const UNDECIDED = 'undecided';
export type Finding = Diagnosis | typeof UNDECIDED | undefined;

function isTable(key: string, column = 'name'): string {
  const { database, table } = partsOf(key);
  return `database = ${literal(database)} AND ${column} = ${literal(table)}`;
}

/** A row policy hides rows from a SELECT, but not from the row count in system.tables. */
async function hiddenRows(
  { ask, node, nodes }: Inspection,
  { name }: ShippedTable,
  { currentRows, revision }: SystemTable,
): Promise<Finding> {
  // Without the analyzer, a plain count fails on a replica that lacks the table.
  const mayCount = usesAnalyzer(node.settings) || nodes.every(({ tables }) => tables.get(name)?.members.has(name));
  if (!currentRows || revision === undefined || !mayCount) return undefined;
  const [{ visible = 0 } = {}] = await ask({
    table: name,
    unconditional: true,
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

/** Another table that the server made for this log, and has written to since it started. */
async function otherLiveTable(
  { ask, node }: Inspection,
  { name }: ShippedTable,
  isIdle: boolean,
): Promise<string | undefined> {
  const fullName = "concat(database, '.', name)";
  const alike = await ask({
    table: 'tables',
    columns: { name: text(fullName) },
    where: `engine LIKE '%MergeTree' AND NOT match(${fullName}, '^system[.]${name}(_[0-9]+)?$')
      AND NOT match(name, '_log_[0-9]+$') AND startsWith(comment, ${literal(COMMENTS[name]!)})`,
  });
  if (alike.length === 0 || !node.tables.has('parts')) return isIdle ? alike[0]?.name : undefined;
  const [written] = await ask({
    table: 'parts',
    columns: { name: text("concat(database, '.', table)") },
    where: `concat(database, '.', table) IN ${list(alike.map((each) => each.name))} AND modification_time >= toDateTime(${Math.floor(node.startedAt)})`,
    rest: 'LIMIT 1',
  });
  return written?.name;
}

async function isWrittenSinceStart({ ask, node }: Inspection, name: string): Promise<boolean> {
  // A new config takes a restart, so a table that this run of the server created or wrote to is in use.
  const second = Math.floor(node.startedAt);
  const hasRow = async (where: string) =>
    (await ask({ table: name, columns: { found: number('1') }, where, rest: 'LIMIT 1' })).length > 0;
  const [[{ createdAt = 0 } = {}], isWritten] = await Promise.all([
    ask({
      table: 'tables',
      columns: { createdAt: number('toUnixTimestamp(metadata_modification_time)') },
      where: `${isTable(name)} AND engine = 'MergeTree'`,
    }),
    hasRow(
      `${between(second)} AND toUnixTimestamp64Micro(event_time_microseconds) >= ${Math.floor(node.startedAt * 1e6)}`,
    ),
  ]);
  if (isWritten || createdAt >= second) return true;
  // The start may be a second earlier than it seems. A table that the run before made just then has that run's last rows.
  return createdAt === second - 1 && !(await hasRow(between(second - LAST_ROWS_SECONDS)));
}

/** A table stays behind when its section is removed from the server's config, or names another table. */
async function abandoned(inspection: Inspection, table: ShippedTable): Promise<Finding> {
  const { node, ownQueriesAreDue } = inspection;
  const { name } = table;
  const exists = node.tables.has(name);
  if (!Object.hasOwn(COMMENTS, name) || (exists && (await isWrittenSinceStart(inspection, name)))) return undefined;

  const hasOwnQueries = exists && table.relation === 'is a query' && logsEveryQuery(node.settings);
  // An archive made by CREATE TABLE ... AS has the log's comment too, so chtail's own rows are awaited before any verdict.
  if (hasOwnQueries && !ownQueriesAreDue) return UNDECIDED;
  const other = await otherLiveTable(inspection, table, !exists || hasOwnQueries);
  const section = `<${name}> section of the server's config`;
  if (other) {
    const text = `the server writes this log to ${other}, and chtail reads only system.${name}`;
    return {
      level: 'fail',
      table: name,
      text,
      fix: `In the ${section}, set <database>system</database> and <table>${name}</table>, and restart it.`,
    };
  }
  if (!hasOwnQueries) return undefined;
  return {
    // An empty table may just have been truncated.
    level: node.tables.get(name)!.rows > 0 ? 'fail' : 'warn',
    table: name,
    text: `the server no longer writes to system.${name}: it has no row since the server started, not even of chtail's own queries`,
    fix: `Put back the ${section}, with <table>${name}</table>, and restart it. If it only flushes seldom, raise \`flush_wait\`.`,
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
    ...[hiddenRows, otherHosts, silentShards].map((check) => check(inspection, table, found)),
  ];
}
