import type { Node } from '../clickhouse/node.js';
import { isOwn } from '../clickhouse/own.js';
import type { Server } from '../clickhouse/server.js';
import { between } from '../clickhouse/sql.js';
import { chunksOf, extentOf } from '../lists.js';
import type { Link } from '../signals/records.js';
import { isPerHostDdl, isShard, place, type QueryIdentity } from '../tables/query-identity.js';
import type { Settings } from '../tables/table.js';
import { minuteOf, type Range } from '../tail/types.js';
import {
  hasSpanLog,
  NO_HEADERS,
  readHeaderContexts,
  surveyHeaderContexts,
  type HeaderContexts,
  type Sought,
} from './span-log.js';
import { isDense, PrefetchCache, type Period } from './prefetch-cache.js';
import { IDS_PER_QUERY, lookUpQueries, NEAR_SECONDS } from './query-lookup.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';

const COMMENTS_IN_USE_SECONDS = 3600;
const IS_COMMENTED = "is_initial_query AND position(query, 'traceparent=') > 0";

/** A query whose caller is sought on behalf of a row stamped `atUs`. */
export interface Wanted {
  query: QueryIdentity;
  atUs: number;
  endUs: number;
}

/** Finds the application's span above a query, in the span log or in the comment on a shard's initial query. */
export class ParentSpanFinder {
  /** Shards wait for their initiator only where SQL comments carry a traceparent, so the time of the last one is kept. */
  private commentedAt = -Infinity;
  private readonly headersAhead = new PrefetchCache<HeaderContexts>();
  private readonly commentsAhead = new PrefetchCache<boolean>();

  constructor(private readonly server: Server) {}

  /** Finds each query's caller where the query's own row does not name one. */
  async of(wanted: Wanted[], scope: LookupScope): Promise<(Link | undefined | typeof WAIT)[]> {
    const sought = wanted.map(({ query: { idHash, startUs }, endUs }) => ({ idHash, startUs, endUs }));
    const [fromUs] = extentOf(wanted, ({ atUs }) => atUs);
    // The period starts on a whole second, because the rows of a busy second arrive in no order.
    const period = { fromUs: fromUs - (fromUs % 1e6), toUs: extentOf(wanted, ({ endUs }) => endUs)[1] };
    const ahead = isDense(wanted.length, period);
    const headers = await this.headersOf(sought, period, scope, ahead);
    const initiators = await this.commentedInitiators(
      wanted.filter(({ query }) => isShard(query) && !isPerHostDdl(query) && !place(query).caller),
      scope,
      ahead,
    );
    const now = scope.node.now();
    return wanted.map(({ query, atUs }, i) => {
      if (scope.nodes.length > 1 && query.text.includes('traceparent=')) this.commentedAt = now;
      const caller = headers.callerOf(sought[i]!) ?? initiators.get(query.initialSpanId);
      if (caller || !mayWait(atUs, scope)) return caller;
      const awaitsInitiator = isShard(query) && now - this.commentedAt < COMMENTS_IN_USE_SECONDS;
      return headers.mayStillCome(atUs) || awaitsInitiator ? WAIT : undefined;
    });
  }

  private async headersOf(
    sought: Sought[],
    period: Period,
    { node, settings }: LookupScope,
    ahead: boolean,
  ): Promise<HeaderContexts> {
    if (!hasSpanLog(node) || sought.length === 0) return NO_HEADERS;
    const survey = (wider: Period) => surveyHeaderContexts(this.server, node, wider);
    const surveyed = ahead && (await this.headersAhead.find(node, period, settings.config.flush_wait, survey));
    return surveyed || readHeaderContexts(this.server, node, period, sought);
  }

  /** A shard's text has lost the comments, so the traceparent is read from its initial query, whose span id is the key. */
  private async commentedInitiators(
    shards: Wanted[],
    { nodes, settings }: LookupScope,
    ahead: boolean,
  ): Promise<Map<string, Link | undefined>> {
    const callers = new Map<string, Link | undefined>();
    for (const some of chunksOf(shards, 5 * IDS_PER_QUERY)) {
      const [from] = extentOf(some, ({ query, atUs }) => query.initialSecond || Math.floor(atUs / 1e6));
      const [, toUs] = extentOf(some, ({ atUs }) => atUs);
      const to = Math.ceil(toUs / 1e6) + NEAR_SECONDS;
      const where = `${between(from, to)} AND ${IS_COMMENTED}`;
      for (const node of nodes.filter(({ tables }) => tables.has('query_log'))) {
        if (ahead && !(await this.mayHaveComments(node, settings, { from, to }))) continue;
        const logged = await lookUpQueries(
          this.server,
          node,
          settings,
          some.map(({ query }) => query.initialIdHash),
          where,
        );
        for (const query of [...logged.values()].flat()) callers.set(query.spanId, place(query).caller);
      }
    }
    return callers;
  }

  private async mayHaveComments(node: Node, { config, ownUsers }: Settings, { from, to }: Range): Promise<boolean> {
    // The period starts on a whole minute, because a later slice may have a query that began earlier.
    const period = { fromUs: minuteOf(from) * 1e6, toUs: to * 1e6 };
    const found = await this.commentsAhead.find(node, period, config.flush_wait, async ({ fromUs, toUs }) => {
      // chtail's own lookups are left out, because their text has the word `traceparent` too.
      const where = `${between(fromUs / 1e6, toUs / 1e6)} AND ${IS_COMMENTED} AND NOT ${isOwn(ownUsers)}`;
      return { found: await this.server.hasRow(node, { table: 'query_log', where }), completeToUs: toUs };
    });
    return found !== false;
  }
}
