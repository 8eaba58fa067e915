import { expect, test } from 'vitest';
import { partsOf, tableSql } from '../../src/clickhouse/table-key.js';
import { parseConfig } from '../../src/load-config.js';
import { severityNamed } from '../../src/signals/severity.js';
import { freeText } from '../../src/tables/text-policy.js';

const sourceWith = (more: object) =>
  parseConfig({ sources: [{ name: 'a', url: 'http://localhost', ...more }] }).sources[0];
const keyOf = (name: string) => sourceWith({ tables: [{ name, columns: 'a' }] }).tables[0].name;

test('each spelling of a table has one key, which is quoted in SQL', () => {
  expect(['session_log', 'system.session_log', '`system`."session_log"'].map(keyOf)).toEqual(
    Array(3).fill('session_log'),
  );
  expect(['pay-eu.events_2024', '`pay-eu`.`events_2024`'].map(keyOf)).toEqual(Array(2).fill('`pay-eu`.events_2024'));
  const odd = keyOf('db."a.`b`; DROP TABLE t --"');
  expect(partsOf(odd)).toEqual({ database: 'db', table: 'a.`b`; DROP TABLE t --' });
  expect(tableSql(odd)).toBe('`db`.`a.\\`b\\`; DROP TABLE t --`');
});

test.each([
  [{ name: 'system.session_log' }, /must be a list/],
  [[{ name: 'a.b.c', columns: ['a'] }], /Put backticks around/],
  [[{ name: 'system.query_log', columns: ['a'] }], /`query_log` section/],
  [[{ name: 'system.session_log_0', columns: ['a'] }], /List system.session_log, which includes/],
  [[{ name: 'a.b' }], /columns.* is required/],
  [[{ name: 'a.b', columns: ['a'], unmasked: ['b'] }], /`b`, which is not sent/],
  [[{ name: 'a.b', columns: ['a'], where: "type = 'x'" }], /takes no SQL/],
  [[{ name: 'a.b', columns: ['a'], where: { type: [] } }], /a value or a list/],
  [
    [
      { name: 'a.b', columns: ['a'] },
      { name: '`a`.b', body: 'a' },
    ],
    /listed twice/,
  ],
])('%j is refused with the fix', (tables, message) => {
  expect(() => sourceWith({ tables })).toThrow(message);
});

test('a severity is read from a level, a status or a number', () => {
  const values = ['Warning', 'LoginFailure', 'BACKUP_CANCELLED', 'Information', '21', 'LoginSuccess', '0', '25', ''];
  expect(values.map((value) => severityNamed(value)?.number)).toEqual([13, 17, 13, 9, 21, ...Array(4)]);
});

test("the words before an exception are not taken for the server's", () => {
  const text = 'hunter2 got Code: 4711, then Code: 60. DB::Exception: Unknown table. (UNKNOWN_TABLE)';
  expect(freeText(text, {}, sourceWith({}))).not.toMatch(/hunter2|4711/);
  expect(freeText(text, {}, sourceWith({}))).toMatch(/Code: 60\. DB::Exception: .*\(UNKNOWN_TABLE\)/);
  expect(freeText(text, {}, sourceWith({ query_text: 'raw' }))).toBe(text);
});
