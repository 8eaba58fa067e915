import { randomUUID } from 'node:crypto';
import type { ClickHouse } from '../test/support/clickhouse.js';

// A small shop: `loader` writes orders, `analyst` asks about them.

export const USERS = { loader: {}, analyst: {} };

export async function createShop(server: ClickHouse): Promise<void> {
  await server.quietly('CREATE DATABASE shop');
  await server.quietly(`CREATE TABLE shop.orders (id UInt64, placed DateTime, email String, country LowCardinality(String), total Decimal(9, 2))
    ENGINE = MergeTree PARTITION BY country ORDER BY (placed, id)`);
}

/** Returns the id of the first INSERT. */
export async function runShop(server: ClickHouse): Promise<string> {
  const as = (user: string, sql: string, query_id = randomUUID()) =>
    server.sql(sql, { user, params: { database: 'shop', query_id } }).then(() => query_id);
  const insert = `INSERT INTO orders SELECT rand64(), now() - rand(1) % 86400, concat('buyer', toString(rand(2) % 50000), '@example.com'),
    ['DE', 'FR'][1 + number % 2], rand(3) % 20000 / 100 FROM numbers(400000)`;
  const firstInsert = await as('loader', insert);
  await as('loader', insert);
  await as('loader', 'OPTIMIZE TABLE orders FINAL');
  await as('analyst', "SELECT count() FROM orders WHERE email = 'buyer42@example.com'");
  await as('analyst', 'SELECT country, uniqExact(email), sleep(1.1) FROM orders WHERE total > 150 GROUP BY country');
  await as('analyst', "SELECT coupon FROM orders WHERE email = 'ann@example.com'").catch(() => {});
  await as('loader', "ALTER TABLE orders UPDATE email = '' WHERE total < 1 SETTINGS mutations_sync = 1");
  await server.flush();
  return firstInsert;
}
