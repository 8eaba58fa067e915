import { json, number } from '../clickhouse/columns.js';
import type { Server } from '../clickhouse/server.js';
import { between, list } from '../clickhouse/sql.js';
import { chunksOf, extentOf } from '../lists.js';
import { asynchronousInsertLog, IS_PARSING_ERROR } from '../tables/asynchronous-insert-log.js';
import { OWNED_COLUMNS, type OwnedRow } from '../tables/owned-row.js';
import { idHashSql } from '../tables/query-identity.js';
import type { Context, Flush } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';
import { FAR_SECONDS, IDS_PER_QUERY, NEAR_SECONDS } from './query-lookup.js';
import type { TraceContextResolver } from './trace-context.js';

// The flush of asynchronous inserts is a query of its own. Only asynchronous_insert_log says which inserts it wrote.

/** A flush links to this many of its inserts, the earliest first. Each link costs a row of query_log. */
export const MAX_LINKS = 32;

const FLUSH_ID = idHashSql('flush_query_id');
const ENTRY = `(toUnixTimestamp64Micro(event_time_microseconds), ${OWNED_COLUMNS.idHash.sql}, ${OWNED_COLUMNS.queryId.sql})`;

interface Entries {
  idHash: number;
  count: number;
  parsed: number;
  /** The longest that one of them might have been kept in the queue. */
  timeoutMs: number;
  first: [timeUs: string | number, idHash: string | number, queryId: string][];
}

type TimedFlush = Flush & { second: number };

function readEntries(server: Server, flushes: TimedFlush[], { node }: LookupScope, reach: number): Promise<Entries[]> {
  const [fromUs] = extentOf(flushes, ({ startUs }) => startUs);
  const [, to] = extentOf(flushes, ({ second }) => second);
  const hasTimeout = node.tables.get(asynchronousInsertLog.name)!.columns.has('timeout_milliseconds');
  return server.ask(node, {
    table: asynchronousInsertLog.name,
    columns: {
      idHash: number(FLUSH_ID),
      count: number('count()'),
      parsed: number(`countIf(NOT (${IS_PARSING_ERROR}))`),
      timeoutMs: number(hasTimeout ? 'max(timeout_milliseconds)' : '0'),
      first: json<Entries['first']>(`arraySlice(arraySort(groupArray(${ENTRY})), 1, ${MAX_LINKS})`),
    },
    where: `${between(Math.floor(fromUs / 1e6) - reach, to + 1)} AND ${FLUSH_ID} IN ${list(flushes.map(({ idHash }) => idHash))}`,
    rest: 'GROUP BY r_idHash',
  });
}

/** An entry that does not parse is logged at once, and the others only when the flush has ended. */
const isComplete = (flush: Flush, entries: Entries | undefined) =>
  entries !== undefined && (entries.parsed > 0 || !flush.hadRows);

const waits = (flush: TimedFlush, entries: Entries | undefined, scope: LookupScope) =>
  !isComplete(flush, entries) && mayWait(flush.second * 1e6, scope);

async function findEntries(server: Server, flushes: readonly TimedFlush[], scope: LookupScope) {
  const found = new Map<number, Entries>();
  let sought = flushes;
  for (const reach of [NEAR_SECONDS, FAR_SECONDS]) {
    for (const some of chunksOf(sought, IDS_PER_QUERY))
      for (const entries of await readEntries(server, some, scope, reach)) found.set(entries.idHash, entries);
    sought = sought.filter((flush) => {
      const entries = found.get(flush.idHash);
      return !waits(flush, entries, scope) && (entries?.timeoutMs ?? Infinity) >= reach * 1000;
    });
  }
  return found;
}

/** As much of an entry's row as finds its insert. */
function rowOf([timeUs, idHash, queryId]: Entries['first'][number]): OwnedRow & Stamped {
  const [second, micros] = [Math.floor(Number(timeUs) / 1e6), Number(timeUs) % 1e6];
  return { second, micros, key: 0, copy: 0, idHash: Number(idHash), queryId, ownTraceId: '' };
}

/** The inserts that each flush wrote. An insert that a filter leaves out is counted, and gets no link. */
export async function flushedInserts(
  server: Server,
  resolver: TraceContextResolver,
  flushes: readonly TimedFlush[],
  scope: LookupScope,
): Promise<(Context | typeof WAIT)[]> {
  const isReadable = scope.node.tables.has(asynchronousInsertLog.name);
  if (!isReadable || !scope.settings.config.asynchronous_insert_log.enabled) return flushes.map(() => ({}));
  const found = await findEntries(server, flushes, scope);
  const rows = flushes.map((flush) => {
    const entries = found.get(flush.idHash);
    return waits(flush, entries, scope) ? WAIT : (entries?.first.map(rowOf) ?? []);
  });
  const wanted = rows.flatMap((its) => (its === WAIT ? [] : its));
  const resolved = wanted.length === 0 ? [] : await resolver.of(asynchronousInsertLog, wanted, scope);
  const contextOf = new Map(wanted.map((row, i) => [row, resolved[i]!]));
  return rows.map((its, i) => {
    if (its === WAIT) return WAIT;
    const links = [];
    for (const context of its.map((row) => contextOf.get(row)!)) {
      if (context === WAIT) return WAIT;
      const { owner } = context;
      if (owner && !owner.excluded && !owner.own)
        links.push({ traceId: owner.traceId, spanId: owner.spanId, unsampled: owner.dropped });
    }
    return its.length === 0 ? {} : { inserts: { count: found.get(flushes[i]!.idHash)!.count, links } };
  });
}
