import { groupBy } from '../lists.js';
import { SETTINGS_DIGEST_SQL, SETTINGS_SQL, type LoginSettings } from './login-settings.js';
import { NODE_ID, type Node, type SystemTable } from './node.js';
import { NODE_COLUMN } from './own.js';
import type { RawRow } from './parse-rows.js';
import { list } from './sql.js';

// The two statements by which a node says who it is and what it has, and the reading of their answers.

/** The system tables that a node is asked about. */
export interface TableNames {
  /** An upgrade may leave renamed copies of these, such as query_log_0. */
  logs: string[];
  others: string[];
}

const ofInterest = ({ logs, others }: TableNames, column: string) =>
  `database = 'system' AND (${column} IN ${list(others)} OR match(${column}, '^(${logs.join('|')})(_[0-9]+)?$'))`;

/** Cheap enough for every poll. */
export const heartbeatQuery = (names: TableNames) => ({
  width: 11,
  sql: `SELECT ${NODE_ID} AS ${NODE_COLUMN}, hostName() AS _host, FQDN() AS _fqdn, version() AS _version, timezone() AS _zone,
    currentUser() AS _user, toString(serverUUID()) AS _uuid, toUnixTimestamp64Micro(now64(6)) AS _now, uptime() AS _uptime,
    shardCount() AS _replicas,
    groupArray([name, toString(uuid), toString(ifNull(total_rows, 0)), toString(ifNull(total_bytes, 0)), engine]) AS _tables
    FROM system.tables WHERE ${ofInterest(names, 'name')}`,
});

/** Asked when a node's tables have changed. It lists only the columns that the user may SELECT. */
export const detailsQuery = (names: TableNames) => ({
  width: 4,
  sql: `SELECT ${NODE_ID} AS ${NODE_COLUMN}, groupArray([table, name, type]) AS _columns, ${SETTINGS_SQL} AS _settings,
    ${SETTINGS_DIGEST_SQL} AS _digest FROM system.columns
    WHERE ${ofInterest(names, 'table')} AND (table != 'metric_log' OR name LIKE 'ProfileEvent_OS%')`,
});

type TableFacts = [name: string, uuid: string, rows: string, bytes: string, engine: string];

export interface Heartbeat {
  facts: Omit<Node, 'tables' | 'settings' | 'settingsDigest'>;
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
  const received = performance.now();
  return {
    facts: {
      id,
      host,
      fqdn,
      version,
      timeZone,
      user,
      startedAt: stampedUs / 1e6 - uptime,
      now: () => stampedUs / 1e6 + (performance.now() - received) / 1000,
    },
    tableFacts,
    layout: `${version} ${tableFacts.map(([name, uuid]) => name + uuid).join()}`,
    serverUuid,
    stampedUs,
    replicas,
  };
}

export function readDetails(row: RawRow): NodeDetails {
  const columns: NodeDetails['columns'] = new Map();
  for (const [table, column, type] of row[1] as [string, string, string][]) {
    columns.set(table, (columns.get(table) ?? new Map<string, string>()).set(column, type));
  }
  return { columns, settings: new Map(row[2] as [string, string][]), settingsDigest: String(row[3]) };
}

export function toNode({ tableFacts, facts }: Heartbeat, { columns, settings, settingsDigest }: NodeDetails): Node {
  const tables = new Map<string, SystemTable>();
  for (const [family, members] of groupBy(tableFacts, ([name]) => name.replace(/_\d+$/, ''))) {
    const readable = members.filter(([name]) => columns.has(name));
    if (!readable[0]) continue;
    const engines = new Map(readable.map(([name, , , , engine]) => [name, engine]));
    tables.set(family, {
      // The first by name, which is the current table if there is one.
      columns: columns.get(readable[0][0])!,
      members: new Map(readable.map(([name]) => [name, columns.get(name)!])),
      ungranted: members.map(([name]) => name).filter((name) => !columns.has(name)),
      uuids: new Map(members.map(([name, uuid]) => [name, uuid])),
      rows: readable.reduce((sum, [, , rows]) => sum + Number(rows), 0),
      currentRows: readable[0][0] === family ? Number(readable[0][2]) : undefined,
      revision: [...engines.values()].every((engine) => engine.endsWith('MergeTree')) ? readable.join() : undefined,
      engines,
    });
  }
  return { ...facts, settings, settingsDigest, tables };
}
