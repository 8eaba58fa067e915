import { expect, test } from 'vitest';
import { Rankings } from '../../src/api/page/rankings.js';
import { parseConfig } from '../../src/load-config.js';

test('the status page counts the work of excluded users and databases, and does not name them', () => {
  const query_log = { exclude_users: ['bob'], exclude_databases: ['pay-eu'] };
  const rankings = new Rankings(
    parseConfig({ sources: [{ name: 'a', url: 'http://localhost:8123', query_log }] }).sources[0],
  );
  const sum = (name: string, ...series: object[]) => ({
    name,
    points: series.map((attributes, i) => ({ attributes, value: 2 - i, startUs: 1e6, timeUs: 60e6 })),
  });
  const table = (database: string) => ({ 'clickhouse.database': database, 'clickhouse.table': 't' });
  const metrics: any = [
    sum('clickhouse.query.cpu.time', { 'clickhouse.user': 'bob' }, { 'clickhouse.user': 'alice' }),
    sum('clickhouse.table.cpu.time', table('pay-eu'), table('shop')),
  ];
  rankings.add({ node: 'n', resource: {}, timeUs: 60e6, metrics });
  expect(rankings.costliest()).toMatchObject({
    users: [{ name: '(excluded)', cpu: 2 }, { name: 'alice' }],
    tables: [{ name: '(excluded)', cpu: 2 }, { name: 'shop.t' }],
  });
});
