import { isValidTraceId } from '@opentelemetry/api';
import { number, text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import type { Select } from '../clickhouse/select.js';
import type { Server } from '../clickhouse/server.js';
import { list } from '../clickhouse/sql.js';
import type { SpanContext } from '../signals/records.js';
import { idHashSql } from '../tables/query-identity.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';
import type { Period, Survey } from './prefetch-cache.js';

// query_log has no trace context. A traceparent header shows in opentelemetry_span_log: the `query` span names the
// query, and the handler span above it has the caller's span as its parent.

const TABLE = 'opentelemetry_span_log';
const IN_USE_US = 3600e6;
/** The handler's span ends a little after its query's row is stamped. */
const HANDLER_LAG_US = 1e6;
const IDS_PER_QUERY = 2500;
const SPANS_PER_SURVEY = 4 * IDS_PER_QUERY;
/** Where a period has fewer handlers than this, reading them all costs less than a second statement for the right ones. */
const HANDLERS_UNASKED = 500;
const ID_HASH = idHashSql("attribute['clickhouse.query_id']");

export interface Sought {
  idHash: number;
  startUs: number;
  /** The query's span is expected to have ended by this time. */
  endUs: number;
}

export interface HeaderContexts {
  callerOf(query: Sought): SpanContext | undefined;
  /** Tells whether the table is in use and has not yet been flushed past this time. */
  mayStillCome(timeUs: number): boolean;
}

interface QuerySpan extends Sought {
  handler: string;
}

/** The span above a query's, with its parent. */
interface Handler extends SpanContext {
  id: string;
}

export const NO_HEADERS: HeaderContexts = { callerOf: () => undefined, mayStillCome: () => false };

export const hasSpanLog = (node: Node): boolean => Boolean(node.tables.get(TABLE)?.rows);

const hexOf = (column: string) => `leftPad(lower(hex(${column})), 16, '0')`;

function finishedBetween(fromUs: number, toUs: number): string {
  const day = (us: number) => `'${new Date(us / 1000).toISOString().slice(0, 10)}'`;
  return `finish_date BETWEEN ${day(fromUs - 86_400e6)} AND ${day(toUs + 86_400e6)} AND finish_time_us BETWEEN ${fromUs} AND ${toUs}`;
}

/** The start rules out most of the rows that the finish lets in, before the server reads their attributes. */
const runningIn = ({ fromUs, toUs }: Period) =>
  `${finishedBetween(fromUs - HANDLER_LAG_US, toUs + 60e6)} AND start_time_us <= ${toUs}`;

function querySpans(period: Period, only = ''): Select<QuerySpan> {
  return {
    table: TABLE,
    columns: {
      idHash: number(ID_HASH),
      handler: text('toString(parent_span_id)'),
      startUs: number('start_time_us'),
      endUs: number('finish_time_us'),
    },
    where: `${runningIn(period)} AND operation_name = 'query'${only}`,
  };
}

function handlerSpans(period: Period, only = ''): Select<Handler> {
  return {
    table: TABLE,
    columns: {
      id: text('toString(span_id)'),
      traceId: text("replaceAll(toString(trace_id), '-', '')"),
      spanId: text(hexOf('parent_span_id')),
    },
    where: `${runningIn(period)}${only}`,
    commonWhere: "endsWith(operation_name, 'Handler') AND parent_span_id != 0",
  };
}

const newestSpan = ({ fromUs, toUs }: Period): Select<{ flushedUs: number }> => ({
  table: TABLE,
  columns: { flushedUs: number('max(finish_time_us)') },
  where: finishedBetween(fromUs - IN_USE_US, toUs + 60e6),
});

/** Reads the callers of the given queries, which ran in `period`. As a rule that takes one statement. */
export async function readHeaderContexts(
  server: Server,
  node: Node,
  period: Period,
  queries: readonly Sought[],
): Promise<HeaderContexts> {
  const [first, ...others] = chunksOf(queries, IDS_PER_QUERY).map((some) =>
    querySpans(period, ` AND ${ID_HASH} IN ${list(some.map(({ idHash }) => idHash))}`),
  );
  // How far the table is flushed is read before the spans, so that no span up to that time can be missed.
  const [[newest], spans, someHandlers] = await server.askEach(node, newestSpan(period), first!, {
    ...handlerSpans(period),
    rest: `LIMIT ${HANDLERS_UNASKED}`,
  });
  for (const select of others) spans.push(...(await server.ask(node, select)));
  const handlers =
    someHandlers.length < HANDLERS_UNASKED ? someHandlers : await handlersOf(server, node, period, spans);
  return contextsOf(newest?.flushedUs ?? 0, spans, handlers);
}

/** Reads the callers of every query that ran in `period`, or of as many as fit one answer. */
export async function surveyHeaderContexts(
  server: Server,
  node: Node,
  period: Period,
): Promise<Survey<HeaderContexts>> {
  const [[newest], spans] = await server.askEach(node, newestSpan(period), {
    ...querySpans(period),
    rest: `ORDER BY r_startUs LIMIT ${SPANS_PER_SURVEY}`,
  });
  return {
    found: contextsOf(newest?.flushedUs ?? 0, spans, await handlersOf(server, node, period, spans)),
    completeToUs: spans.length < SPANS_PER_SURVEY ? period.toUs : extentOf(spans, ({ startUs }) => startUs)[1] - 1,
  };
}

async function handlersOf(server: Server, node: Node, period: Period, spans: QuerySpan[]): Promise<Handler[]> {
  const handlers: Handler[][] = [];
  for (const some of chunksOf(spans, IDS_PER_QUERY)) {
    const only = ` AND span_id IN (${some.map(({ handler }) => BigInt(handler)).join(', ')})`;
    handlers.push(await server.ask(node, handlerSpans(period, only)));
  }
  return handlers.flat();
}

function contextsOf(flushedUs: number, spans: QuerySpan[], handlers: Handler[]): HeaderContexts {
  if (flushedUs === 0) return NO_HEADERS;
  const callers = new Map<string, SpanContext>();
  for (const { id, ...caller } of handlers) if (isValidTraceId(caller.traceId)) callers.set(id, caller);
  const byId = groupBy(spans, ({ idHash }) => idHash);
  return {
    callerOf(query) {
      // The times must fit too, because a query id may have been used before.
      const span = byId
        .get(query.idHash)
        ?.find(({ startUs, endUs }) => startUs <= query.endUs && endUs >= query.startUs);
      return span && callers.get(span.handler);
    },
    mayStillCome: (timeUs) => flushedUs < timeUs + HANDLER_LAG_US,
  };
}
