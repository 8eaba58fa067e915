import { allRows, type Connection } from '../clickhouse/connection.js';
import { unlessReadFails } from '../clickhouse/errors.js';
import { LOG_THINNERS } from '../clickhouse/login-settings.js';
import { list } from '../clickhouse/sql.js';
import type { Source } from '../source/source.js';
import { ok, type Finding } from './finding.js';
import { grantsOfLogin, mightSelect } from './privileges.js';

/** What each setting that thins query_log does, and the value that does not. */
const THINNING: Record<string, { effect: string; good: string }> = {
  log_queries: { effect: 'queries are not logged', good: '1' },
  log_queries_probability: { effect: 'only that share of queries is logged', good: '1' },
  log_queries_min_query_duration_ms: { effect: 'faster queries are not logged', good: '0' },
  log_queries_min_type: { effect: 'successful queries are not logged', good: 'QUERY_START' },
  log_profile_events: { effect: 'queries have no CPU or I/O figures', good: '1' },
};

const thins = (name: string, value: string) => LOG_THINNERS[name]?.(value) ?? /^(0|false)$/.test(value);

const PROFILES = 'settings_profile_elements';

/** Undefined where the table is not granted. */
async function settingsOfProfiles(connection: Connection, names: string): Promise<string[][] | undefined> {
  if (!mightSelect(await grantsOfLogin(connection), PROFILES)) return undefined;
  // This settles it for a login that has a role, because only the columns that are granted are listed.
  const columns = `SELECT name, 0 FROM system.columns WHERE database = 'system' AND table = '${PROFILES}'`;
  if ((await allRows(connection.local(columns, 2))).length === 0) return undefined;
  const sql = `SELECT concat('profile ', ifNull(coalesce(profile_name, user_name, role_name), '')), setting_name, ifNull(value, '')
    FROM system.${PROFILES} WHERE setting_name IN ${names}`;
  return (await allRows(connection.local(sql, 3))) as string[][];
}

/** Settings are per user, so it also looks at the profiles of other users where it may. */
export async function checkSettings({ server: { connection }, config }: Source): Promise<Finding[]> {
  const names = list([...Object.keys(THINNING), 'readonly', 'skip_unavailable_shards']);
  const own = (await allRows(
    connection.local(`SELECT 'this user', name, value FROM system.settings WHERE name IN ${names}`, 3),
  )) as string[][];
  const others = await unlessReadFails(settingsOfProfiles(connection, names));

  const findings = [...own, ...(others ?? [])].flatMap(([whose, name = '', value = '']): Finding[] => {
    const rule = THINNING[name];
    if (!rule || value === '' || !thins(name, value)) return [];
    return [
      {
        level: 'warn',
        text: `${name} = ${value} for ${whose}: ${rule.effect}`,
        fix: `In the profiles of the users whose queries you want, set <${name}>${rule.good}</${name}>`,
      },
    ];
  });
  if (findings.length === 0)
    findings.push(ok(`no setting thins query_log (seen: ${others ? 'all profiles' : "this user's profile only"})`));

  const valueOf = (name: string) => own.find((row) => row[1] === name)?.[2];
  if (config.cluster !== undefined && valueOf('readonly') === '1' && valueOf('skip_unavailable_shards') === '0') {
    findings.push({
      level: 'warn',
      text: 'one dead replica will hold up all the others',
      fix:
        config.url === undefined
          ? 'The role of a Cloud API key cannot have that setting. To avoid this, set `url` and use the login that `chtail grants` prints.'
          : "Add skip_unavailable_shards = 1 to this login's profile, or use the login that `chtail grants` prints.",
    });
  }
  return findings;
}
