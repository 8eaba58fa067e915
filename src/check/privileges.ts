import { allRows, type Connection } from '../clickhouse/connection.js';
import { plainName } from '../clickhouse/sql.js';
import { partsOf } from '../clickhouse/table-key.js';

// A statement that is denied counts as one of the server's errors, so what a login may do is read and not tried.

const READING_PRIVILEGE = /^(SELECT|SHOW|REMOTE|READ|dictGet|CREATE TEMPORARY TABLE|USAGE)\b/;

/** A line of SHOW GRANTS. A role has no `on`, and may hold anything. */
interface Grant {
  revokes: boolean;
  privileges: string[];
  on: string | undefined;
  withGrantOption: boolean;
}

export async function grantsOfLogin(connection: Connection): Promise<Grant[]> {
  return (await allRows(connection.local('SHOW GRANTS', 1))).map(([row]) => {
    const line = String(row);
    const [, privileges = '', on] = /^\w+ (.*?) ON (\S+)/.exec(line.replace(/\(.*?\)/g, '')) ?? [];
    const withGrantOption = line.endsWith('WITH GRANT OPTION');
    return { revokes: line.startsWith('REVOKE'), privileges: privileges.split(', '), on, withGrantOption };
  });
}

export const onlyRead = (grants: Grant[]): boolean =>
  grants.every(
    ({ revokes, privileges, withGrantOption }) =>
      revokes || (!withGrantOption && privileges.every((each) => READING_PRIVILEGE.test(each))),
  );

function names({ on, privileges }: Grant, wanted: string[], key: string): boolean {
  const { database, table } = partsOf(key);
  const scopes = ['*.*', `${plainName(database)}.*`, `${plainName(database)}.${plainName(table)}`];
  return scopes.includes(on ?? '') && privileges.some((each) => each === 'ALL' || wanted.includes(each));
}

/** Whether system.tables is certain to list the table if it exists. */
export function wouldSee(grants: Grant[], key: string): boolean {
  const relevant = grants.filter((grant) => names(grant, ['SELECT', 'SHOW', 'SHOW TABLES'], key));
  return relevant.length > 0 && !relevant.some(({ revokes }) => revokes);
}

/** False where the login is certain to have no SELECT grant on the table. */
export const mightSelect = (grants: Grant[], key: string): boolean =>
  grants.some((grant) => grant.on === undefined || names(grant, ['SELECT'], key));
