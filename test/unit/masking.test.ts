import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { logCommentTags, parseTraceparent, sqlCommentTags } from '../../src/signals/caller.js';
import { maskException, maskLogLine } from '../../src/signals/mask-message.js';
import { maskSql } from '../../src/signals/mask-sql.js';
import { replaceTokens, replaceUsualLiterals } from '../../src/signals/sql-tokens.js';
import { filterOf, withoutConstants } from '../../src/tables/predicate-graph.js';

describe('SQL', () => {
  test.each([
    [
      "SELECT a1, `b 2`, \"c'3\" FROM db2.t_3 WHERE x = 'it''s' AND y = 'a\\'b'",
      'SELECT a1, `b 2`, "c\'3" FROM db2.t_3 WHERE x = ? AND y = ?',
    ],
    ['SELECT 1.5e-7, 0xFF, 0b11, 1_000, -3, true', 'SELECT ?, ?, ?, ?, -?, ?'],
    ["SELECT x'DEAD', $$a'b$$, $t$ $$ $t$, ‘curly’", 'SELECT ?, ?, ?, ?'],
    ['SELECT/* a /* nested */ b */1 -- c\n# d\n// e', 'SELECT ?'],
    ['SELECT −5551234, n=\u00a012345', 'SELECT −?, n=\u00a0?'],
    ['SELECT {id:UInt64}, größe2 FROM t', 'SELECT {id:UInt64}, größe2 FROM t'],
    ["SELECT 'cut in the mid", 'SELECT ?'],
    ['INSERT INTO t FORMAT CSV\nann,secret', 'INSERT INTO t FORMAT CSV ?'],
    ['INSERT INTO t FORMAT JSONEachRow\n', 'INSERT INTO t FORMAT JSONEachRow'],
    ["INSERT INTO t (format, values) VALUES (1, 'a')", 'INSERT INTO t (format, values) VALUES (?, ?)'],
    [
      'INSERT INTO t SELECT format f, a FROM u ORDER BY format DESC LIMIT 1',
      'INSERT INTO t SELECT format f, a FROM u ORDER BY format DESC LIMIT ?',
    ],
    [
      "SELECT countIf(a = 'x') AS `countIf(equals(a, 'x'))`, 7 AS `7`, `2024_sales`",
      'SELECT countIf(a = ?) AS `countIf(equals(a, ?))`, ? AS `?`, `2024_sales`',
    ],
    ["SELECT a IN (1, -2, 'c', NULL, 5, 6), [1, 2, 3, 4]", 'SELECT a IN (?..), [?, ?, ?, ?]'],
    ['SELECT (a, b) IN ((1, 2), (3, 4), (5, 6), (7, 8), (9, 0))', 'SELECT (a, b) IN ((?, ?)..)'],
    [
      "SELECT concat(a, ', ', b, ' and ', c) FROM t WHERE d LIKE'%e%'",
      'SELECT concat(a, ?, b, ?, c) FROM t WHERE d LIKE?',
    ],
    ["SELECT a FROM t WHERE ssn = 000-00-0000 smith' AND note = 'ann@example.com'", 'SELECT a FROM t WHERE ssn = ?'],
  ])('%s', (sql, masked) => expect(maskSql(sql)).toBe(masked));

  test.each([
    ["SELEC name FROM users WHERE pin = 1234 AND a = 'b'", 'SELEC name FROM users WHERE pin = ? AND a = ?'],
    ["SELECT * FROM t WHERE name = 'O'Brien the secret'", 'SELECT * FROM t WHERE name = ?'],
    ["SELECT * FROM t WHERE a = 'open AND b = 'secret'", 'SELECT * FROM t WHERE a = ?'],
    ['SELECT * FROM t WHERE mail = ann@example.com AND a = "secret"', 'SELECT * FROM t WHERE mail = ? AND a = ?'],
    ['INSERT INTO t FORMAT CSV\n;ann;secret', 'INSERT INTO t FORMAT CSV ?'],
    ['INSERT INTO t FORMAT MsgPack ann secret', 'INSERT INTO t FORMAT MsgPack ?'],
    ['INSRT INTO t VALUES (secret)', 'INSRT INTO t VALUES ?'],
    ['INSRT INTO t FORMAT TSV\nsecret', 'INSRT INTO t FORMAT TSV ?'],
    ['INSERT INTO t\nann,secret', 'INSERT INTO t ?'],
    ['SELECT a FORM t WHERE b = 1', 'SELECT a FORM t WHERE b = ?'],
    ['ann,secret', '?'],
  ])('that did not parse: %s', (sql, masked) => expect(maskSql(sql, 'unparsed')).toBe(masked));

  test('no string survives, whatever it holds and wherever the text is cut', () => {
    const awkward = fc.string({
      unit: fc.constantFrom("'", '\\', '"', '`', '$', '/*', '*/', '--', '\n', ' ', 'a', '1', 'é'),
    });
    fc.assert(
      fc.property(
        awkward,
        awkward,
        fc.nat(120),
        fc.constantFrom('sql', 'unparsed', 'dialect', 'unknown'),
        (before, after, length, syntax) => {
          const literal = `'${`${before} zqz ${after}`.replace(/['\\]/g, '\\$&')}'`;
          const sql = `SELECT a FROM t WHERE b = ${literal} AND c IN (${literal})`;
          expect(maskSql(sql.slice(0, length), syntax)).not.toContain('zq');
          const exception = `Code: 6. DB::Exception: Cannot parse ${before} zqz ${after}: In scope ${sql}. (CANNOT_PARSE_TEXT)`;
          expect(maskException(exception, { query: sql, syntax })).not.toContain('zq');
        },
      ),
      { seed: 1, numRuns: 1000 },
    );
  });
});

describe('messages', () => {
  test('an exception keeps its name, identifiers and measures', () => {
    const query = "SELECT foo FROM shop.orders WHERE mail = 'ann@example.com' AND id = 77";
    const text = `Code: 47. DB::Exception: Unknown expression identifier \`foo\` in scope ${query}. (UNKNOWN_IDENTIFIER) (version 26.7.2.1)`;
    expect(maskException(text, { query })).toBe(
      'Code: 47. DB::Exception: Unknown expression identifier `foo` in scope SELECT foo FROM shop.orders WHERE mail = ? AND id = ?. (UNKNOWN_IDENTIFIER) (version 26.7.2.1)',
    );
    const memory =
      'Code: 241. DB::Exception: Query memory limit exceeded: would use 1.59 MiB, maximum: 976.56 KiB. (MEMORY_LIMIT_EXCEEDED)';
    expect(maskException(memory)).toBe(memory);
    const older = "Code: 47. DB::Exception: Missing columns: 'foo' 'bar'. (UNKNOWN_IDENTIFIER)";
    expect(maskException(older, { query: 'SELECT foo, bar' })).toBe(older);
  });

  test('a word that nothing vouches for goes, even when the query is unknown', () => {
    expect(maskException('Code: 400. DB::Exception: Cannot stat file /data/payroll.csv. (CANNOT_STAT)')).toBe(
      'Code: 400. DB::Exception: Cannot stat file /data/?. (CANNOT_STAT)',
    );
    expect(
      maskException("Code: 395. DB::Exception: wrong password: while executing 'FUNCTION throwIf(1, 'x') -> y : 3'."),
    ).toBe('Code: 395. DB::Exception: ?: while executing function throwIf.');
  });

  // The tests on real servers cannot provoke these without a name server, a second Keeper or a full disk.
  test.each([
    'Code: 198. DB::NetException: Not found address of host: ch-7.internal. (DNS_ERROR)',
    'Code: 198. DB::NetException: No address for host: ch-7.internal. (DNS_ERROR)',
    'Code: 210. DB::NetException: Connection refused (ch-7.internal:9000, local address: 10.0.0.4:51234). (NETWORK_ERROR)',
    'Code: 209. DB::NetException: Timeout exceeded while reading from socket (peer: [::1]:9000, local: [::1]:4242, 300000 ms). (SOCKET_TIMEOUT)',
    'Code: 234. DB::Exception: Nobody has part 202601_7_7_0. (NO_REPLICA_HAS_PART)',
    'Code: 242. DB::Exception: Table is in readonly mode (replica path: /clickhouse/tables/01/orders/replicas/r1). (TABLE_IS_READ_ONLY)',
    'Code: 243. DB::Exception: Cannot reserve 1.00 MiB, not enough space. (NOT_ENOUGH_SPACE)',
    'Code: 202. DB::Exception: Too many simultaneous queries. Maximum: 100. (TOO_MANY_SIMULTANEOUS_QUERIES)',
  ])('stays whole without its format: %s', (text) => expect(maskException(text)).toBe(text));

  test('a format keeps its own words, and each argument is judged by what it is', () => {
    const template = "Ledger of table {}.{} holds {} rows beyond '{}' and {}, tune {} ({:.1f} ms)";
    const values = ['shop', 'orders', '42', 'the end', 'ann', 'max_ledger_rows', '1.26'];
    const text =
      "Code: 1. DB::Exception: Ledger of table shop.orders holds 42 rows beyond 'the end' and ann, tune max_ledger_rows (1.3 ms)";
    const serverNames = new Set(['max_ledger_rows', 'ann']);
    expect(maskException(text, { format: { template, values }, serverNames })).toBe(
      'Code: 1. DB::Exception: Ledger of table shop.orders holds 42 rows beyond ? and ?, tune max_ledger_rows (1.3 ms)',
    );
    expect(maskException(text, { format: { template, values: values.with(4, 'bob') } })).not.toMatch(/Ledger|ann/);
  });

  test('a stack trace keeps only the frames that name a function', () => {
    const text = 'Code: 153. DB::Exception: Division by zero. (ILLEGAL_DIVISION)';
    const trace =
      ', Stack trace (when copying this message, always include the lines below):\n\n0. ? @ 0x01\n1. DB::divide() @ 0x02\n2. ? @ 0x03\n';
    expect(maskLogLine(text + trace)).toBe(`${text}\n\n1. DB::divide() @ 0x02`);
  });

  test('with query_text: none the quoted statement goes too', () => {
    const text =
      'Code: 46. DB::Exception: Unknown function. In scope SELECT salary FROM staff. (UNKNOWN_FUNCTION) (from [::1]:1) (in query: SELECT salary FROM staff)';
    expect(maskLogLine(text, { withoutQuery: true })).toBe(
      'Code: 46. DB::Exception: Unknown function. In scope ?. (UNKNOWN_FUNCTION)',
    );
  });

  test.each([
    ['Failed to reach https://bob:hunter2@host/ann.csv?token=x twice', {}, 'Failed to reach https://host/? twice'],
    ['Merged 4 parts in 0.2 sec', {}, 'Merged 4 parts in 0.2 sec'],
    [
      "Key condition: (column 0 in [77, 77]), (column 1 in ['a', 'a'])",
      { fromQuery: true },
      'Key condition: (column ? in [?, ?]), (column ? in [?, ?])',
    ],
    ['Reading https://host/hunter2', { query: "SELECT * FROM url('https://host/hunter2')" }, 'Reading ?'],
    ["(from [::1]:5) SELECT 'a' /* b */ (stage: Complete)", {}, '(from [::1]:5) SELECT ? (stage: Complete)'],
    ['(from [::1]:5) (comment: a) secret) SELECT 1 (stage: Complete)', {}, '(from [::1]:5) ? (stage: Complete)'],
    ['Executing query: ALTER TABLE t DELETE WHERE id = 77', {}, 'Executing query: ALTER TABLE t DELETE WHERE id = ?'],
  ])('a log line: %s', (line, context, masked) => expect(maskLogLine(line, context)).toBe(masked));
});

describe("the caller's context", () => {
  const ids = { traceId: 'ab'.repeat(16), spanId: 'cd'.repeat(8) };
  const valid = `00-${ids.traceId}-${ids.spanId}-01`;

  test('a traceparent is read only if it is well formed', () => {
    expect(parseTraceparent(valid)).toEqual(ids);
    expect(parseTraceparent(`01${valid.slice(2)}-more`)).toEqual(ids);
    expect(parseTraceparent(valid.replace(/01$/, '02'))).toEqual({ ...ids, unsampled: true });
    const malformed = [
      `${valid}-more`,
      `ff${valid.slice(2)}`,
      valid.toUpperCase(),
      valid.replaceAll('ab', '00'),
      valid.replaceAll('cd', '00'),
      valid.slice(1),
      '',
    ];
    expect(malformed.map(parseTraceparent)).toEqual(malformed.map(() => undefined));
  });

  test('tags come from comments and not from strings', () => {
    expect([...sqlCommentTags("SELECT '/*a=''b''*/' /*route='%2Fcart',it='o\\'k'*/ FORMAT JSON")]).toEqual([
      ['route', '/cart'],
      ['it', "o'k"],
    ]);
    expect([...sqlCommentTags("SELECT 'cut", "end' /*a='b'*/;")]).toEqual([['a', 'b']]);
    expect([...logCommentTags('{"a": 1, "b": {"c": 2}, "d": "e"}')]).toEqual([
      ['a', '1'],
      ['d', 'e'],
    ]);
    expect(logCommentTags('{"id": 18446744073709551615, "s": "a\\"1"}')).toEqual(
      new Map([
        ['id', '18446744073709551615'],
        ['s', 'a"1'],
      ]),
    );
    expect(logCommentTags('{broken').size).toBe(0);
  });
});

test('the quick way with usual literals masks just what the tokens do', () => {
  const usual = ["'", "'", ..."'\\ \n-+./*(_0179eExXbpté", "''", 'SELECT', '1e-3', '0x1F', 'tru'];
  const piece = fc.oneof(
    { arbitrary: fc.constantFrom(...usual), weight: 30 },
    { arbitrary: fc.constantFrom(...'#"`“”‘’$', 'true', 'False', 'FALSE'), weight: 1 },
  );
  let quick = 0;
  fc.assert(
    fc.property(fc.string({ unit: piece, maxLength: 16 }), (sql) => {
      const masked = replaceUsualLiterals(sql, '?');
      if (masked === undefined) return;
      quick++;
      expect(masked).toBe(replaceTokens(sql, (kind) => (kind === 'string' || kind === 'number' ? '?' : kind)));
    }),
    { seed: 7, numRuns: 10_000 },
  );
  expect(quick).toBeGreaterThan(5000);
});

test.each([
  ['sql', "SELECT CASE WHEN a=0 THEN'a'ELSE' b 'END AS kept, FaLsE", 'SELECT CASE WHEN a=? THEN?ELSE?END AS kept, ?'],
  ['sql', "SELECT concat(' AND a = ', b, ') OR (') AS kept", 'SELECT concat(?, b, ?) AS kept'],
  ['sql', "SELECT a FROM t WHERE b = XXX x' AND c LIKE '%ann%' AND d = 'y XXX", 'SELECT a FROM t WHERE b = ?'],
  ['sql', 'SELECT p.$browser, p.$os, $a b$ann$a b$, $-$cut', 'SELECT p.$browser, p.$os, ?, ?'],
  [
    'sql',
    'SELECT CAST(a AS Decimal(18, 4)), toDecimal64(7, 2), Decimal(7654)',
    'SELECT CAST(a AS Decimal(18, 4)), toDecimal64(?, ?), Decimal(?)',
  ],
  [
    'sql',
    'SELECT `__table1`.`m.key_ann`, `__table1.key_id`, t.key_id',
    'SELECT `__table1`.`m.key_?`, `__table1.key_id`, t.key_id',
  ],
  ['sql', 'SELECT "a" FROM file("ann.csv", CSV)', 'SELECT "a" FROM file(?, CSV)'],
  ['dialect', 'from t | filter mail == "ann" && d > @2020-01-01 # why', 'from t | filter mail == ? && d > @?'],
  ['dialect', 't | where a == @"ann\\" or b == "bob"', 't | where a == @?'],
  ['opaque', 'delete ann', '?'],
] as const)('as %s: %s', (syntax, sql, masked) => expect(maskSql(sql, syntax)).toBe(masked));

test.each([
  'Code: 1. DB::Exception: Unknown. (UNKNOWN) (version 24.8.14.10459.altinitystable (altinity build))',
  "Code: 43. DB::Exception: Illegal type Nullable(Decimal(38,10)) of argument, expected DateTime64(3, 'Europe/Paris')",
  'Code: 1. DB::Exception: Cannot open file /var/lib/clickhouse/store/ab3/ab3d9c09-717a-4ff9-b2e4-95f1de171c7c/7-1_1_1_0/id.bin',
  'Code: 1. DB::Exception: Cannot read part 202601-7_1_9_2 of table with UUID ab3d9c09-717a-4ff9-b2e4-95f1de171c7c',
])('holds no value: %s', (text) => expect(maskException(text)).toBe(text));

test('a filter is written from its graph, whichever output it is', () => {
  const filter = filterOf(`0 : INPUT () (no column) Enum8('a b' = 1) state
1 : COLUMN () Const(Set) Set __set_String_40_67
2 : FUNCTION (0, 1) (no column) UInt8 in(__table1.state, __set_String_40_67) [in]
3 : FUNCTION (0) (no column) String toString(__table1.state) [toString]
Output nodes: 3 2 0
`)!;
  expect(withoutConstants(filter, (name) => name)).toBe('in(state, ?)');
});
