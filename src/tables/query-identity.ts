import { flag, number, text, type RowOf } from '../clickhouse/columns.js';
import { cut, literal } from '../clickhouse/sql.js';
import { logCommentTags, parseTraceparent, sqlCommentTags, type Tags } from '../signals/caller.js';
import { syntaxOf, type Syntax } from '../signals/dialects.js';
import type { Link } from '../signals/records.js';
import { databaseFilterSql } from './database-filter.js';
import type { HasColumn, Settings } from './table.js';

// Who a query is and which trace it belongs to. Its own span, its shards, its parts and its log lines all go by this.

const UUID = '^[[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$';
const NIL_UUID = '00000000-0000-0000-0000-000000000000';
const SYNTAX_ERROR = 62;
const EXCEPTION_BEFORE_START = 3;
const COMMENT_BYTES = 2048;
/** Enough for as many characters as are sent of a tag. */
const TAG_BYTES = 1024;

const INITIAL_ID = "if(initial_query_id = '', query_id, initial_query_id)";
const START = `toUnixTimestamp64Micro(query_start_time_microseconds)`;
const INITIAL_START = 'toUnixTimestamp64Micro(initial_query_start_time_microseconds)';

/** A query id is unique only among running queries, so the start time is part of the span id. */
const spanIdSql = (id: string, start: string) => `substring(lower(hex(sipHash128(${id}, ${start}))), 1, 16)`;

/** A number by which to ask for a query id again, whatever bytes the id holds. */
export const idHashSql = (id: string): string => `bitShiftRight(cityHash64(${id}), 12)`;

/** The id itself where it is a UUID, so that it can be pasted into a trace search; else a hash of it. */
export const traceIdSql = (id: string): string =>
  `lower(if(match(${id}, '${UUID}') AND ${id} != '${NIL_UUID}', replaceAll(${id}, '-', ''), hex(sipHash128(${id}))))`;

export const dialectSql = (has: HasColumn): string => (has('Settings') ? "toString(Settings['dialect'])" : "''");

export const identityColumns = (has: HasColumn, { config }: Settings) => ({
  idHash: number(idHashSql('query_id')),
  initialId: text(cut(INITIAL_ID, 1024)),
  /** The trace that the query has when no caller gives one. */
  ownTraceId: text(traceIdSql(INITIAL_ID)),
  spanId: text(spanIdSql('query_id', `if(${START} = 0, toUnixTimestamp64Micro(event_time_microseconds), ${START})`)),
  // Empty and 0 unless the row is a shard's.
  initialSpanId: text(
    `if(is_initial_query OR initial_query_id = '', '', ${spanIdSql('initial_query_id', INITIAL_START)})`,
  ),
  initialIdHash: number(`if(is_initial_query, 0, ${idHashSql('initial_query_id')})`),
  initialSecond: number('if(is_initial_query, 0, toUnixTimestamp(initial_query_start_time))'),
  internal: flag(has('is_internal') ? 'is_internal' : '0'),
  /** For an internal query, when the statement that caused it started. 0 if no statement did. */
  causeStartUs: number(
    has('is_internal')
      ? `if(is_internal AND is_initial_query AND ${INITIAL_START} != ${START}, ${INITIAL_START}, 0)`
      : '0',
  ),
  startUs: number(START),
  durationMs: number('query_duration_ms'),
  type: number('toInt8(type)'),
  code: number('exception_code'),
  user: text("if(initial_user = '', user, initial_user)"),
  kind: text('query_kind'),
  dialect: text(dialectSql(has)),
  database: text('current_database'),
  tables: text(cut("arrayStringConcat(tables, ', ')", 4096)),
  databaseFilter: number(databaseFilterSql(config.query_log.exclude_databases)),
  text: text(cut('query', config.max_text_bytes)),
  tail: text(`if(length(query) > ${config.max_text_bytes}, substring(query, -${COMMENT_BYTES}), '')`),
  logComment: text(has('log_comment') ? logCommentSql(config.query_log.comment_keys) : "''"),
});

/** A larger comment is reduced on the server to the keys that are wanted, because cutting it would break its JSON. */
function logCommentSql(keys: readonly string[]): string {
  const members = [...new Set(['traceparent', ...keys])].map((key) => {
    const raw = `JSONExtractRaw(log_comment, ${literal(key)})`;
    const string = `toJSONString(substring(JSONExtractString(log_comment, ${literal(key)}), 1, ${TAG_BYTES}))`;
    return `${literal(`${JSON.stringify(key)}:`)}, multiIf(startsWith(${raw}, '"'), ${string}, match(${raw}, '^[-0-9tf]'), ${raw}, 'null')`;
  });
  return `if(length(log_comment) <= ${2 * COMMENT_BYTES}, log_comment, concat('{', ${members.join(", ',', ")}, '}'))`;
}

export type QueryIdentity = RowOf<ReturnType<typeof identityColumns>>;

export const isShard = (query: QueryIdentity): boolean =>
  query.initialSpanId !== '' && query.initialSpanId !== query.spanId;

/** What one host runs for an ON CLUSTER statement, or for a statement in a Replicated database. */
export const isPerHostDdl = (query: QueryIdentity): boolean => isShard(query) && query.text.startsWith('/* ddl_entry=');

/** A query that never parsed has no kind, whichever error stopped it. */
export const syntaxOfQuery = ({ type, code, kind, dialect }: QueryIdentity): Syntax =>
  syntaxOf(dialect, code !== SYNTAX_ERROR && !(type === EXCEPTION_BEFORE_START && (kind === '' || kind === 'None')));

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
