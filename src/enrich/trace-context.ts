import type { Server } from '../clickhouse/server.js';
import { between } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import type { ServerSpan } from '../tables/opentelemetry-span-log.js';
import { namesQuery, type OwnedRow } from '../tables/owned-row.js';
import { isDropped, isExcluded, sampleRateOf } from '../tables/query-filter.js';
import { isShard, place, syntaxOfQuery, type QueryIdentity } from '../tables/query-identity.js';
import { timeOf, type Context, type Owner } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { ParentSpanFinder, type Wanted } from './parent-span.js';
import { findCauses, hasCause, type Cause } from './query-cause.js';
import { placeServerSpans } from './server-spans.js';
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
import { wasLoggingAt, type RecentQueries } from './recent-queries.js';

export type Resolved = Context | typeof WAIT;

const NO_CONTEXT: Context = {};
const QUERY_START = 1;

/** Picks, from the queries that have had one id, the one that was running at `atUs`. It prefers a finish row to a start row. */
function runningAt(candidates: readonly Logged[], atUs: number, slackUs: number): Logged | undefined {
  const finished = new Set(candidates.filter(({ type }) => type !== QUERY_START).map(({ spanId }) => spanId));
  const distance = ({ type, startUs, timeUs }: Logged) =>
    Math.max(0, startUs - atUs - slackUs, type === QUERY_START ? 0 : atUs - timeUs);
  return candidates
    .filter((query) => (query.type !== QUERY_START || !finished.has(query.spanId)) && distance(query) <= 1e6)
    .sort((a, b) => distance(a) - distance(b) || b.startUs - a.startUs)[0];
}

/** A query that has only its start row may run for a long time yet. */
const wantedFor = (query: Logged, atUs: number) => ({
  query,
  atUs,
  endUs: query.type === QUERY_START ? atUs + FAR_SECONDS * 1e6 : query.timeUs,
});

function ownerOf(logged: QueryIdentity, own: boolean, { caller, cause }: Context, config: SourceConfig): Owner {
  const query = cause ? { ...logged, user: cause.user } : logged;
  const traceId = cause?.traceId ?? place(query, caller).traceId;
  const excluded = cause?.excluded || isExcluded(query, config);
  const { spanId, text, tables, user } = query;
  const dropped = excluded || isDropped(query, traceId, config);
  const sampleRate = sampleRateOf(query, config);
  return { traceId, spanId, text, syntax: syntaxOfQuery(query), tables, user, own, excluded, dropped, sampleRate };
}

/** Two sources may read one node under different filters, so each has its own recent queries. */
const nodeKeyOf = ({ node, settings }: LookupScope) => `${settings.config.name} ${node.id}`;

/** Finds, in other tables, the trace and the query that a row belongs to. Each source has one. */
export class TraceContextResolver {
  private readonly callers: ParentSpanFinder;

  constructor(
    private readonly server: Server,
    private readonly recent: RecentQueries<Resolved>,
  ) {
    this.callers = new ParentSpanFinder(server);
  }

  async of(table: ShippedTable, rows: readonly (ShippedRow & Stamped)[], scope: LookupScope): Promise<Resolved[]> {
    if (table.relation === 'none') return rows.map(() => NO_CONTEXT);
    if (table.relation === 'names a query') return this.ownersOf(rows as readonly (OwnedRow & Stamped)[], scope);
    if (table.relation === "is the server's span")
      return placeServerSpans(this.server, rows as readonly (ServerSpan & Stamped)[], scope, (its) =>
        this.ownersOf(its, scope),
      );
    const queries = rows as readonly (QueryIdentity & Stamped)[];
    // The usual slice needs no other table.
    const needsLookup = (query: QueryIdentity) =>
      isShard(query) || hasCause(query) || query.text.includes('traceparent=');
    const contexts =
      hasSpanLog(scope.node) || queries.some(needsLookup)
        ? await this.ofQueries(
            queries.map((query) => ({ query, atUs: timeOf(query), endUs: timeOf(query) })),
            scope,
          )
        : rows.map(() => NO_CONTEXT);
    // The slow queries alone do not show how far query_log has been read.
    if (!table.joins) this.remember(queries, contexts, scope);
    return contexts;
  }

  /** Places each statement in its trace, as the stream of its own node does. A per-host query gives way to its cause. */
  async ofStatements(
    statements: readonly (Cause | undefined)[],
    scope: LookupScope,
  ): Promise<(Owner | undefined | typeof WAIT)[]> {
    const placed = new Map<Logged, Owner | typeof WAIT>();
    for (const [node, its] of groupBy(
      statements.filter((each) => each !== undefined),
      (each) => each.node,
    )) {
      const wanted = [...new Set(its.map(({ query }) => query))].map((query) => wantedFor(query, query.timeUs));
      const contexts = await this.ofQueries(wanted, { ...scope, node });
      wanted.forEach(({ query }, i) => {
        const context = contexts[i]!;
        placed.set(
          query,
          context === WAIT ? WAIT : (context.cause ?? ownerOf(query, query.own, context, scope.settings.config)),
        );
      });
    }
    return statements.map((statement) => statement && placed.get(statement.query));
  }

  private async ofQueries(wanted: Wanted[], scope: LookupScope): Promise<Resolved[]> {
    const callers = await this.callers.of(wanted, scope);
    const caused = wanted.map(({ query }) => query).filter(hasCause);
    const found = await findCauses(this.server, caused, scope);
    // A statement that is itself run for another is not followed further, so that this search ends.
    const statements = caused
      .map((query) => found.get(query))
      .map((cause) => (cause && !hasCause(cause.query) ? cause : undefined));
    const placed = await this.ofStatements(statements, scope);
    const causes = new Map(caused.map((query, i) => [query, placed[i]]));
    return wanted.map(({ query, atUs }, i) => {
      const [caller, cause] = [callers[i], causes.get(query)];
      if (cause) return cause === WAIT ? WAIT : { cause };
      if (caller === WAIT || (causes.has(query) && mayWait(atUs, scope))) return WAIT;
      return caller ? { caller } : NO_CONTEXT;
    });
  }

  private remember(queries: readonly (QueryIdentity & Stamped)[], contexts: Resolved[], scope: LookupScope): void {
    const node = nodeKeyOf(scope);
    const [fromUs, toUs] = extentOf(queries, timeOf);
    this.recent.readUpTo(node, toUs);
    // A SELECT that succeeds seldom has a part or a line, and on a busy server it would push out the queries that do.
    const isBusy = isDense(queries.length, { fromUs, toUs });
    queries.forEach((query, i) => {
      if (!isBusy || query.kind !== 'Select' || query.code !== 0) this.recent.add({ node, query, found: contexts[i]! });
    });
  }

  /** The context of a row whose query has just been read or is about to be. Undefined if the server must be asked. */
  private fromRecent(row: OwnedRow & Stamped, scope: LookupScope): Resolved | undefined {
    const node = nodeKeyOf(scope);
    const atUs = timeOf(row);
    const recent = this.recent.runningAt(node, row.idHash, atUs);
    if (!recent) {
      // query_log is moving and has not got this far, so the row's query will come with one of its next flushes.
      const newestUs = this.recent.newestOn(node) ?? 0;
      return newestUs < atUs && mayWait(newestUs, scope) && mayWait(atUs, scope) ? WAIT : undefined;
    }
    const { query, found } = recent;
    if (found === WAIT) return mayWait(atUs, scope) ? WAIT : undefined;
    // chtail's own queries are filtered on the server, so none of them is among those that were read.
    return { owner: ownerOf(query, false, found, scope.settings.config) };
  }

  private async ownersOf(rows: readonly (OwnedRow & Stamped)[], scope: LookupScope): Promise<Resolved[]> {
    if (!scope.node.tables.has('query_log')) return rows.map(() => NO_CONTEXT);
    const known = rows.map((row) => (namesQuery(row) ? this.fromRecent(row, scope) : NO_CONTEXT));
    const sought = rows.filter((_, i) => !known[i]);
    if (sought.length === 0) return known as Resolved[];

    const owners = await this.findOwners(sought, scope);
    const found = [...owners];
    const contexts = await this.ofQueries(
      found.map(([row, query]) => wantedFor(query, timeOf(row))),
      scope,
    );
    const contextByRow = new Map(found.map(([row], i) => [row, contexts[i]!] as const));
    return rows.map((row, i) => {
      if (known[i]) return known[i];
      const [query, context] = [owners.get(row), contextByRow.get(row)];
      if (!query || !context) return mayWait(timeOf(row), scope) ? WAIT : NO_CONTEXT;
      return context === WAIT ? WAIT : { owner: ownerOf(query, query.own, context, scope.settings.config) };
    });
  }

  private async findOwners(rows: (OwnedRow & Stamped)[], scope: LookupScope): Promise<Map<Stamped, Logged>> {
    const owners = new Map<Stamped, Logged>();
    const [fromUs, toUs] = extentOf(rows, timeOf);
    // On a busy server, the minute around each slice is far more of query_log than most of its queries need.
    const reaches = [...(isDense(rows.length, { fromUs, toUs }) ? [BESIDE_SECONDS] : []), NEAR_SECONDS, FAR_SECONDS];
    let sought = rows;
    for (const reach of reaches) {
      // The first search leaves out start rows, so an answer of the same size serves twice the ids. Only a finish row
      // tells whether the query is filtered, and if that is further on, the next search finds it.
      const onlyFinished = reach === BESIDE_SECONDS;
      const types = onlyFinished ? ` AND toInt8(type) != ${QUERY_START}` : '';
      for (const some of chunksOf(sought, onlyFinished ? 2 * IDS_PER_QUERY : IDS_PER_QUERY)) {
        const [from, to] = extentOf(some, ({ second }) => second);
        const ids = some.map(({ idHash }) => idHash);
        const logged = await lookUpQueries(
          this.server,
          scope.node,
          scope.settings,
          ids,
          between(from - reach, to + reach) + types,
        );
        for (const row of some) {
          // A row with no microseconds may be from anywhere in its second.
          const owner = runningAt(logged.get(row.idHash) ?? [], timeOf(row), row.micros === 0 ? 1e6 : 0);
          // A query that is merely near may have been followed by one with the same id whose start row was left out.
          if (owner && (!onlyFinished || wasLoggingAt(owner, owner.timeUs, timeOf(row)))) owners.set(row, owner);
        }
      }
      sought = sought.filter((row) => !owners.has(row) && (reach === BESIDE_SECONDS || !mayWait(timeOf(row), scope)));
    }
    return owners;
  }
}
