import { createHash, randomBytes } from 'node:crypto';
import { list, literal } from './sql.js';

// How chtail knows its own queries. A fixed marker would hide any query that copied it, so the marker is a digest
// of the statement that follows it, and counts only under chtail's own user. The server may cut or mask the text that
// it logs, which breaks the digest, so each request also has a Referer header, which the server logs unchanged.

const SIGNATURE_START = '/* chtail ';
// Where the digest, the length of the signed text and that text begin, counting from 1 as ClickHouse does.
const DIGEST_AT = SIGNATURE_START.length + 1;
const LENGTH_AT = DIGEST_AT + 17;
const TEXT_AT = LENGTH_AT + 6 + ' */ '.length;

/** The column in which every answer names its node. It also marks the remote legs of a cluster read. */
export const NODE_COLUMN = 'chtail_node';

const REFERER = 'urn:chtail:agent';

/** Sent with every request to a ClickHouse server. */
export const OWN_HEADERS = { referer: REFERER };

function digest(text: string): string {
  return createHash('md5').update(text).digest('hex').slice(0, 16);
}

/** Left out of the digest, because a client library or a gateway may add it. */
const FORMAT_CLAUSE = String.raw`\s*(FORMAT \w+)?[\s;]*$`;

/** No two signed texts are the same, so that a proxy which caches answers by their text has none to give. */
export function sign(statement: string): string {
  const text = `/* ${randomBytes(6).toString('hex')} */ ${statement.trim()}`;
  const signed = text.replace(new RegExp(FORMAT_CLAUSE), '');
  return `${SIGNATURE_START}${digest(signed)} ${String(Buffer.byteLength(signed)).padStart(6, '0')} */ ${text}`;
}

/** Marks the log lines of a query that has no row in query_log to go by. */
export function ownQueryId(): string {
  const nonce = randomBytes(8).toString('hex');
  return `chtail-${nonce}-${digest(nonce)}`;
}

export function isOwnQueryId(queryId: string): boolean {
  const match = /^chtail-(\w{16})-(\w{16})$/.exec(queryId);
  return match !== null && digest(match[1]!) === match[2];
}

/** The cheap half of the test, which leaves the `query` column unread. */
export function byUsers(users: readonly string[]): string {
  return `initial_user IN ${list(users)}`;
}

/** Much cheaper than the signature, but anyone can copy it: it may put a row off, and never leave one out. */
export const HAS_OWN_ID = "startsWith(initial_query_id, 'chtail-')";

const SIGNED_LENGTH = `toUInt32OrZero(substring(query, ${LENGTH_AT}, 6))`;

/** True of a statement made by `sign`, and of a remote leg, whose text the server rewrites. */
const isSigned = (databases: string): string => `if(is_initial_query,
  substring(query, 1, ${LENGTH_AT - 2}) = concat('${SIGNATURE_START}', lower(hex(substring(MD5(substring(query, ${TEXT_AT}, ${SIGNED_LENGTH})), 1, 8))))
    AND match(substring(query, ${TEXT_AT} + ${SIGNED_LENGTH}), ${literal(`^${FORMAT_CLAUSE}`)}),
  position(query, '${NODE_COLUMN}') > 0 AND position(query, 'view(') > 0 AND hasAll(['system', '_table_function'], ${databases}))`;

/** The costly half of the test. `databases` is for a table that lacks query_log's column of that name. */
const isMarked = (databases: string): string => `(http_referer = '${REFERER}' OR ${isSigned(databases)})`;

/** `isMarked` for query_log. */
export const IS_SIGNED = isMarked('databases');

/** Both halves of the test. */
export const isOwn = (users: readonly string[], databases = 'databases'): string =>
  `(${byUsers(users)} AND ${isMarked(databases)})`;
