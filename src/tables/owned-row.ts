import { number, text, type RowOf } from '../clickhouse/columns.js';
import { isOwnQueryId } from '../clickhouse/own.js';
import { cut } from '../clickhouse/sql.js';
import { idHashSql, traceIdSql } from './query-identity.js';
import type { Context } from './table.js';

// For tables whose rows name a query by its id alone.

export const ownedColumns = (queryId: string) => ({
  idHash: number(idHashSql(queryId)),
  ownTraceId: text(traceIdSql(queryId)),
  queryId: text(cut(queryId, 1024)),
});

export const OWNED_COLUMNS = ownedColumns('query_id');

export type OwnedRow = RowOf<typeof OWNED_COLUMNS>;

/** Merges and mutations borrow the column for `<table uuid>::<part>`, and other background tasks for their pool's name. */
export function namesQuery({ queryId }: OwnedRow): boolean {
  return queryId !== '' && !/^[0-9a-f-]{36}::|^\w*(?:SchPool|Pool)-[0-9a-f-]{36}$/.test(queryId);
}

/** query_log decides, because anyone can copy an id. The id counts only where query_log has no row to go by. */
export function causedByChtail(row: OwnedRow, { owner }: Context): boolean {
  return owner ? owner.own : isOwnQueryId(row.queryId);
}

export function traceOf(row: OwnedRow, { owner }: Context): { traceId?: string; spanId?: string } {
  if (owner) return { traceId: owner.traceId, spanId: owner.spanId };
  return namesQuery(row) ? { traceId: row.ownTraceId } : {};
}
