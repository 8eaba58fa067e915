import { list, literal } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import { isSampled } from '../signals/ids.js';
import { maskLiterals } from '../signals/mask-sql.js';
import { isInExcludedDatabase, mayBeInExcludedDatabaseSql } from './database-filter.js';
import { isShard, type QueryIdentity } from './query-identity.js';
import type { HasColumn } from './table.js';

const QUERY_START = 1;
const QUERY_FINISH = 2;
const CANCELLED_BY_CLIENT = 735;

/** ClickHouse Cloud's own users, as a pattern that JavaScript and ClickHouse read alike. */
export const INTERNAL_USER = /^$|-internal$|^clickhouse-cloud-|^prometheus-exporter$/;

export function isExcludedUser(user: string, config: SourceConfig): boolean {
  return (
    config.query_log.exclude_users.includes(user) ||
    (config.exclude_internal_users === true && INTERNAL_USER.test(user))
  );
}

/** An initiator cancels its shards once a LIMIT is met, which is no failure. */
export function hasFailed(query: QueryIdentity): boolean {
  return query.type > QUERY_FINISH && !(query.code === CANCELLED_BY_CLIENT && isShard(query));
}

export function isSlow(query: QueryIdentity, { query_log: { slow_threshold } }: SourceConfig): boolean {
  return slow_threshold > 0 && query.durationMs >= slow_threshold;
}

/** Undefined for a query that sampling always keeps. */
export function sampleRateOf(query: QueryIdentity, config: SourceConfig): number | undefined {
  const { sample_rate } = config.query_log;
  return sample_rate >= 1 || hasFailed(query) || isSlow(query, config) ? undefined : sample_rate;
}

/** By the filters that say whose and which queries may leave at all. */
export function isExcluded(query: QueryIdentity, config: SourceConfig): boolean {
  const { exclude_query_kinds, exclude_databases } = config.query_log;
  if (isExcludedUser(query.user, config) || isInExcludedDatabase(query, exclude_databases)) return true;
  return exclude_query_kinds.some((kind) => isOfKind(query, kind.toLowerCase()));
}

/** A query that failed early may have no kind, and then its first word stands for one. */
function isOfKind({ kind, text }: QueryIdentity, wanted: string): boolean {
  if (kind === '' || kind === 'None')
    return kind.toLowerCase() === wanted || /\w+/.exec(maskLiterals(text))?.[0].toLowerCase() === wanted;
  return kind.toLowerCase() === wanted;
}

export function isDropped(query: QueryIdentity, traceId: string, config: SourceConfig): boolean {
  const { min_duration, sample_rate } = config.query_log;
  if (isExcluded(query, config)) return true;
  if (hasFailed(query) || isSlow(query, config)) return false;
  return (query.type !== QUERY_START && query.durationMs < min_duration) || !isSampled(traceId, sample_rate);
}

/** True of every row of query_log that a filter leaves out, and of a few more where SQL cannot tell. Sampling is no filter. */
export function filteredSql(has: HasColumn, config: SourceConfig): string {
  const { exclude_users, exclude_databases, exclude_query_kinds, min_duration, slow_threshold } = config.query_log;
  // A row with no user may have been run for an excluded one.
  const conditions = [`initial_user IN ${list(['', ...exclude_users])}`, mayBeInExcludedDatabaseSql(exclude_databases)];
  if (config.exclude_internal_users) conditions.push(`match(initial_user, ${literal(INTERNAL_USER.source)})`);
  if (exclude_query_kinds.length > 0)
    conditions.push(
      `lower(query_kind) IN ${list(['', 'none', ...exclude_query_kinds.map((kind) => kind.toLowerCase())])}`,
    );
  // An internal query may have been run for a statement of an excluded kind.
  if (exclude_query_kinds.length > 0 && has('is_internal')) conditions.push('is_internal');
  const tooFast = Math.min(min_duration, slow_threshold || Infinity);
  if (tooFast > 0) conditions.push(`(toInt8(type) = ${QUERY_FINISH} AND query_duration_ms < ${tooFast})`);
  return conditions.join(' OR ');
}
