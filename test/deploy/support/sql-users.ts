import type { UserOptions } from '../../support/clickhouse-config.js';
import { readRepo } from './shell.js';

export function statementsOf(name: string): string[] {
  return readRepo(`deploy/sql/${name}.sql`)
    .replace(/--.*/g, '')
    .split(';')
    .map((statement) => statement.replace(/\s+/g, ' ').trim())
    .filter(Boolean);
}

/** The user that these files of deploy/sql make, as a users.xml entry: the test server refuses CREATE USER. */
export function userOf(password: string, ...names: string[]): Required<UserOptions> {
  const user: Required<UserOptions> = { password, grants: [], settings: {} };
  for (const statement of names.flatMap(statementsOf)) {
    const settings = /^ALTER (?:USER|SETTINGS PROFILE) \w+ SETTINGS (.*?)(?: TO \w+)?$/.exec(statement)?.[1];
    if (settings)
      user.settings = Object.fromEntries(settings.split(', ').map((pair) => pair.replaceAll("'", '').split(/ = ?/)));
    else if (statement.startsWith('GRANT ')) user.grants.push(statement.replace(/ TO \w+$/, ''));
    else if (!/^CREATE (USER|SETTINGS PROFILE) /.test(statement))
      throw new Error(`has no users.xml form: ${statement}`);
  }
  return user;
}
