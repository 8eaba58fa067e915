import fc from 'fast-check';
import { expect, test } from 'vitest';
import { maskException, maskLogLine } from '../../src/signals/mask-message.js';
import { maskSql } from '../../src/signals/mask-sql.js';
import { nameOf } from '../../src/tables/query-name.js';

// Generated statements, with `zq` or 765432 in every value and nowhere else.

const MARKER = /zq|765432/;
const RUNS = { seed: 13, numRuns: 400 };

const escaped = (text: string, quote: string) =>
  quote + text.replace(new RegExp(`[${quote}\\\\]`, 'g'), '\\$&') + quote;
const awkward = fc.string({
  unit: fc.constantFrom(...'\'\\"`$\n ,()=%é', '/*', '*/', '--', ' table ', ' FORMAT CSV ', ': ', '. '),
  maxLength: 4,
});
const value = fc.tuple(awkward, awkward, awkward).map(([a, b, c]) => `${a} zq1 ${b} zq2 ${c}`);
const literal = fc.oneof(
  { weight: 3, arbitrary: value.map((text) => escaped(text, "'")) },
  { weight: 1, arbitrary: fc.constantFrom('7654321', '-7654321.5', '0.7654321e-3', '0x7654321') },
);
const column = fc.constantFrom('id', 'email', 'format', '`first name`', '"größe"', 't.note');
const { expression } = fc.letrec<{ expression: string }>((tie) => ({
  expression: fc.oneof(
    { maxDepth: 3 },
    literal,
    column,
    fc
      .tuple(tie('expression'), fc.constantFrom('=', ' != ', ' LIKE ', ' || ', ' AND '), tie('expression'))
      .map((parts) => parts.join('')),
    fc.array(tie('expression'), { minLength: 1, maxLength: 3 }).map((items) => `concat(${items.join(', ')})`),
    fc.array(literal, { minLength: 1, maxLength: 7 }).map((items) => `id IN (${items.join(',')})`),
  ),
}));
/** The way in which a shard's text names a result. */
const result = expression.chain((sql) => fc.constantFrom(sql, `${sql} AS ${escaped(`f(${sql})`, '`')}`));
const comment = fc.constantFrom('', ' /* zq3 */', ' -- zq3\n', ' # zq3\n');
const rows = fc.constantFrom('zq4,zq5\n', 'zq4\t7654321', '{"zq4": zq5}', '7654321,zq4', '"zq4",zq5 zq6');
const statement = fc.oneof(
  fc
    .tuple(result, comment, expression)
    .map(([list, note, where]) => `SELECT ${list}${note} FROM shop.t WHERE ${where}`),
  fc.tuple(expression, expression).map(([to, where]) => `ALTER TABLE shop.t UPDATE email = ${to} WHERE ${where}`),
  fc
    .tuple(result, rows)
    .map(([list, data]) => `INSERT INTO shop.t SELECT ${list} FROM input('zq7') FORMAT CSV\n${data}`),
  rows.map((data) => `INSERT INTO shop.t (id, format) FORMAT TSV\n${data}`),
);

test('no value leaves a statement or its name, wherever the text is cut', () => {
  fc.assert(
    fc.property(
      statement,
      fc.nat(300),
      fc.constantFrom('sql', 'unparsed', 'dialect', 'unknown'),
      (sql, length, syntax) => {
        for (const text of [sql, sql.slice(0, length)]) {
          expect(maskSql(text, syntax)).not.toMatch(MARKER);
          expect(nameOf({ kind: 'Select', tables: '', database: 'shop', text }, syntax).summary).not.toMatch(MARKER);
        }
      },
    ),
    RUNS,
  );
});

test('rows that follow a statement with no FORMAT do not leave', () => {
  const start = fc.constantFrom(
    '',
    'INSERT INTO t',
    'insert into a.b (c, d)',
    'SELECT a FROM t',
    'INSERT INTO t SETTINGS a = 1',
  );
  fc.assert(
    fc.property(start, rows, (sql, data) => void expect(maskSql(`${sql}\n${data}`, 'unparsed')).not.toMatch(MARKER)),
    RUNS,
  );
});

test('no value leaves when a masking rule on the server has taken any one quote', () => {
  const plain = fc.constantFrom(
    "'zq1'",
    "'zq1 zq2'",
    "'%zq1%'",
    "'/zq1/zq2'",
    "'zq1, zq2 (zq3)'",
    "'+7654321'",
    "'zq1=='",
  );
  const sql = fc
    .tuple(plain, plain, plain)
    .map(([a, b, c]) => `SELECT id FROM t WHERE a = ${a} AND b IN (${b}, ${c}) LIMIT 1`);
  fc.assert(
    fc.property(sql, fc.nat(5), fc.constantFrom('', '***', '[HIDDEN]', 'XXX'), (text, nth, replacement) => {
      let seen = 0;
      expect(maskSql(text.replace(/'/g, (quote) => (seen++ === nth ? replacement : quote)))).not.toMatch(MARKER);
    }),
    RUNS,
  );
});

test('no value leaves an error, with or without its format and its query', () => {
  const template = fc.constantFrom(
    'Cannot parse uuid {} in scope {}',
    "Unknown element '{}' for enum in query {}",
    'Nothing has ever said {} about {}',
    'Invalid value ({}), cannot be decoded: In scope {}',
  );
  fc.assert(
    fc.property(template, value, statement, fc.boolean(), fc.boolean(), (text, stored, sql, hasFormat, hasQuery) => {
      const values = [stored, sql];
      let next = 0;
      const exception = `Code: 36. DB::Exception: ${text.replace(/\{\}/g, () => values[next++])}. (BAD_ARGUMENTS)`;
      const context = { query: hasQuery ? sql : undefined, format: hasFormat ? { template: text, values } : undefined };
      expect(maskException(exception, context)).not.toMatch(MARKER);
      expect(maskLogLine(`${exception} (from [::1]:1) (in query: ${sql})`, context)).not.toMatch(MARKER);
    }),
    RUNS,
  );
});
