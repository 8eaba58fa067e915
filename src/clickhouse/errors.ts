import { redact } from '../redact.js';
import { plainName } from './sql.js';

/** A read failed. The message names the cause and, where one is known, the fix. */
export class SourceError extends Error {
  /** The read timed out, so trying again at once would be slow. */
  silent = false;

  /** `code` is ClickHouse's, where the server itself reported the error. */
  constructor(
    message: string,
    readonly code?: number,
  ) {
    super(message);
  }
}

/** The service is idle or stopped, and a query would wake it or fail. This is no failure. */
export class Asleep extends Error {}

export const CODES = {
  notGranted: [497],
  noSuchTable: [60, 636],
  noSuchColumn: [47],
  badLogin: [192, 193, 194, 516],
  noSuchCluster: [170, 701],
  deadReplica: [198, 209, 210, 279, 297, 519],
  settingForbidden: [164, 452],
  busy: [202],
  overQuota: [201],
  /** A limit on rows, bytes, columns, partitions, speed or the statement's size, or a rule on indexes or caches. */
  overLimit: [158, 160, 161, 162, 165, 166, 167, 168, 191, 277, 307, 396, 507, 565, 584, 700, 704, 719],
};

export function hasCode(error: unknown, ...groups: number[][]): error is SourceError {
  return error instanceof SourceError && groups.some((codes) => codes.includes(error.code ?? 0));
}

/** From the text of an exception, as the server writes it in a body. */
export function serverError(exception: string): SourceError {
  const text = redact(exception);
  const code = Number(/Code: (\d+)/.exec(text)?.[1]) || undefined;
  const summary = text
    .slice(Math.max(0, text.indexOf('Code: ')))
    .replace(/\s+/g, ' ')
    .replace(/[.:] (?:In scope|While processing) .*| \(version .*/, '')
    .slice(0, 400)
    .replace(/\.? *$/, '.');
  if (CODES.badLogin.includes(code ?? 0)) {
    return new SourceError(
      `ClickHouse refused the login (code ${code}): check the source's username and password.`,
      code,
    );
  }
  return new SourceError(summary + fixFor(code, text), code);
}

function fixFor(code: number | undefined, text: string): string {
  if (CODES.noSuchCluster.includes(code ?? 0)) return ' Set `cluster` to a name in system.clusters.';
  if (CODES.overLimit.includes(code ?? 0))
    return " A setting of the source's login forbids this read. `chtail grants` prints a login without such limits.";
  if (CODES.overQuota.includes(code ?? 0)) return " Raise the quota of the source's login, or `poll_interval`.";
  if (CODES.busy.includes(code ?? 0))
    return " The rows are read when there is room. The login that `chtail grants` prints is exempt from the users' caps, and waits for a place under the server's own max_concurrent_queries.";
  const named = /(?:Exception: |^Code: \d+\. )((?:(?!Exception: ).)+?): Not enough privileges/.exec(text)?.[1];
  const user = named === undefined ? "<the source's user>" : plainName(named);
  if (/CREATE TEMPORARY TABLE|Cannot execute query in readonly/.test(text)) {
    return ` On this version, replicas that differ can be read only with allow_experimental_analyzer = 1 in the profile of user ${user}, which \`chtail grants\` sets. Or run one agent per node.`;
  }
  const grant = /the grant (.+? ON [\w.*`]+?)\.?(?:\s|$)/
    .exec(text)?.[1]
    ?.replace(/\(.*\)| for at least one column/, '');
  return grant ? ` Run: GRANT ${grant} TO ${user}` : '';
}

/** The server has answered with an error or with silence, so a single table may be the cause. */
export const mayBeOneTable = (error: unknown): error is SourceError =>
  error instanceof SourceError && (error.code !== undefined || error.silent);

/** Gives undefined in place of a `SourceError`. */
export const unlessReadFails = <Result>(reading: Promise<Result>): Promise<Result | undefined> =>
  reading.catch((error: unknown) => (error instanceof SourceError ? undefined : Promise.reject(error)));
