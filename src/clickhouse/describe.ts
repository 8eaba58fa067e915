import { clock } from '../clock.js';
import { groupBy } from '../lists.js';
import { SETTINGS_DIGEST_SQL, SETTINGS_SQL, type LoginSettings } from './login-settings.js';
import { NODE_ID, type Node, type SystemTable } from './node.js';
import { NODE_COLUMN } from './own.js';
import type { RawRow } from './parse-rows.js';
import { list, literal } from './sql.js';
import { familyOf, isSystemKey, partsOf, type TableName } from './table-key.js';

// The two statements by which a node says who it is and what it has, and the reading of their answers.

/** The keys of the tables that a node is asked about. */
export interface TableNames {
  /** An upgrade may leave renamed copies of the system tables among these, such as query_log_0. */
  logs: string[];
  others: string[];
  /** A node that has both `rows` and `lookUp` also has the table `rows` under `name`. */
  joined?: { name: string; rows: string; lookUp: string }[];
}

const usersTables = ({ logs }: TableNames) => logs.filter((key) => !isSystemKey(key));

const isNamed = ({ database, table }: TableName, column: string) =>
  `(database = ${literal(database)} AND ${column} = ${literal(table)})`;

function ofInterest(names: TableNames, column: string): string {
  const logs = names.logs.filter(isSystemKey).join('|');
  const system = `database = 'system' AND (${column} IN ${list(names.others)} OR match(${column}, '^(${logs})(_[0-9]+)?$'))`;
  const own = usersTables(names).map(partsOf);
  if (own.length === 0) return system;
  // The list of databases lets the server pass over all the others without a look at their tables.
  const databases = list(['system', ...own.map(({ database }) => database)]);
  return `database IN ${databases} AND ((${system}) OR ${own.map((name) => isNamed(name, column)).join(' OR ')})`;
}

function keySql(names: TableNames, column: string): string {
  const cases = usersTables(names).map((key) => `${isNamed(partsOf(key), column)}, ${literal(key)}`);
  return cases.length === 0 ? column : `multiIf(${cases.join(', ')}, ${column})`;
}

/** A system table gets other columns only as a new table, but a user may alter theirs at any time. */
const alteredAtSql = (names: TableNames) =>
  usersTables(names).length === 0 ? "''" : "if(database = 'system', '', toString(metadata_modification_time))";

/** Cheap enough for every poll. */
export const heartbeatQuery = (names: TableNames) => ({
  width: 11,
  sql: `SELECT ${NODE_ID} AS ${NODE_COLUMN}, hostName() AS _host, FQDN() AS _fqdn, version() AS _version, timezone() AS _zone,
    currentUser() AS _user, toString(serverUUID()) AS _uuid, toUnixTimestamp64Micro(now64(6)) AS _now, uptime() AS _uptime,
    shardCount() AS _replicas,
    groupArray([${keySql(names, 'name')}, toString(uuid), toString(ifNull(total_rows, 0)), toString(ifNull(total_bytes, 0)), engine, ${alteredAtSql(names)}]) AS _tables
    FROM system.tables WHERE ${ofInterest(names, 'name')}`,
});

/** metric_log has over a thousand columns, of which the metrics use these. */
const METRIC_LOG_COLUMNS = "(database != 'system' OR table != 'metric_log' OR name LIKE 'ProfileEvent_OS%')";

/** Asked when a node's tables have changed. It lists only the columns that the user may SELECT. */
export const detailsQuery = (names: TableNames) => ({
  width: 4,
  sql: `SELECT ${NODE_ID} AS ${NODE_COLUMN}, groupArray([${keySql(names, 'table')}, name, type, default_kind]) AS _columns, ${SETTINGS_SQL} AS _settings,
    ${SETTINGS_DIGEST_SQL} AS _digest FROM system.columns
    WHERE ${ofInterest(names, 'table')} AND default_kind != 'EPHEMERAL'${names.logs.includes('metric_log') ? '' : ` AND ${METRIC_LOG_COLUMNS}`}`,
});

type TableFacts = [name: string, uuid: string, rows: string, bytes: string, engine: string, alteredAt?: string];

export interface Heartbeat {
  facts: Omit<Node, 'tables' | 'denied' | 'settings' | 'settingsDigest'>;
  tableFacts: TableFacts[];
  /** Changes when the columns may have. */
  layout: string;
  serverUuid: string;
  stampedUs: number;
  /** How many replicas the cluster is meant to have, or 0 without `cluster`. */
  replicas: number;
}

/** What changes too seldom to be asked at every poll. */
export interface NodeDetails {
  /** Type by column name, by table name. */
  columns: Map<string, Map<string, string>>;
  /** The ALIAS columns, by table name. */
  aliases?: Map<string, Set<string>>;
  settings: LoginSettings;
  settingsDigest: string;
}

export function readHeartbeat(row: RawRow): Heartbeat {
  const [id, host, fqdn, version, timeZone, user, serverUuid] = row as [
    string,
    string,
    string,
    string,
    string,
    string,
    string,
  ];
  const [stampedUs, uptime, replicas] = row.slice(7, 10).map(Number) as [number, number, number];
  const tableFacts = (row[10] as TableFacts[]).sort(([a], [b]) => a.localeCompare(b));
  const received = clock.now();
  return {
    facts: {
      id,
      host,
      fqdn,
      version,
      timeZone,
      user,
      startedAt: stampedUs / 1e6 - uptime,
      clockOffset: stampedUs / 1e6 - clock.uptime(),
      now: () => stampedUs / 1e6 + (clock.now() - received) / 1000,
    },
    tableFacts,
    layout: `${version} ${tableFacts.map(([name, uuid, , , , alteredAt = '']) => name + uuid + alteredAt).join()}`,
    serverUuid,
    stampedUs,
    replicas,
  };
}

export function readDetails(row: RawRow): NodeDetails {
  const columns: NodeDetails['columns'] = new Map();
  const aliases = new Map<string, Set<string>>();
  for (const [table, column, type, kind] of row[1] as [string, string, string, string][]) {
    if (kind === 'ALIAS') aliases.set(table, (aliases.get(table) ?? new Set<string>()).add(column));
    columns.set(table, (columns.get(table) ?? new Map<string, string>()).set(column, type));
  }
  return { columns, aliases, settings: new Map(row[2] as [string, string][]), settingsDigest: String(row[3]) };
}

export function toNode({ tableFacts, facts }: Heartbeat, details: NodeDetails, { joined = [] }: TableNames): Node {
  const { columns, aliases, settings, settingsDigest } = details;
  const tables = new Map<string, SystemTable>();
  const denied = new Set<string>();
  for (const [family, members] of groupBy(tableFacts, ([name]) => familyOf(name))) {
    const readable = members.filter(([name]) => columns.has(name));
    if (!readable[0]) {
      denied.add(family);
      continue;
    }
    const engines = new Map(readable.map(([name, , , , engine]) => [name, engine]));
    tables.set(family, {
      // The first by name, which is the current table if there is one.
      columns: columns.get(readable[0][0])!,
      aliases: aliases?.get(readable[0][0]),
      members: new Map(readable.map(([name]) => [name, columns.get(name)!])),
      ungranted: members.map(([name]) => name).filter((name) => !columns.has(name)),
      uuids: new Map(members.map(([name, uuid]) => [name, uuid])),
      rows: readable.reduce((sum, [, , rows]) => sum + Number(rows), 0),
      currentRows: readable[0][0] === family ? Number(readable[0][2]) : undefined,
      revision: [...engines.values()].every((engine) => engine.endsWith('MergeTree')) ? readable.join() : undefined,
      engines,
    });
  }
  for (const { name, rows, lookUp } of joined) {
    if (tables.has(rows) && tables.has(lookUp)) tables.set(name, { ...tables.get(rows)!, ungranted: [] });
    if (denied.has(lookUp)) denied.add(name);
  }
  return { ...facts, settings, settingsDigest, tables, denied };
}
