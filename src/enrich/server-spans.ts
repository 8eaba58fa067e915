import type { Server } from '../clickhouse/server.js';
import { list } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import { extentOf } from '../lists.js';
import {
  finishedInSeconds,
  isLongEnough,
  SPAN_COLUMNS,
  type ServerSpan,
  type SpanPlacement,
} from '../tables/opentelemetry-span-log.js';
import { ownedColumns, type OwnedRow } from '../tables/owned-row.js';
import type { Owner } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';
import { isEntry, SpanTree, type Ancestry, type QuerySpan } from './span-tree.js';
import type { Resolved } from './trace-context.js';

// Only the server's `query` span names a query, so each other span finds its query by going up its tree. A span ends
// before its parent does, and so it may be in the table long before the spans that say where it belongs.

const MAX_DEPTH = 32;
/** A thread may start after the span that scheduled it has ended. */
const EARLIER_SECONDS = 60;
/** Parents are sought this far ahead first, and only those that are missing then any further. */
const NEAR_SECONDS = 30;
/** The `query` span ends up to this long after its query's row is stamped. */
const QUERY_LAG_US = 100_000;

type OwnersOf = (rows: (OwnedRow & Stamped)[]) => Promise<Resolved[]>;

const idList = (ids: Iterable<string>) => `(${[...ids].map((id) => BigInt(`0x${id}`)).join(', ')})`;

/** Reads the spans above `rows`, one level in each statement. */
async function treeOf(server: Server, rows: readonly ServerSpan[], { node }: LookupScope): Promise<SpanTree> {
  const tree = new SpanTree();
  tree.add(rows);
  const from = Math.floor(extentOf(rows, ({ startUs }) => startUs)[0] / 1e6) - EARLIER_SECONDS;
  const near = Math.ceil(extentOf(rows, ({ endUs }) => endUs)[1] / 1e6) + NEAR_SECONDS;
  const traces = [...new Set(rows.map(({ traceId }) => traceId))];
  const columns = {
    ...SPAN_COLUMNS,
    ...ownedColumns("if(operation_name = 'query', attribute['clickhouse.query_id'], '')"),
  };

  const inTraces = `trace_id IN ${list(traces.map((id) => id.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')))}`;
  const missingParents = () =>
    rows.map((row) => tree.above(row).at(-1) ?? row).flatMap((top) => (isEntry(top) ? [] : [top.parentId]));

  for (const to of near < node.now() ? [near, undefined] : [undefined]) {
    const asked = new Set<string>();
    for (let depth = 0; depth < MAX_DEPTH; depth++) {
      const parents = new Set(missingParents().filter((id) => !asked.has(id)));
      const wanted = [
        ...(parents.size > 0 ? [`span_id IN ${idList(parents)}`] : []),
        ...(depth === 0 ? ["operation_name = 'query'"] : []),
      ];
      if (wanted.length === 0) break;
      for (const id of parents) asked.add(id);
      const where = `${finishedInSeconds(from, to)} AND ${inTraces} AND (${wanted.join(' OR ')})`;
      tree.add(await server.ask(node, { table: 'opentelemetry_span_log', columns, where }));
    }
    if (missingParents().length === 0) break;
  }
  return tree;
}

/** A moment at which the query was surely running, as a row that names it. */
function whileRunning({ idHash, ownTraceId, queryId, startUs, endUs }: QuerySpan): OwnedRow & Stamped {
  const atUs = Math.floor(Math.max((startUs + endUs) / 2, endUs - QUERY_LAG_US));
  return { idHash, ownTraceId, queryId, second: Math.floor(atUs / 1e6), micros: atUs % 1e6, key: 0, copy: 0 };
}

/** `standIn` is chtail's span for the query. It takes the place of the server's `query` span and of the request's. */
function placementOf(
  row: ServerSpan,
  tree: SpanTree,
  { path, query, missing }: Ancestry,
  standIn: Owner | undefined,
  config: SourceConfig,
): SpanPlacement {
  const above = standIn ? path.slice(1, -1) : tree.above(row);
  const sent = above.find((span) => isLongEnough(span, config)) ?? standIn;
  const top = above.at(-1) ?? row;
  return {
    parentId: sent?.spanId ?? (top.parentId || undefined),
    remoteParent: !sent && isEntry(top) && top.parentId !== '',
    isCopy: standIn !== undefined && path.length === 1,
    queryId: query?.queryId ?? '',
    isBackground: !query && missing === undefined,
  };
}

/** Finds the query and the parent of each of the server's spans. */
export async function placeServerSpans(
  server: Server,
  rows: readonly ServerSpan[],
  scope: LookupScope,
  ownersOf: OwnersOf,
): Promise<Resolved[]> {
  const { node, settings, isFinal } = scope;
  const { config } = settings;
  const isWithin = (ms: number, timeUs: number) => !isFinal && node.now() - timeUs / 1e6 < ms / 1000;
  if (rows.every(({ endUs }) => mayWait(endUs, scope))) return rows.map(() => WAIT);

  const tree = await treeOf(server, rows, scope);
  const ancestries = rows.map((row) => tree.ancestryOf(row));
  // Until its last row is flushed, it is not known whether a query is sampled away.
  const queries = [...new Set(ancestries.flatMap(({ query }) => query ?? []))].filter(
    ({ endUs }) => !mayWait(endUs, scope),
  );
  const found = await ownersOf(queries.map(whileRunning));
  const contexts = new Map(queries.map((query, i) => [query, found[i]!]));

  return rows.map((row, i) => {
    const ancestry = ancestries[i]!;
    const { query, missing } = ancestry;
    // Its query may still be running, unless the server has been restarted since.
    if (missing !== undefined && row.endUs / 1e6 > node.startedAt - 2 && isWithin(config.late_window, row.endUs))
      return WAIT;
    const context = query ? (contexts.get(query) ?? WAIT) : {};
    if (context === WAIT || (query && !context.owner && isWithin(config.flush_wait, query.endUs))) return WAIT;
    const standIn = config.query_log.enabled ? context.owner : undefined;
    return { ...context, placement: placementOf(row, tree, ancestry, standIn, config) };
  });
}
