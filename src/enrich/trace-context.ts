import type { Server } from '../clickhouse/server.js';
import { between } from '../clickhouse/sql.js';
import { chunksOf, extentOf } from '../lists.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import { namesQuery, type OwnedRow } from '../tables/owned-row.js';
import { isDropped, sampleRateOf } from '../tables/query-filter.js';
import { isShard, place, wasParsed, type QueryIdentity } from '../tables/query-identity.js';
import { timeOf, type Context } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { ParentSpanFinder } from './parent-span.js';
import { hasSpanLog } from './span-log.js';
import { isDense } from './prefetch-cache.js';
import {
  BESIDE_SECONDS,
  FAR_SECONDS,
  IDS_PER_QUERY,
  lookUpQueries,
  NEAR_SECONDS,
  type Logged,
} from './query-lookup.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';

export type Resolved = Context | typeof WAIT;

const NO_CONTEXT: Context = {};
const QUERY_START = 1;

/** Of the queries that have had this id, the one that was running at `atUs`. A finish row is preferred to its start row. */
function runningAt(candidates: readonly Logged[], atUs: number, slackUs: number): Logged | undefined {
  const finished = new Set(candidates.filter(({ type }) => type !== QUERY_START).map(({ spanId }) => spanId));
  const distance = ({ type, startUs, timeUs }: Logged) =>
    Math.max(0, startUs - atUs - slackUs, type === QUERY_START ? 0 : atUs - timeUs);
  return candidates
    .filter((query) => (query.type !== QUERY_START || !finished.has(query.spanId)) && distance(query) <= 1e6)
    .sort((a, b) => distance(a) - distance(b) || b.startUs - a.startUs)[0];
}

/** Finds, in other tables, the trace and the query that a row belongs to. One per source. */
export class TraceContextResolver {
  private readonly callers: ParentSpanFinder;

  constructor(private readonly server: Server) {
    this.callers = new ParentSpanFinder(server);
  }

  async of(table: ShippedTable, rows: readonly (ShippedRow & Stamped)[], scope: LookupScope): Promise<Resolved[]> {
    if (table.relation === 'none') return rows.map(() => NO_CONTEXT);
    if (table.relation === 'names a query') return this.ownersOf(rows as readonly (OwnedRow & Stamped)[], scope);
    const queries = rows as readonly (QueryIdentity & Stamped)[];
    // The usual slice needs no other table.
    const mayHaveCallers =
      hasSpanLog(scope.node) || queries.some((query) => isShard(query) || query.text.includes('traceparent='));
    if (!mayHaveCallers) return rows.map(() => NO_CONTEXT);
    const callers = await this.callers.of(
      queries.map((query) => ({ query, atUs: timeOf(query), endUs: timeOf(query) })),
      scope,
    );
    return callers.map((caller) => (caller === WAIT ? WAIT : caller ? { caller } : NO_CONTEXT));
  }

  private async ownersOf(rows: readonly (OwnedRow & Stamped)[], scope: LookupScope): Promise<Resolved[]> {
    if (!scope.node.tables.has('query_log')) return rows.map(() => NO_CONTEXT);
    const owners = await this.findOwners(rows.filter(namesQuery), scope);
    const found = [...owners];
    const wanted = found.map(([row, query]) => ({
      query,
      atUs: timeOf(row),
      endUs: query.type === QUERY_START ? timeOf(row) + FAR_SECONDS * 1e6 : query.timeUs,
    }));
    const callers = await this.callers.of(wanted, scope);
    const callerByRow = new Map(found.map(([row], i) => [row, callers[i]] as const));
    return rows.map((row) => {
      const query = owners.get(row);
      if (!query) return namesQuery(row) && mayWait(timeOf(row), scope) ? WAIT : NO_CONTEXT;
      const caller = callerByRow.get(row);
      if (caller === WAIT) return WAIT;
      const { traceId } = place(query, caller);
      const dropped = isDropped(query, traceId, scope.settings.config);
      return {
        owner: {
          traceId,
          spanId: query.spanId,
          text: query.text,
          parsed: wasParsed(query),
          own: query.own,
          dropped,
          sampleRate: sampleRateOf(query, scope.settings.config),
        },
      };
    });
  }

  private async findOwners(rows: (OwnedRow & Stamped)[], scope: LookupScope): Promise<Map<Stamped, Logged>> {
    const owners = new Map<Stamped, Logged>();
    const [fromUs, toUs] = extentOf(rows, timeOf);
    // On a busy server, the minute around each slice is far more of query_log than most of its queries need.
    const reaches = [...(isDense(rows.length, { fromUs, toUs }) ? [BESIDE_SECONDS] : []), NEAR_SECONDS, FAR_SECONDS];
    let sought = rows;
    for (const reach of reaches) {
      for (const some of chunksOf(sought, IDS_PER_QUERY)) {
        const [from, to] = extentOf(some, ({ second }) => second);
        const ids = some.map(({ idHash }) => idHash);
        const logged = await lookUpQueries(
          this.server,
          scope.node,
          scope.settings,
          ids,
          between(from - reach, to + reach),
        );
        for (const row of some) {
          // A row with no microseconds may be from anywhere in its second.
          const owner = runningAt(logged.get(row.idHash) ?? [], timeOf(row), row.micros === 0 ? 1e6 : 0);
          // Only the finish row tells whether the query is filtered, and it may be a little further on.
          if (owner && (reach > BESIDE_SECONDS || owner.type !== QUERY_START)) owners.set(row, owner);
        }
      }
      sought = sought.filter((row) => !owners.has(row) && (reach === BESIDE_SECONDS || !mayWait(timeOf(row), scope)));
    }
    return owners;
  }
}
