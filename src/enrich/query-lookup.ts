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

/** The rows of query_log that have one of these ids, by id. */
export async function lookUpQueries(
  server: Server,
  node: Node,
  settings: Settings,
  idHashes: number[],
  where: string,
): Promise<Map<number, Logged[]>> {
  const logged = await server.ask(node, {
    table: 'query_log',
    columns: {
      ...identityColumns(hasColumn(node, 'query_log'), settings),
      timeUs: number('toUnixTimestamp64Micro(event_time_microseconds)'),
      own: flag(isOwn(settings.ownUsers)),
    },
    where: `${where} AND ${idHashSql('query_id')} IN ${list([...new Set(idHashes)])}`,
    // An application that gives every query the same id must not make the answer endless.
    rest: `LIMIT ${10 * idHashes.length + 100}`,
  });
  return groupBy(logged, ({ idHash }) => idHash);
}
