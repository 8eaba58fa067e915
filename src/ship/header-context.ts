import { isValidTraceId } from '@opentelemetry/api';
import { number, text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import { list } from '../clickhouse/sql.js';
import type { SpanContext } from '../signals/records.js';
import { idHashSql } from '../tables/query-identity.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';

// query_log has no trace context. A traceparent header shows in opentelemetry_span_log: the `query` span names the
// query, and the handler span above it has the caller's span as its parent.

const TABLE = 'opentelemetry_span_log';
const IN_USE_US = 3600e6;
/** The handler's span ends a little after its query's row is stamped. */
const HANDLER_LAG_US = 1e6;
const IDS_PER_QUERY = 2500;

export interface Sought {
  idHash: number;
  startUs: number;
  /** When its span is expected to end at the latest. */
  endUs: number;
}

export interface HeaderContexts {
  callerOf(query: Sought): SpanContext | undefined;
  /** The table is in use, and has not yet been flushed past this time. */
  mayStillCome(timeUs: number): boolean;
}

const NONE: HeaderContexts = { callerOf: () => undefined, mayStillCome: () => false };

export const hasSpanLog = (node: Node): boolean => Boolean(node.tables.get(TABLE)?.rows);

const hexOf = (column: string) => `leftPad(lower(hex(${column})), 16, '0')`;

function finishedBetween(fromUs: number, toUs: number): string {
  const day = (us: number) => `'${new Date(us / 1000).toISOString().slice(0, 10)}'`;
  return `finish_date BETWEEN ${day(fromUs - 86_400e6)} AND ${day(toUs + 86_400e6)} AND finish_time_us BETWEEN ${fromUs} AND ${toUs}`;
}

export async function readHeaderContexts(
  server: Server,
  node: Node,
  queries: readonly Sought[],
  fromUs: number,
): Promise<HeaderContexts> {
  if (!hasSpanLog(node) || queries.length === 0) return NONE;
  const [, toUs] = extentOf(queries, ({ endUs }) => endUs);
  const [latest] = await server.ask(node, {
    table: TABLE,
    columns: { flushedUs: number('max(finish_time_us)') },
    where: finishedBetween(fromUs - IN_USE_US, toUs + 60e6),
  });
  const flushedUs = latest?.flushedUs ?? 0;
  if (flushedUs === 0) return NONE;

  const window = finishedBetween(fromUs - HANDLER_LAG_US, toUs + 60e6);
  const idHash = idHashSql("attribute['clickhouse.query_id']");
  const found = [];
  for (const ids of flushedUs < fromUs - HANDLER_LAG_US ? [] : chunksOf(queries, IDS_PER_QUERY)) {
    const spans = await server.ask(node, {
      table: TABLE,
      columns: {
        idHash: number(idHash),
        handler: text('toString(parent_span_id)'),
        startUs: number('start_time_us'),
        endUs: number('finish_time_us'),
      },
      where: `${window} AND operation_name = 'query' AND ${idHash} IN ${list(ids.map((query) => query.idHash))}`,
    });
    for (const some of chunksOf(spans, IDS_PER_QUERY)) {
      const handlers = await server.ask(node, {
        table: TABLE,
        columns: {
          id: text('toString(span_id)'),
          traceId: text("replaceAll(toString(trace_id), '-', '')"),
          spanId: text(hexOf('parent_span_id')),
        },
        where: `${window} AND endsWith(operation_name, 'Handler') AND parent_span_id != 0 AND span_id IN (${some.map(({ handler }) => BigInt(handler)).join(', ')})`,
      });
      const callers = new Map(
        handlers.filter(({ traceId }) => isValidTraceId(traceId)).map(({ id, ...caller }) => [id, caller]),
      );
      found.push(...some.map((span) => ({ ...span, caller: callers.get(span.handler) })));
    }
  }
  const byId = groupBy(found, (span) => span.idHash);
  return {
    // By time too, because a query id may have been used before.
    callerOf: (query) =>
      byId.get(query.idHash)?.find(({ startUs, endUs }) => startUs <= query.endUs && endUs >= query.startUs)?.caller,
    mayStillCome: (timeUs) => flushedUs < timeUs + HANDLER_LAG_US,
  };
}
