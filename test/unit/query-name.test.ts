import { expect, test } from 'vitest';
import { nameOf } from '../../src/tables/query-name.js';

test('a name that is remembered is not given to another query', () => {
  const cases = [
    [['Select', 'a.b, c.d', 2], { operation: 'SELECT', summary: 'SELECT a.b c.d', table: undefined }],
    [['Select', 'a.b, c.d', 1], { operation: 'SELECT', summary: 'SELECT a.b, c.d', table: 'a.b, c.d' }],
    [['Insert', 'a.b, c.d', 2], { operation: 'INSERT', summary: 'INSERT a.b c.d', table: undefined }],
    [['Select', 'a.b, system.one', 2], { operation: 'SELECT', summary: 'SELECT a.b', table: 'a.b' }],
    [['KillQuery', '', 0], { operation: 'KILL QUERY', summary: 'KILL QUERY', table: undefined }],
    [['', '', 0], { operation: undefined, summary: undefined, table: undefined }],
  ] as const;
  for (const [[kind, tables, count], name] of [...cases, ...cases]) expect(nameOf(kind, tables, count)).toEqual(name);
});
