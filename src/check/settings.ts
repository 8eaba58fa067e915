import { allRows } from '../clickhouse/connection.js';
import { list } from '../clickhouse/sql.js';
import type { Source } from '../source/source.js';
import { ok, type Finding } from './finding.js';

/** Settings that keep rows, or figures, out of query_log: when a value does, and the value that does not. */
const THINNING: Record<string, { thins: (value: string) => boolean; effect: string; good: string }> = {
  log_queries: { thins: (value) => /^(0|false)$/.test(value), effect: 'queries are not logged', good: '1' },
  log_queries_probability: {
    thins: (value) => Number(value) < 1,
    effect: 'only that share of queries is logged',
    good: '1',
  },
  log_queries_min_query_duration_ms: {
    thins: (value) => Number(value) > 0,
    effect: 'faster queries are not logged',
    good: '0',
  },
  log_queries_min_type: {
    thins: (value) => value.startsWith('EXCEPTION'),
    effect: 'successful queries are not logged',
    good: 'QUERY_START',
  },
  log_profile_events: {
    thins: (value) => /^(0|false)$/.test(value),
    effect: 'queries have no CPU or I/O figures',
    good: '1',
  },
};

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
    if (!rule || value === '' || !rule.thins(value)) return [];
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
      fix: `ALTER USER ${config.username} SETTINGS readonly = 1, skip_unavailable_shards = 1;`,
    });
  }
  return findings;
}
