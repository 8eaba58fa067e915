import type { SourceConfig } from '../config/schema.js';
import { isSampled } from '../signals/ids.js';
import { isShard, type QueryIdentity } from './query-identity.js';

const QUERY_START = 1;
const QUERY_FINISH = 2;
const CANCELLED_BY_CLIENT = 735;

/** ClickHouse Cloud's own users, as a pattern that JavaScript and ClickHouse read alike. */
export const INTERNAL_USER = /^$|-internal$|^clickhouse-cloud-|^prometheus-exporter$/;

function isExcludedUser(user: string, config: SourceConfig): boolean {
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

export function isDropped(query: QueryIdentity, traceId: string, config: SourceConfig): boolean {
  const { exclude_query_kinds, min_duration, sample_rate } = config.query_log;
  if (isExcludedUser(query.user, config) || query.inExcludedDatabase) return true;
  if (exclude_query_kinds.some((kind) => kind.toLowerCase() === query.kind.toLowerCase())) return true;
  if (hasFailed(query) || isSlow(query, config)) return false;
  return (query.type !== QUERY_START && query.durationMs < min_duration) || !isSampled(traceId, sample_rate);
}
