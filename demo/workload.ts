import { randomUUID } from 'node:crypto';
import type { ClickHouse } from '../test/support/clickhouse.js';
import { plantEntry } from '../test/support/plant.js';

// A small shop: `loader` writes orders, `analyst` asks about them.

export const USERS = { loader: {}, analyst: {} };

export async function createShop(server: ClickHouse): Promise<void> {
  await server.quietly('CREATE DATABASE shop');
  await server.quietly(`CREATE TABLE shop.orders (id UInt64, placed DateTime, email String, country LowCardinality(String), total Decimal(9, 2))
    ENGINE = MergeTree PARTITION BY country ORDER BY (placed, id)`);
  await server.quietly(
    'CREATE TABLE shop.buyers (day Date, buyers AggregateFunction(uniq, String)) ENGINE = AggregatingMergeTree ORDER BY day',
  );
  await server.quietly(`CREATE MATERIALIZED VIEW shop.daily TO shop.buyers
    AS SELECT toDate(placed) AS day, uniqState(email) AS buyers FROM shop.orders GROUP BY day`);
  await server.quietly('CREATE TABLE shop.clicks (product UInt64) ENGINE = MergeTree ORDER BY product');
}

export const DROPPED_INSERT_NOTE =
  "The embedded server cannot queue inserts, so the demo wrote the dropped insert's row as a full server does.";

/** What a full server logs for an asynchronous insert of {"product":"sku-17"}, which it has answered with a success. */
async function dropInsert(server: ClickHouse, queryId: string): Promise<void> {
  const exception = `DB::Exception: Cannot parse input: expected '"' before: 'sku-17"}': (while reading the value of key product): (at row 1)`;
  await plantEntry(server, 'shop.clicks', { queryId, flushId: randomUUID(), status: 'ParsingError', exception });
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
  const queued = await as('loader', 'INSERT INTO clicks FORMAT JSONEachRow');
  await server.flush();
  await dropInsert(server, queued);
  return firstInsert;
}
