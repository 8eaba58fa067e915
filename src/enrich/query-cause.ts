import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import { between, list } from '../clickhouse/sql.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';
import { isPerHostDdl, type QueryIdentity } from '../tables/query-identity.js';
import { nodesWith, type LookupScope } from './lookup-scope.js';
import { FAR_SECONDS, IDS_PER_QUERY, lookUpQueries, NEAR_SECONDS, readQueries, type Logged } from './query-lookup.js';

// Two kinds of query are run on behalf of a statement, and their rows do not give that statement's span.
// The per-host query of an ON CLUSTER statement has the statement's id, but neither its start time nor its user.
// An internal query, such as the SELECT behind SHOW TABLES, has the statement's start time, but not its id.

/** The statement's node may have a clock that is ahead by this much. */
const CLOCK_SLACK_US = 2e6;

export interface Cause {
  query: Logged;
  node: Node;
}

export const hasCause = (query: QueryIdentity): boolean => query.causeStartUs !== 0 || isPerHostDdl(query);

/** The latest statement first, and its finish row before its start row. */
const latestFirst = (a: Cause, b: Cause) => b.query.startUs - a.query.startUs || b.query.type - a.query.type;

function secondsAround(queries: readonly QueryIdentity[], reach: number): string {
  const [fromUs] = extentOf(queries, ({ startUs }) => startUs);
  const [, toUs] = extentOf(queries, ({ startUs, durationMs }) => startUs + durationMs * 1000);
  return between(Math.floor(fromUs / 1e6) - reach, Math.ceil(toUs / 1e6) + reach);
}

async function statementsOnCluster(server: Server, queries: QueryIdentity[], scope: LookupScope, reach: number) {
  const ids = queries.map(({ initialIdHash }) => initialIdHash);
  const found: Cause[] = [];
  for (const node of nodesWith(scope, 'query_log')) {
    const logged = await lookUpQueries(server, node, scope.settings, ids, secondsAround(queries, reach));
    for (const query of [...logged.values()].flat()) found.push({ query, node });
  }
  const byId = groupBy(found.sort(latestFirst), ({ query }) => query.idHash);
  return queries.map(({ initialIdHash, startUs }) => {
    const candidates = byId.get(initialIdHash) ?? [];
    const startedBy = (us: number) => candidates.find(({ query }) => query.startUs <= us);
    return startedBy(startUs) ?? startedBy(startUs + CLOCK_SLACK_US);
  });
}

async function statementsAbove(
  server: Server,
  queries: QueryIdentity[],
  { node, settings }: LookupScope,
  reach: number,
) {
  const starts = list(queries.map(({ causeStartUs }) => causeStartUs));
  const where = `${secondsAround(queries, reach)} AND NOT is_internal AND toUnixTimestamp64Micro(query_start_time_microseconds) IN ${starts}`;
  const found = (await readQueries(server, node, settings, where, queries.length)).map((query) => ({ query, node }));
  const byStart = groupBy(found.sort(latestFirst), ({ query }) => query.startUs);
  return queries.map(({ causeStartUs }) => byStart.get(causeStartUs)?.[0]);
}

/** The statement behind each of the queries that has one and whose row has been flushed. */
export async function findCauses(
  server: Server,
  queries: readonly QueryIdentity[],
  scope: LookupScope,
): Promise<Map<QueryIdentity, Cause>> {
  const causes = new Map<QueryIdentity, Cause>();
  const searches = [
    { find: statementsOnCluster, sought: queries.filter(isPerHostDdl) },
    { find: statementsAbove, sought: queries.filter(({ causeStartUs }) => causeStartUs !== 0) },
  ];
  for (const { find, sought } of searches) {
    for (const reach of [NEAR_SECONDS, FAR_SECONDS]) {
      const left = [...new Set(sought)].filter((query) => !causes.has(query));
      for (const some of chunksOf(left, IDS_PER_QUERY))
        (await find(server, some, scope, reach)).forEach((cause, i) => cause && causes.set(some[i]!, cause));
    }
  }
  return causes;
}
