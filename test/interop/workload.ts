import type { ClickHouse } from '../support/clickhouse.js';

const STATEMENTS = [
  (n: number) => `INSERT INTO shop.orders SELECT number + ${n * 100}, number % 50, rand() / 1e7 FROM numbers(100)`,
  (n: number) => `SELECT * FROM shop.orders WHERE id = ${n * 37}`,
  (n: number) =>
    `SELECT customer, sum(total) FROM shop.orders WHERE id > ${n * 50} GROUP BY customer ORDER BY 2 LIMIT 5`,
  (n: number) => `SELECT count(), avg(total) FROM shop.orders WHERE customer = ${n % 50}`,
  (n: number) => `SELECT uniq(customer), quantile(0.9)(total) FROM shop.orders WHERE id < ${n}`,
];

/** Runs inserts and selects of two users, of which one in fifty fails, and flushes the server's logs. */
export async function runWorkload(server: ClickHouse, queries: number): Promise<void> {
  await server.quietly('CREATE DATABASE shop');
  await server.quietly('CREATE TABLE shop.orders (id UInt64, customer UInt32, total Float64) ORDER BY id');
  for (let n = 0; n < queries; n++) {
    const options = { user: n % 3 ? 'alice' : 'bob', params: { async_insert: 0 } };
    if (n % 50 === 49) await server.sql(`SELECT missing_${n} FROM shop.orders`, options).catch(() => {});
    else await server.sql(STATEMENTS[n % STATEMENTS.length]!(n), options);
  }
  await server.quietly('OPTIMIZE TABLE shop.orders FINAL');
  await server.flush();
}
