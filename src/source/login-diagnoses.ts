import { allRows, type Connection } from '../clickhouse/connection.js';
import { shorteningsOf, type LoginSettings } from '../clickhouse/login-settings.js';
import type { Node } from '../clickhouse/node.js';
import type { SourceConfig } from '../config/schema.js';
import { TABLES } from '../tables/index.js';
import type { Diagnosis } from './diagnosis.js';

/** About as many rows as one read of a backlog has. */
const TEST_ROWS = 40_000;

/**
 * The settings that apply only to a statement's outermost SELECT. A subquery on system.settings shows them as unset, and
 * `limit` and `offset` are hidden even from getSetting(), so those two are worked out from an answer of known rows.
 */
export async function readResultSettings(connection: Connection): Promise<LoginSettings> {
  const names = ['max_result_rows', 'max_result_bytes'];
  const settings = `if(number < 64, [${names.map((name) => `getSetting('${name}')`).join(', ')}], [])`;
  const rows = await allRows(connection.local(`SELECT number, ${settings} FROM numbers(${TEST_ROWS})`, 2));
  const [first = TEST_ROWS, values = []] = (rows[0] ?? []) as [unknown?, unknown[]?];
  const found = new Map(names.map((name, i) => [name, String(values[i] ?? 0)]));
  const isCutByAnother = [...found.values()].some((value) => value !== '0');
  if (Number(first) > 0) found.set('offset', String(first));
  else if (rows.length < TEST_ROWS && !isCutByAnother) found.set('limit', String(rows.length));
  return found;
}

/** The settings of chtail's login that can leave rows out of an answer without an error. */
export function diagnoseLogin(
  node: Node,
  resultSettings: LoginSettings,
  { timeout, tables }: SourceConfig,
): Diagnosis[] {
  const logs = [...TABLES.filter(({ joins }) => !joins), ...tables].flatMap(({ name }) => node.tables.get(name) ?? []);
  // An engine that does not count its rows may have any number of them.
  const rows = logs.reduce((sum, table) => sum + (table.revision === undefined ? Infinity : table.rows), 0);
  const fix =
    "Take that setting out of this login's profiles, or give chtail a login of its own, for which `chtail grants` prints the SQL.";
  return shorteningsOf(new Map([...node.settings, ...resultSettings]), rows, timeout).map(
    ({ cause, outOfReach }): Diagnosis => {
      const has = `user ${node.user} has ${cause}`;
      return outOfReach
        ? { level: 'warn', text: `${has}, which would cut answers short without an error if it were ever reached`, fix }
        : {
            level: 'fail',
            text: `${has}, so the server may leave rows out of its answers without an error`,
            fix: `${fix}\nThe rows that were left out are delivered then.`,
            shortensAnswers: true,
          };
    },
  );
}
