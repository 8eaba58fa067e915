import { allRows } from '../clickhouse/connection.js';
import { LOG_THINNERS } from '../clickhouse/login-settings.js';
import { list } from '../clickhouse/sql.js';
import type { Source } from '../source/source.js';
import { ok, type Finding } from './finding.js';

/** What each setting that thins query_log does, and the value that does not. */
const THINNING: Record<string, { effect: string; good: string }> = {
  log_queries: { effect: 'queries are not logged', good: '1' },
  log_queries_probability: { effect: 'only that share of queries is logged', good: '1' },
  log_queries_min_query_duration_ms: { effect: 'faster queries are not logged', good: '0' },
  log_queries_min_type: { effect: 'successful queries are not logged', good: 'QUERY_START' },
  log_profile_events: { effect: 'queries have no CPU or I/O figures', good: '1' },
};

const thins = (name: string, value: string) => LOG_THINNERS[name]?.(value) ?? /^(0|false)$/.test(value);

/** Settings are per user. Other users' profiles are seen only where system.settings_profile_elements is granted. */
export async function checkSettings({ server: { connection }, config }: Source): Promise<Finding[]> {
  const names = list([...Object.keys(THINNING), 'readonly', 'skip_unavailable_shards']);
  const own = (await allRows(
    connection.local(`SELECT 'this user', name, value FROM system.settings WHERE name IN ${names}`, 3),
  )) as string[][];
  const profiles = `SELECT concat('profile ', ifNull(coalesce(profile_name, user_name, role_name), '')), setting_name, ifNull(value, '')
    FROM system.settings_profile_elements WHERE setting_name IN ${names}`;
  const others = (await allRows(connection.local(profiles, 3)).catch(() => undefined)) as string[][] | undefined;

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
