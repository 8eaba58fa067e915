import { ClickHouseError } from '@clickhouse/client';
import { identifier } from '../../clickhouse/sql.js';
import { proxyDoubt, showUrl } from '../../net/explain.js';
import { redact } from '../../redact.js';
import type { Outcome } from '../destination.js';
import { classifyNetworkError } from '../network-failure.js';
import type { ClickHouseConfig } from './config.js';

/** An HTTP answer that ClickHouse did not write. Its body is not kept: a proxy's page may repeat the credentials. */
export class ForeignAnswer extends Error {
  constructor(readonly status: number) {
    super(`status ${status}`);
  }
}

/** A table that has one of the exporter's names but not its columns. */
export class ForeignTable extends Error {}

const MAX_MESSAGE_LENGTH = 400;

const BAD_CREDENTIALS =
  /^(AUTHENTICATION_FAILED|REQUIRED_PASSWORD|WRONG_PASSWORD|UNKNOWN_USER|IP_ADDRESS_NOT_ALLOWED)$/;
const FIXED_SETTINGS = /^(READONLY|SETTING_CONSTRAINT_VIOLATION|QUERY_IS_PROHIBITED)$/;
const GONE = /^(UNKNOWN_TABLE|UNKNOWN_DATABASE|TABLE_IS_DROPPED)$/;
// The values sent are always well formed, so one that does not parse means a column of an unexpected type.
const WRONG_COLUMNS =
  /^(CANNOT_(PARSE|READ_ARRAY|READ_MAP|CONVERT)\w*|INCORRECT_DATA|TYPE_MISMATCH|ILLEGAL_(COLUMN|TYPE_OF_ARGUMENT)|NO_SUCH_COLUMN_IN_TABLE|UNKNOWN_IDENTIFIER|UNKNOWN_ELEMENT_OF_ENUM|TOO_LARGE_STRING_SIZE|NOT_IMPLEMENTED)$/;
/** These tell of the server's state, or of what it depends on, whichever records are sent. */
const SERVER_STATE =
  /^(TOO_MANY_(PARTS|SIMULTANEOUS_QUERIES)|SERVER_OVERLOADED|QUOTA_EXCEEDED|TABLE_IS_(READ_ONLY|PERMANENTLY_READ_ONLY|BEING_RESTARTED)|NOT_INITIALIZED|NOT_ENOUGH_SPACE|QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING|QUERY_WAS_CANCELLED\w*|ABORTED|DEADLOCK_AVOIDED|UNKNOWN_STATUS_OF_INSERT|TOO_FEW_LIVE_REPLICAS|UNSATISFIED_QUORUM\w*|ALL_CONNECTION_TRIES_FAILED|CANNOT_(SCHEDULE_TASK|ALLOCATE_MEMORY|OPEN_FILE|WRITE_TO_\w+|READ_ALL_DATA)|\w*(KEEPER|TIMEOUT|NETWORK|SOCKET|DNS|S3|AZURE)\w*)$/;

function typeOf(error: unknown): string {
  return error instanceof ClickHouseError ? (error.type ?? '') : '';
}

export function isDenied(error: unknown): boolean {
  return typeOf(error) === 'ACCESS_DENIED' || typeOf(error) === 'QUERY_IS_PROHIBITED';
}

export function isSyntaxError(error: unknown): boolean {
  return typeOf(error) === 'SYNTAX_ERROR';
}

/** The table may have been dropped or altered since its columns were read. */
export function isSchemaChange(error: unknown): boolean {
  return GONE.test(typeOf(error)) || WRONG_COLUMNS.test(typeOf(error));
}

function classifyServerError(error: ClickHouseError, { database, username }: ClickHouseConfig): Outcome {
  const type = typeOf(error);
  const message = `ClickHouse answered ${type}: ${redact(error.message).trim().split('\n')[0]!.slice(0, MAX_MESSAGE_LENGTH)}`;
  const hold = (fix: string): Outcome => ({ kind: 'hold', message: `${message} ${fix}` });

  if (BAD_CREDENTIALS.test(type)) return hold("Check the destination's username and password.");
  if (type === 'ACCESS_DENIED') {
    const grant = message.includes('TABLE ENGINE')
      ? 'TABLE ENGINE ON MergeTree'
      : `SELECT, INSERT, CREATE DATABASE, CREATE TABLE, CREATE VIEW ON ${identifier(database)}.*`;
    return hold(`Run: GRANT ${grant} TO ${identifier(username)}`);
  }
  if (FIXED_SETTINGS.test(type)) return hold('Use a user that may write and may set async_insert = 0.');
  if (WRONG_COLUMNS.test(type)) return hold("Give the table the exporter's columns, or choose another database.");
  if (type === 'VIOLATED_CONSTRAINT') return { kind: 'refused', message };
  if (type === 'TOO_MANY_PARTS' && /too many partitions/i.test(message)) return { kind: 'too_large', message };
  if (type === 'MEMORY_LIMIT_EXCEEDED')
    return { kind: 'retry', message, suspect: /for query|query memory/i.test(message) ? 'size' : undefined };
  // Any other error may be one record's doing, as when a materialized view throws on it, but is not known to be.
  return { kind: 'retry', message, suspect: SERVER_STATE.test(type) || GONE.test(type) ? undefined : 'content' };
}

function classifyStatus(status: number, url: string): Outcome {
  const message = `${showUrl(url)} answered with status ${status}, and not as ClickHouse does.`;
  if (status === 413) return { kind: 'too_large', message };
  if (status === 408 || status === 429) return { kind: 'retry', message, notStored: true };
  if (status >= 500) return { kind: 'retry', message, suspect: status === 500 ? 'content' : undefined };
  return {
    kind: 'hold',
    message: `${message} Check that the url is its HTTP port (8123 or 8443), and any proxy.${proxyDoubt(url, status)}`,
  };
}

export function classify(error: unknown, config: ClickHouseConfig): Outcome {
  if (error instanceof ClickHouseError) return classifyServerError(error, config);
  if (error instanceof ForeignAnswer) return classifyStatus(error.status, config.url);
  if (error instanceof ForeignTable) return { kind: 'hold', message: error.message };
  return classifyNetworkError(config.url, error);
}
