import { shorteningsOf } from '../clickhouse/login-settings.js';
import type { Node } from '../clickhouse/node.js';
import type { SourceConfig } from '../config/schema.js';
import { TABLES } from '../tables/index.js';
import type { Diagnosis } from './diagnosis.js';

/** The settings of chtail's login that can leave rows out of an answer without an error. */
export function diagnoseLogin(node: Node, { timeout }: SourceConfig): Diagnosis[] {
  const logs = TABLES.flatMap(({ name }) => node.tables.get(name) ?? []);
  // An engine that does not count its rows may have any number of them.
  const rows = logs.reduce((sum, table) => sum + (table.revision === undefined ? Infinity : table.rows), 0);
  const fix =
    "Give chtail a login of its own, for which `chtail grants` prints the SQL, or take that setting out of this login's profile.";
  return shorteningsOf(node.settings, rows, timeout).map(({ cause, outOfReach }): Diagnosis => {
    const has = `user ${node.user} has ${cause}`;
    return outOfReach
      ? { level: 'warn', text: `${has}, which would cut answers short without an error if it were ever reached`, fix }
      : {
          level: 'fail',
          text: `${has}, so the server may leave rows out of its answers without an error`,
          fix: `${fix}\nThe rows that were left out are delivered then.`,
          shortensAnswers: true,
        };
  });
}
