import { flag, number, text, type RowOf } from '../clickhouse/columns.js';
import { cut, literal } from '../clickhouse/sql.js';
import { logCommentTags, parseTraceparent, sqlCommentTags, type Tags } from '../signals/caller.js';
import type { Link } from '../signals/records.js';
import type { HasColumn, Settings } from './table.js';

// Who a query is and which trace it belongs to. Its own span, its shards, its parts and its log lines all go by this.

const UUID = '^[[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$';
const NIL_UUID = '00000000-0000-0000-0000-000000000000';
const SYNTAX_ERROR = 62;
const EXCEPTION_BEFORE_START = 3;
const COMMENT_BYTES = 2048;

const INITIAL_ID = "if(initial_query_id = '', query_id, initial_query_id)";
const START = `toUnixTimestamp64Micro(query_start_time_microseconds)`;

/** A query id is unique only among running queries, so the start time is part of the span id. */
const spanIdSql = (id: string, start: string) => `substring(lower(hex(sipHash128(${id}, ${start}))), 1, 16)`;

/** A number by which to ask for a query id again, whatever bytes the id holds. */
export const idHashSql = (id: string): string => `bitShiftRight(cityHash64(${id}), 12)`;

/** The id itself where it is a UUID, so that it can be pasted into a trace search; else a hash of it. */
export const traceIdSql = (id: string): string =>
  `lower(if(match(${id}, '${UUID}') AND ${id} != '${NIL_UUID}', replaceAll(${id}, '-', ''), hex(sipHash128(${id}))))`;

export const identityColumns = (has: HasColumn, { config }: Settings) => ({
  idHash: number(idHashSql('query_id')),
  initialId: text(cut(INITIAL_ID, 1024)),
  /** The trace that the query has when no caller gives one. */
  ownTraceId: text(traceIdSql(INITIAL_ID)),
  spanId: text(spanIdSql('query_id', `if(${START} = 0, toUnixTimestamp64Micro(event_time_microseconds), ${START})`)),
  // Empty and 0 unless the row is a shard's.
  initialSpanId: text(
    `if(is_initial_query OR initial_query_id = '', '', ${spanIdSql('initial_query_id', 'toUnixTimestamp64Micro(initial_query_start_time_microseconds)')})`,
  ),
  initialIdHash: number(`if(is_initial_query, 0, ${idHashSql('initial_query_id')})`),
  initialSecond: number('if(is_initial_query, 0, toUnixTimestamp(initial_query_start_time))'),
  startUs: number(START),
  durationMs: number('query_duration_ms'),
  type: number('toInt8(type)'),
  code: number('exception_code'),
  user: text("if(initial_user = '', user, initial_user)"),
  kind: text('query_kind'),
  database: text('current_database'),
  tables: text(cut("arrayStringConcat(tables, ', ')", 4096)),
  inExcludedDatabase: flag(excludedDatabasesSql(config.query_log.exclude_databases)),
  text: text(cut('query', config.max_text_bytes)),
  tail: text(`if(length(query) > ${config.max_text_bytes}, substring(query, -${COMMENT_BYTES}), '')`),
  logComment: text(has('log_comment') ? `substring(log_comment, 1, ${2 * COMMENT_BYTES})` : "''"),
});

function excludedDatabasesSql(databases: readonly string[]): string {
  if (databases.length === 0) return '0';
  const used = "arrayFilter(name -> name != '_table_function', databases)";
  return `hasAll([${databases.map(literal).join(', ')}], if(empty(${used}), [current_database], ${used}))`;
}

export type QueryIdentity = RowOf<ReturnType<typeof identityColumns>>;

export const isShard = (query: QueryIdentity): boolean =>
  query.initialSpanId !== '' && query.initialSpanId !== query.spanId;

/** A query that never parsed has no kind, whichever error stopped it. */
export const wasParsed = ({ type, code, kind }: QueryIdentity): boolean =>
  code !== SYNTAX_ERROR && !(type === EXCEPTION_BEFORE_START && (kind === '' || kind === 'None'));

export interface Placement {
  traceId: string;
  /** An unsampled caller never sends its span, so the query keeps its own trace. */
  caller: Link | undefined;
  tags: Tags[];
}

/** A traceparent header outranks log_comment, which outranks a comment in the SQL. */
export function place(query: QueryIdentity, header?: Link): Placement {
  const tags = [logCommentTags(query.logComment), sqlCommentTags(query.text, query.tail)];
  const caller =
    header ?? parseTraceparent(tags[0]!.get('traceparent')) ?? parseTraceparent(tags[1]!.get('traceparent'));
  return { traceId: caller && !caller.unsampled ? caller.traceId : query.ownTraceId, caller, tags };
}
