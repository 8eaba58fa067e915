import { flag, number } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import { isOwn } from '../clickhouse/own.js';
import type { Server } from '../clickhouse/server.js';
import { list } from '../clickhouse/sql.js';
import { groupBy } from '../lists.js';
import { identityColumns, idHashSql, type QueryIdentity } from '../tables/query-identity.js';
import type { Settings } from '../tables/table.js';

/** Each answer carries query text, so it is kept small. */
export const IDS_PER_QUERY = 500;
/** A query's rows in query_log are sought this close to a row that names it, and failing that further. */
export const BESIDE_SECONDS = 2;
export const NEAR_SECONDS = 30;
export const FAR_SECONDS = 900;

export interface Logged extends QueryIdentity {
  timeUs: number;
  own: boolean;
}

/** Reads the rows of query_log that meet a condition which is expected to fit about `queries` queries. */
export function readQueries(
  server: Server,
  node: Node,
  settings: Settings,
  where: string,
  queries: number,
): Promise<Logged[]> {
  return server.ask(node, {
    table: 'query_log',
    columns: {
      ...identityColumns(hasColumn(node, 'query_log'), settings),
      timeUs: number('toUnixTimestamp64Micro(event_time_microseconds)'),
      own: flag(isOwn(settings.ownUsers)),
    },
    where,
    // An application that gives every query the same id must not make the answer endless.
    rest: `LIMIT ${10 * queries + 100}`,
  });
}

/** Reads the rows of query_log that have one of these ids, and groups them by id. */
export async function lookUpQueries(
  server: Server,
  node: Node,
  settings: Settings,
  idHashes: number[],
  where: string,
): Promise<Map<number, Logged[]>> {
  const withId = `${where} AND ${idHashSql('query_id')} IN ${list([...new Set(idHashes)])}`;
  return groupBy(await readQueries(server, node, settings, withId, idHashes.length), ({ idHash }) => idHash);
}
