import { groupBy } from '../lists.js';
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
  width: 8,
  sql: `SELECT ${NODE_ID} AS ${NODE_COLUMN}, hostName() AS _host, version() AS _version, timezone() AS _zone,
    currentUser() AS _user, toUnixTimestamp64Micro(now64(6)) AS _now, uptime() AS _uptime,
    groupArray([name, toString(uuid), toString(ifNull(total_rows, 0)), toString(ifNull(total_bytes, 0))]) AS _tables
    FROM system.tables WHERE ${ofInterest(names, 'name')}`,
});

/** Asked when a node's tables have changed. It lists only what the user may SELECT. */
export const columnsQuery = (names: TableNames) => ({
  width: 2,
  sql: `SELECT ${NODE_ID} AS ${NODE_COLUMN}, groupArray([table, name, type]) AS _columns FROM system.columns
    WHERE ${ofInterest(names, 'table')} AND (table != 'metric_log' OR name LIKE 'ProfileEvent_OS%')`,
});

type TableFacts = [name: string, uuid: string, rows: string, bytes: string];

export interface Heartbeat {
  facts: Omit<Node, 'tables'>;
  tableFacts: TableFacts[];
  /** Changes when the columns may have. */
  layout: string;
}

/** Type by column name, by table name. */
export type ColumnTypes = Map<string, Map<string, string>>;

export function readHeartbeat(row: RawRow): Heartbeat {
  const [id, host, version, timeZone, user, nowUs, uptime, tableFacts] = row as [
    string,
    string,
    string,
    string,
    string,
    unknown,
    unknown,
    TableFacts[],
  ];
  const stamped = Number(nowUs) / 1e6;
  const received = performance.now();
  tableFacts.sort(([a], [b]) => a.localeCompare(b));
  return {
    facts: {
      id,
      host,
      version,
      timeZone,
      user,
      startedAt: stamped - Number(uptime),
      now: () => stamped + (performance.now() - received) / 1000,
    },
    tableFacts,
    layout: `${version} ${tableFacts.map(([name, uuid]) => name + uuid).join()}`,
  };
}

export function readColumnTypes(row: RawRow): ColumnTypes {
  const layout: ColumnTypes = new Map();
  for (const [table, column, type] of row[1] as [string, string, string][]) {
    layout.set(table, (layout.get(table) ?? new Map<string, string>()).set(column, type));
  }
  return layout;
}

export function toNode({ tableFacts, facts }: Heartbeat, layout: ColumnTypes): Node {
  const tables = new Map<string, SystemTable>();
  for (const [family, members] of groupBy(tableFacts, ([name]) => name.replace(/_\d+$/, ''))) {
    const readable = members.filter(([name]) => layout.has(name));
    if (!readable[0]) continue;
    tables.set(family, {
      // The first by name, which is the current table if there is one.
      columns: layout.get(readable[0][0])!,
      members: new Map(readable.map(([name]) => [name, layout.get(name)!])),
      ungranted: members.map(([name]) => name).filter((name) => !layout.has(name)),
      uuids: new Map(members.map(([name, uuid]) => [name, uuid])),
      rows: readable.reduce((sum, [, , rows]) => sum + Number(rows), 0),
      revision: readable.join(),
    });
  }
  return { ...facts, tables };
}
