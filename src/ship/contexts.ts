import { flag, number } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import { byUsers, IS_SIGNED } from '../clickhouse/own.js';
import type { Server } from '../clickhouse/server.js';
import { between, list } from '../clickhouse/sql.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';
import type { SpanContext } from '../signals/records.js';
import type { ShippedRow } from '../tables/index.js';
import { namesQuery, type OwnedRow } from '../tables/owned-row.js';
import { isDropped } from '../tables/query-filter.js';
import { identityColumns, idHashSql, isShard, place, wasParsed, type QueryIdentity } from '../tables/query-identity.js';
import { timeOf, type Context, type Settings } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { hasSpanLog, readHeaderContexts } from './header-context.js';

/** Another table has yet to be flushed. */
export const WAIT = 'wait';
export type Resolved = Context | typeof WAIT;

const NO_CONTEXT: Context = {};
const QUERY_START = 1;
/** Each answer carries query text, so it is kept small. */
const IDS_PER_QUERY = 500;
/** A query's rows in query_log are sought this close to a row that names it, and failing that this far. */
const NEAR_SECONDS = 30;
const FAR_SECONDS = 900;
const COMMENTS_IN_USE_SECONDS = 3600;

interface Logged extends QueryIdentity {
  timeUs: number;
  own: boolean;
}

/** A query whose caller is sought on behalf of a row stamped `atUs`. */
interface Wanted {
  query: QueryIdentity;
  atUs: number;
  endUs: number;
}

export interface Scene {
  node: Node;
  nodes: readonly Node[];
  settings: Settings;
  /** Whether a young row may wait for its context. */
  patient: boolean;
}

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
export class Contexts {
  /** When a query last had a traceparent in a SQL comment. Shards wait for their initiator only where that is in use. */
  private commentedAt = -Infinity;

  constructor(private readonly server: Server) {}

  async of(table: string, rows: readonly (ShippedRow & Stamped)[], scene: Scene): Promise<Resolved[]> {
    if (table !== 'query_log') return this.ownersOf(rows as readonly (OwnedRow & Stamped)[], scene);
    const queries = rows as readonly (QueryIdentity & Stamped)[];
    // The usual slice needs no other table.
    const mayHaveCallers =
      hasSpanLog(scene.node) || queries.some((query) => isShard(query) || query.text.includes('traceparent='));
    if (!mayHaveCallers) return rows.map(() => NO_CONTEXT);
    const callers = await this.callersOf(
      queries.map((query) => ({ query, atUs: timeOf(query), endUs: timeOf(query) })),
      scene,
    );
    return callers.map((caller) => (caller === WAIT ? WAIT : caller ? { caller } : NO_CONTEXT));
  }

  private async ownersOf(rows: readonly (OwnedRow & Stamped)[], scene: Scene): Promise<Resolved[]> {
    if (!scene.node.tables.has('query_log')) return rows.map(() => NO_CONTEXT);
    const owners = new Map<Stamped, Logged>();
    let sought = rows.filter(namesQuery);
    for (const reach of [NEAR_SECONDS, FAR_SECONDS]) {
      for (const some of chunksOf(sought, IDS_PER_QUERY)) {
        const [from, to] = extentOf(some, ({ second }) => second);
        const logged = await this.lookUp(
          scene.node,
          scene.settings,
          some.map(({ idHash }) => idHash),
          between(from - reach, to + reach),
        );
        for (const row of some) {
          // A row with no microseconds may be from anywhere in its second.
          const owner = runningAt(logged.get(row.idHash) ?? [], timeOf(row), row.micros === 0 ? 1e6 : 0);
          if (owner) owners.set(row, owner);
        }
      }
      sought = sought.filter((row) => !owners.has(row) && !mayWait(timeOf(row), scene));
    }

    const found = [...owners];
    const wanted = found.map(([row, query]) => ({
      query,
      atUs: timeOf(row),
      endUs: query.type === QUERY_START ? timeOf(row) + FAR_SECONDS * 1e6 : query.timeUs,
    }));
    const callers = await this.callersOf(wanted, scene);
    const callerByRow = new Map(found.map(([row], i) => [row, callers[i]] as const));
    return rows.map((row) => {
      const query = owners.get(row);
      if (!query) return namesQuery(row) && mayWait(timeOf(row), scene) ? WAIT : NO_CONTEXT;
      const caller = callerByRow.get(row);
      if (caller === WAIT) return WAIT;
      const { traceId } = place(query, caller);
      const dropped = isDropped(query, traceId, scene.settings.config);
      return {
        owner: { traceId, spanId: query.spanId, text: query.text, parsed: wasParsed(query), own: query.own, dropped },
      };
    });
  }

  /** The caller of each query, as far as the query's own row does not tell. */
  private async callersOf(wanted: Wanted[], scene: Scene): Promise<(SpanContext | undefined | typeof WAIT)[]> {
    const sought = wanted.map(({ query: { idHash, startUs }, endUs }) => ({ idHash, startUs, endUs }));
    const headers = await readHeaderContexts(this.server, scene.node, sought, extentOf(wanted, ({ atUs }) => atUs)[0]);
    const initiators = await this.commentedInitiators(
      wanted.filter(({ query }) => isShard(query) && !place(query).caller),
      scene,
    );
    const now = scene.node.now();
    return wanted.map(({ query, atUs }, i) => {
      if (scene.nodes.length > 1 && query.text.includes('traceparent=')) this.commentedAt = now;
      const caller = headers.callerOf(sought[i]!) ?? initiators.get(query.initialSpanId);
      if (caller || !mayWait(atUs, scene)) return caller;
      const awaitsInitiator = isShard(query) && now - this.commentedAt < COMMENTS_IN_USE_SECONDS;
      return headers.mayStillCome(atUs) || awaitsInitiator ? WAIT : undefined;
    });
  }

  /** A shard's text has lost the comments, so the traceparent is read from its initial query. By that query's span id. */
  private async commentedInitiators(
    shards: Wanted[],
    { nodes, settings }: Scene,
  ): Promise<Map<string, SpanContext | undefined>> {
    const callers = new Map<string, SpanContext | undefined>();
    for (const some of chunksOf(shards, 5 * IDS_PER_QUERY)) {
      const [from] = extentOf(some, ({ query, atUs }) => query.initialSecond || Math.floor(atUs / 1e6));
      const [, toUs] = extentOf(some, ({ atUs }) => atUs);
      const where = `${between(from, Math.ceil(toUs / 1e6) + NEAR_SECONDS)} AND is_initial_query AND position(query, 'traceparent=') > 0`;
      for (const node of nodes.filter(({ tables }) => tables.has('query_log'))) {
        const logged = await this.lookUp(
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

  private async lookUp(
    node: Node,
    settings: Settings,
    idHashes: number[],
    where: string,
  ): Promise<Map<number, Logged[]>> {
    const logged = await this.server.ask(node, {
      table: 'query_log',
      columns: {
        ...identityColumns(hasColumn(node, 'query_log'), settings),
        timeUs: number('toUnixTimestamp64Micro(event_time_microseconds)'),
        own: flag(`${byUsers(settings.ownUsers)} AND ${IS_SIGNED}`),
      },
      where: `${where} AND ${idHashSql('query_id')} IN ${list([...new Set(idHashes)])}`,
      // An application that gives every query the same id must not make the answer endless.
      rest: `LIMIT ${10 * idHashes.length + 100}`,
    });
    return groupBy(logged, ({ idHash }) => idHash);
  }
}

function mayWait(timeUs: number, { node, settings, patient }: Scene): boolean {
  return patient && Math.abs(node.now() - timeUs / 1e6) < settings.config.flush_wait / 1000;
}
