import { number, text, type RowOf } from '../clickhouse/columns.js';
import { isOwnQueryId } from '../clickhouse/own.js';
import { cut } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import type { MessageContext } from '../signals/mask-message.js';
import { idHashSql, traceIdSql } from './query-identity.js';
import type { Context, RecordSettings } from './table.js';

// For tables whose rows name a query by its id alone.

export const ownedColumns = (queryId: string) => ({
  idHash: number(idHashSql(queryId)),
  ownTraceId: text(traceIdSql(queryId)),
  queryId: text(cut(queryId, 1024)),
});

export const OWNED_COLUMNS = ownedColumns('query_id');

export type OwnedRow = RowOf<typeof OWNED_COLUMNS>;

/** The id of a task in one of the server's pools, as a pattern that JavaScript and ClickHouse read alike. */
export const POOL_TASK_ID = '^[A-Za-z0-9_]*Pool-[0-9a-f-]{36}$';
const BORROWED_ID = new RegExp(`^[0-9a-f-]{36}::|${POOL_TASK_ID}`);

/** Merges and mutations borrow the column for `<table uuid>::<part>`, and other background tasks for their pool's name. */
export function namesQuery({ queryId }: Pick<OwnedRow, 'queryId'>): boolean {
  return queryId !== '' && !BORROWED_ID.test(queryId);
}

/** query_log decides, because anyone can copy an id. The id counts only where query_log has no row to go by. */
export function causedByChtail(row: OwnedRow, { owner }: Context): boolean {
  return owner ? owner.own : isOwnQueryId(row.queryId);
}

/** A row goes by the filters of its query. One that has no query to go by is left out by its own database. */
export function isExcludedRow({ database }: { database: string }, { owner }: Context, config: SourceConfig): boolean {
  return owner ? owner.excluded : config.query_log.exclude_databases.includes(database);
}

/** Only a query's row says whether one of these filters applies to it. */
export const hasFilters = ({ query_log }: SourceConfig): boolean =>
  query_log.exclude_users.length + query_log.exclude_databases.length + query_log.exclude_query_kinds.length > 0;

/** What the masking may go by for a row's messages. A row whose query was not found gives up whatever could be that query's. */
export function knownOf(
  row: Pick<OwnedRow, 'queryId'>,
  { owner, format }: Context,
  { config, serverNames }: RecordSettings,
): MessageContext {
  if (owner) return { query: owner.text, syntax: owner.syntax, tables: owner.tables, serverNames, format };
  const queryUnknown = namesQuery(row);
  const withoutQuery = hasFilters(config);
  return { serverNames, format, queryUnknown, withoutQuery, withoutNames: queryUnknown && withoutQuery };
}

export function traceOf(row: OwnedRow, { owner }: Context): { traceId?: string; spanId?: string } {
  if (owner) return { traceId: owner.traceId, spanId: owner.spanId };
  return namesQuery(row) ? { traceId: row.ownTraceId } : {};
}
