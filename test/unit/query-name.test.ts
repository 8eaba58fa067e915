import { expect, test } from 'vitest';
import { nameOf } from '../../src/tables/query-name.js';
import { fullName, parseTable, stableName } from '../../src/tables/table-name.js';

const UUID = 'ab3d9c09-717a-4ff9-b2e4-95f1de171c7c';
const TEMPORARY = `_temporary_and_external_tables._tmp_${UUID}`;
const INNER = `shop.\`.inner_id.${UUID}\``;

test.each([
  ['shop.orders', 'shop.orders'],
  ['`pay-eu`.`a.b, \\`c`', 'pay-eu.a.b, `c'],
  [INNER, 'shop.(inner)'],
  [`pay-eu..inner_id.${UUID}`, 'pay-eu.(inner)'],
  [`shop.\`.tmp.inner_id.${UUID}\``, 'shop.(inner)'],
  ['shop.`.inner.daily`', 'shop..inner.daily'],
  ['shop._tmp_replace_819e96ab2766d761_0aa6', 'shop.(temporary)'],
  [`_temporary_and_external_tables._tmp_${UUID}`, '_temporary_and_external_tables.(temporary)'],
  [`shop.staging_${UUID.replaceAll('-', '_')}`, 'shop.staging_(id)'],
  [`shop.orders__dbt_tmp_${UUID.replaceAll('-', '')}`, 'shop.orders__dbt_tmp_(id)'],
  [`ci_${UUID.replaceAll('-', '').toUpperCase()}.orders`, 'ci_(id).orders'],
])('the table %s', (logged, name) => expect(fullName(stableName(parseTable(logged)))).toBe(name));

const CASES: [kind: string, tables: string, text: string, summary: string | undefined, table?: string][] = [
  ['Select', 'a.b, c.d', 'SELECT 1', 'SELECT a.b c.d'],
  ['Select', 'a.`b, c.d`', 'SELECT 1', 'SELECT a.b, c.d', 'a.b, c.d'],
  ['Select', 'a.b, system.one', 'SELECT 1', 'SELECT a.b', 'a.b'],
  ['Insert', 'a.b, c.d', 'INSERT INTO c.d SELECT * FROM a.b', 'INSERT c.d a.b', 'c.d'],
  ['Insert', 'a.b, c.d', 'INSERT INTO a.b SELECT * FROM c.d', 'INSERT a.b c.d', 'a.b'],
  ['Insert', `${INNER}, shop.a, shop.z`, '/* c */ insert into table "z"(n) values', 'INSERT shop.z shop.a', 'shop.z'],
  ['Insert', '_table_function.s3, shop.a', "INSERT INTO FUNCTION s3('x') SELECT * FROM a", 'INSERT s3() shop.a'],
  ['Insert', '', "insert into table function file('x') values", 'INSERT file()'],
  ['Insert', `${TEMPORARY}, shop.a`, 'INSERT INTO scratch SELECT * FROM a', 'INSERT (temporary) shop.a'],
  ['Insert', `${INNER}, shop.a`, `INSERT INTO ${INNER} SELECT * FROM a`, 'INSERT (inner) shop.a'],
  ['Drop', 'shop.a', '-- why\ntruncate a', 'TRUNCATE shop.a', 'shop.a'],
  ['Drop', 'shop.a', 'DETACH TABLE a', 'DETACH shop.a', 'shop.a'],
  ['Drop', 'shop.a', 'DROP TABLE IF EXISTS a', 'DROP shop.a', 'shop.a'],
  ['KillQuery', '', 'KILL QUERY WHERE 1', 'KILL QUERY'],
  ['Grant', '', 'REVOKE SELECT ON a FROM ann', 'REVOKE'],
  ['Select', '', "SELECT 'FROM x', extract(DAY FROM d) FROM a ARRAY JOIN list", 'SELECT shop.a', 'shop.a'],
  ['Select', '', 'WITH w AS (SELECT 1 FROM `b-c`.d) SELECT 1 FROM w, e AS f JOIN numbers(3)', 'SELECT b-c.d shop.e'],
  ['Describe', '', "DESCRIBE file('x')", 'DESCRIBE'],
  ['System', '', 'SYSTEM STOP MERGES a.b', 'SYSTEM a.b', 'a.b'],
  ['', '', '', undefined],
];

test('a query is named by its statement and its tables, and a remembered name is not given to another', () => {
  for (const [kind, tables, text, summary, table] of [...CASES, ...CASES])
    expect(nameOf({ kind, tables, text, database: 'shop' }, 'sql'), text).toMatchObject({ summary, table });
});

test("a view's refresh is named after the view", () => {
  const refresh = { kind: 'Insert', database: '', text: `INSERT INTO ${INNER} (n) SELECT n FROM shop.orders` };
  expect(
    nameOf({ ...refresh, tables: `${INNER}, shop.orders, shop.totals`, logComment: 'refresh of shop.totals' }, 'sql'),
  ).toMatchObject({
    summary: 'INSERT shop.totals shop.orders',
    table: 'shop.totals',
  });
});
