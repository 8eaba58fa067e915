import type { ClickHouse } from '../test/support/clickhouse.js';
import { plantQueries, secondsAgo } from '../test/support/plant.js';

const SHAPES = [
  'SELECT count() FROM shop.orders WHERE customer_id = 4711',
  "SELECT status, count(), sum(total) FROM shop.orders WHERE created >= now() - INTERVAL 7 DAY AND country IN ('DE', 'FR', 'NL') GROUP BY status ORDER BY 2 DESC",
  "SELECT o.id, o.total, c.name FROM shop.orders AS o INNER JOIN shop.customers AS c ON c.id = o.customer_id WHERE o.customer_id = 4711 AND o.status = 'paid' ORDER BY o.created DESC LIMIT 20",
  "WITH daily AS (SELECT toDate(created) AS day, country, sum(total) AS revenue, uniq(customer_id) AS buyers FROM shop.orders WHERE status != 'cancelled' AND id > 4711 GROUP BY day, country) SELECT day, country, revenue, buyers, revenue / greatest(buyers, 1) AS per_buyer, avg(revenue) OVER (PARTITION BY country ORDER BY day ROWS BETWEEN 6 PRECEDING AND CURRENT ROW) AS trend FROM daily ORDER BY day DESC, revenue DESC LIMIT 100",
  "SELECT name FROM shop.customers WHERE id = 4711 AND name LIKE 'customer%'",
  "INSERT INTO shop.orders SELECT 4711 + number, number % 100, now(), 'new', 'DE', 9.99 FROM numbers(100)",
  'SELECT quantiles(0.5, 0.9, 0.99)(total) FROM shop.orders WHERE id BETWEEN 4711 AND 90000',
];
const TEMPLATES = 50;

/** Runs real queries, one in fifty of them failing, and keeps their query_log rows to make more from. */
export async function recordTemplates(server: ClickHouse): Promise<void> {
  await server.quietly('CREATE DATABASE shop');
  await server.quietly(`CREATE TABLE shop.orders ENGINE = MergeTree ORDER BY id AS SELECT number AS id, number % 5000 AS customer_id, now() - number AS created,
    ['new', 'paid', 'cancelled'][1 + number % 3] AS status, ['DE', 'FR', 'NL', 'US'][1 + number % 4] AS country, number % 9973 / 7 AS total FROM numbers(200000)`);
  await server.quietly(
    "CREATE TABLE shop.customers ENGINE = MergeTree ORDER BY id AS SELECT number AS id, concat('customer ', toString(number)) AS name FROM numbers(5000)",
  );
  for (let i = 0; i < TEMPLATES; i++) {
    const sql = i === 0 ? 'SELECT toUInt8(status) FROM shop.orders WHERE id > 4711' : SHAPES[i % SHAPES.length];
    await server
      .sql(sql, {
        user: i % 3 ? 'alice' : 'bob',
        params: { query_id: `template-${i}` },
        headers: { 'user-agent': 'shop-api/2.4 clickhouse-js/1.12' },
      })
      .catch(() => {});
  }
  await server.flush();
  await server.quietly(
    "CREATE TABLE templates ENGINE = Memory AS SELECT *, toUInt64(substring(query_id, 10)) AS template FROM system.query_log WHERE query_id LIKE 'template-%'",
  );
}

/** Adds `rows` queries, each with its start row, a new id, new literals and new figures, evenly from `fromUs` on. */
export async function addQueries(server: ClickHouse, rows: number, fromUs: number, perSecond: number): Promise<void> {
  const STEP = 100_000;
  for (let done = 0; done < rows; done += STEP) {
    await server.quietly(
      `INSERT INTO system.query_log
       WITH fromUnixTimestamp64Micro(toInt64(${fromUs} + number * ${1e6 / perSecond})) AS t,
         toString(reinterpretAsUUID(sipHash128(${fromUs}, number))) AS id, 0.5 + cityHash64(number) % 1000 / 1000 AS scale
       SELECT * EXCEPT (number, template) REPLACE (
         toDate(t) AS event_date, toDateTime(t) AS event_time, t AS event_time_microseconds, id AS query_id, id AS initial_query_id,
         t - toIntervalMillisecond(query_duration_ms) AS query_start_time_microseconds, replaceAll(query, '4711', toString(cityHash64(number) % 99991)) AS query,
         toUInt64(read_rows * scale) AS read_rows, toUInt64(read_bytes * scale) AS read_bytes, toUInt64(memory_usage * scale) AS memory_usage,
         mapFromArrays(mapKeys(ProfileEvents), arrayMap(value -> value + number % 977, mapValues(ProfileEvents))) AS ProfileEvents)
       FROM numbers(${done}, ${Math.min(STEP, rows - done)}) AS n INNER JOIN templates ON number % ${TEMPLATES} = template`,
      { prefer_column_name_to_alias: 1, max_block_size: 10_000 },
    );
  }
}

const FINISHED_QUERIES = "FROM system.query_log WHERE type != 'QueryStart' AND user IN ('alice', 'bob')";

/** Gives each query a new part, at the moment of its end. */
export async function addParts(server: ClickHouse): Promise<void> {
  await server.quietly(`INSERT INTO system.part_log (event_date, event_time, event_time_microseconds, query_id, event_type,
      database, table, part_name, duration_ms, rows, size_in_bytes, ProfileEvents)
    SELECT event_date, event_time, event_time_microseconds, query_id, 'NewPart', 'shop', 'orders',
      format('all_{0}_{0}_0', toString(rowNumberInAllBlocks())), 1, 100, 2000 + cityHash64(query_id) % 1000,
      map('OSCPUVirtualTimeMicroseconds', 500 + cityHash64(query_id) % 977) ${FINISHED_QUERIES}`);
}

/** Gives each query a warning, at the moment of its end. */
export async function addLines(server: ClickHouse): Promise<void> {
  await server.quietly(`INSERT INTO system.text_log (event_date, event_time, event_time_microseconds, query_id, level,
      logger_name, thread_id, message, message_format_string, value1, value2)
    WITH 'Delaying inserting block by {} ms. because there are {} parts' AS template,
      toString(cityHash64(query_id) % 1000) AS ms, toString(1000 + cityHash64(query_id) % 97) AS parts
    SELECT event_date, event_time, event_time_microseconds, query_id, 'Warning', 'BenchLogger', 700,
      format(template, ms, parts), template, ms, parts ${FINISHED_QUERIES}`);
}

/** Queries of 16 KiB that all differ, and that masking does not shorten. */
export async function addLongQueries(server: ClickHouse, rows: number): Promise<void> {
  const STEP = 2000;
  const from = secondsAgo(300);
  for (let done = 0; done < rows; done += STEP) {
    const id = `toString(reinterpretAsUUID(sipHash128(${done} + number)))`;
    await plantQueries(server, '', {
      at: `${from} + (${done} + number) * 5000`,
      rows: Math.min(STEP, rows - done),
      set: {
        query_id: id,
        query: `concat('SELECT ', repeat(concat('column_', hex(MD5(${id})), ', '), 398), '1 FROM shop.orders')`,
      },
    });
  }
}

/** For `addOlderRows`. In the server's config, because the server renames a log table that has been altered. */
export const SMALL_MERGES = { query_log: '<settings>max_bytes_to_merge_at_max_space_in_pool = 5000000</settings>' };

/** Rows from two hours ago. One part is attached many times and kept from merging, which takes seconds and not minutes. */
export async function addOlderRows(server: ClickHouse, rows: number): Promise<void> {
  const PART_ROWS = 500_000;
  await server.emptyLogs();
  await plantQueries(server, 'old-', { at: `${secondsAgo(7200)} - number * 1000`, rows: PART_ROWS });
  await server.quietly('CREATE TABLE older AS system.query_log');
  const partitions = await server.rows('SELECT DISTINCT _partition_id AS id FROM system.query_log');
  const attach = async (to: string, from: string) => {
    for (const { id } of partitions) await server.quietly(`ALTER TABLE ${to} ATTACH PARTITION ID '${id}' FROM ${from}`);
  };
  await attach('older', 'system.query_log');
  for (let have = PART_ROWS; have < rows; have += PART_ROWS) await attach('system.query_log', 'older');
  await server.flush();
  const count = Number(await server.quietly('SELECT count() FROM system.query_log'));
  if (count < rows) throw new Error(`only ${count} of ${rows} older rows were added`);
}

/** Waits out the merges that adding rows has caused, so that they are not charged to a reader. */
export async function settle(server: ClickHouse): Promise<void> {
  for (let calm = 0, tries = 0; calm < 6 && tries < 1200; tries++) {
    await new Promise((resolve) => setTimeout(resolve, 500));
    calm = (await server.quietly('SELECT count() FROM system.merges')) === '0' ? calm + 1 : 0;
  }
}
