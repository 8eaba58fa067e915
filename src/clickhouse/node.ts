import type { LoginSettings } from './login-settings.js';
import { isSystemKey } from './table-key.js';

export interface SystemTable {
  /** Type by column name. */
  columns: ReadonlyMap<string, string>;
  /** The columns that are worked out when they are read, and not stored. */
  aliases?: ReadonlySet<string> | undefined;
  /** The columns of the table and of each renamed copy, as far as the user may read them. */
  members: ReadonlyMap<string, ReadonlyMap<string, string>>;
  /** Renamed copies that the user can see but not read. */
  ungranted: string[];
  /** By name, of all those. */
  uuids: ReadonlyMap<string, string>;
  rows: number;
  /** The rows of the table itself, without its copies. Undefined if only copies exist. */
  currentRows: number | undefined;
  /** Changes whenever rows are added or removed. Undefined for an engine that does not count its rows. */
  revision: string | undefined;
  /** By name, of the table and of each renamed copy. */
  engines: ReadonlyMap<string, string>;
}

/** One ClickHouse server, as it last described itself. */
export interface Node {
  /** Host name and native port, which also tell apart servers that share a host. */
  id: string;
  host: string;
  /** The name that the server writes in the `hostname` column of its log tables. */
  fqdn: string;
  version: string;
  timeZone: string;
  /** The user that chtail's queries run as. */
  user: string;
  /** Good to a second or two. */
  startedAt: number;
  /** The server's clock less this machine's uptime, in seconds. It changes when that clock is set. */
  clockOffset: number;
  /** The server's clock, in seconds. It is never ahead of the real one. */
  now(): number;
  settings: LoginSettings;
  /** The value of SETTINGS_DIGEST_SQL when `settings` were read. */
  settingsDigest: string;
  /** The tables of interest that exist and are granted, by their keys. */
  tables: ReadonlyMap<string, SystemTable>;
  /** Those that the user can see but not read. A user who may not SHOW TABLES sees none of them. */
  denied: ReadonlySet<string>;
}

export const NODE_ID = "concat(hostName(), ':', toString(tcpPort()))";

/**
 * A subquery that gives one value, which each replica works out for itself. Up to 26.7, a cluster read gives every
 * replica the first node's value unless the subquery names the node.
 */
export const nodeScalar = (value: string, from: string, where = '1'): string =>
  `(SELECT ${value} FROM ${from} WHERE (${where}) AND ${NODE_ID} != '')`;

export function hasColumn(node: Node, table: string): (column: string) => boolean {
  return (column) => node.tables.get(table)?.columns.has(column) ?? false;
}

export function isAtLeast({ version }: Pick<Node, 'version'>, year: number, month: number): boolean {
  const [itsYear = 0, itsMonth = 0] = version.split('.').map(Number);
  return itsYear * 100 + itsMonth >= year * 100 + month;
}

/** Two readings of `startedAt` are of the same start. */
export function sameStart(a: number, b: number): boolean {
  return Math.abs(a - b) < 2;
}

/** By how many seconds the server's clock was set since `before`. Undefined if it may have restarted instead. */
export function clockStepSince(
  before: { startedAt: number; clockOffset?: number | undefined },
  node: Pick<Node, 'startedAt' | 'clockOffset'>,
): number | undefined {
  const step = node.clockOffset - (before.clockOffset ?? NaN);
  if (sameStart(before.startedAt + step, node.startedAt)) return step;
  return sameStart(before.startedAt, node.startedAt) ? 0 : undefined;
}

/** Whether a log table's engine also shows the rows that other servers wrote. */
export const isSharedEngine = (engine = ''): boolean => /^(Distributed|Replicated)/.test(engine);

/** Outside the system database, a `hostname` column need not name a ClickHouse server. */
export function isShared({ columns, engines }: SystemTable): boolean {
  return columns.has('hostname') && [...engines].some(([name, engine]) => isSystemKey(name) && isSharedEngine(engine));
}
