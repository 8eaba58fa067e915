import type { ClickHouse } from './clickhouse.js';

// Inserts rows into the real log tables, to stage times and ties that real traffic gives only by chance.

export interface Planting {
  /** SQL for the row's time in microseconds, which may use `number`. */
  at: string | number;
  rows?: number;
  /** SQL by column, over the defaults. */
  set?: Record<string, string | number>;
}

/** Microseconds since the epoch, on a whole second. */
export const secondsAgo = (seconds: number) => (Math.floor(Date.now() / 1000) - seconds) * 1e6;

async function plant(
  server: ClickHouse,
  table: string,
  { at, rows = 1, set }: Planting,
  defaults: Record<string, string | number>,
) {
  const columns = { event_date: 'toDate(t)', event_time: 'toDateTime(t)', ...defaults, ...set };
  await server.quietly(
    `INSERT INTO system.${table} (${Object.keys(columns).join(', ')}) WITH fromUnixTimestamp64Micro(toInt64(${at})) AS t
     SELECT ${Object.values(columns)
       .map((sql, i) => `${sql} AS c${i}`)
       .join(', ')} FROM numbers(${rows})`,
  );
}

/** The ids that `plantQueries` gives, sorted. */
const plantedIds = (prefix: string, rows = 1) => Array.from({ length: rows }, (_, i) => `${prefix}${i}`).sort();

/** Finished queries with the ids `<prefix>0`, `<prefix>1` and so on, which it returns. */
export async function plantQueries(server: ClickHouse, prefix: string, planting: Planting): Promise<string[]> {
  const id = planting.set?.query_id ?? `concat('${prefix}', toString(number))`;
  await plant(server, 'query_log', planting, {
    type: "'QueryFinish'",
    event_time_microseconds: 't',
    query_start_time_microseconds: 't - toIntervalMillisecond(5)',
    query_duration_ms: 5,
    query_id: id,
    initial_query_id: id,
    is_initial_query: 1,
    user: "'alice'",
    initial_user: "'alice'",
    query: "'SELECT count() FROM shop.orders WHERE id = 7'",
    normalized_query_hash: 42,
    query_kind: "'Select'",
    current_database: "'shop'",
    databases: "['shop']",
    tables: "['shop.orders']",
    ProfileEvents: "map('OSCPUVirtualTimeMicroseconds', 1000)",
  });
  return plantedIds(prefix, planting.rows);
}

/** Warnings whose messages are `<prefix>0`, `<prefix>1` and so on, which it returns. */
export async function plantLines(server: ClickHouse, prefix: string, planting: Planting): Promise<string[]> {
  await plant(server, 'text_log', planting, {
    event_time_microseconds: 't',
    level: "'Warning'",
    logger_name: "'Planted'",
    thread_id: 1,
    message: `concat('${prefix}', toString(number))`,
  });
  return plantedIds(prefix, planting.rows);
}

/** Merges of shop.orders into the parts `<prefix>0`, `<prefix>1` and so on, which it returns. */
export async function plantParts(server: ClickHouse, prefix: string, planting: Planting): Promise<string[]> {
  await plant(server, 'part_log', planting, {
    event_time_microseconds: 't',
    event_type: "'MergeParts'",
    merge_reason: "'RegularMerge'",
    database: "'shop'",
    table: "'orders'",
    part_name: `concat('${prefix}', toString(number))`,
    duration_ms: 20,
    rows: 1000,
    ProfileEvents: "map('OSCPUVirtualTimeMicroseconds', 15000)",
  });
  return plantedIds(prefix, planting.rows);
}

export async function plantPredicates(server: ClickHouse, prefix: string, planting: Planting): Promise<string[]> {
  await plant(server, 'predicate_statistics_log', planting, {
    database: "'shop'",
    table: "'orders'",
    query_id: `concat('${prefix}', toString(number))`,
    predicate_expression: "'equals(id, 7_UInt8)'",
    input_rows: 100,
    passed_rows: 25,
    filter_selectivity: 0.25,
  });
  return plantedIds(prefix, planting.rows);
}

export interface PlantedEntry {
  queryId: string;
  flushId: string;
  status: 'Ok' | 'ParsingError' | 'FlushError';
  exception?: string;
}

/** The entry of an insert into `table` that is in query_log already. The embedded server has the table, and no queue that would fill it. */
export function plantEntry(server: ClickHouse, table: string, entry: PlantedEntry): Promise<void> {
  const [database, name] = table.split('.');
  const started = `SELECT max(query_start_time_microseconds) FROM system.query_log WHERE query_id = '${entry.queryId}'`;
  return plant(
    server,
    'asynchronous_insert_log',
    { at: `toUnixTimestamp64Micro(assumeNotNull((${started})))` },
    {
      event_time_microseconds: 't',
      query: `'INSERT INTO ${table} FORMAT JSONEachRow'`,
      database: `'${database}'`,
      table: `'${name}'`,
      format: "'JSONEachRow'",
      query_id: `'${entry.queryId}'`,
      flush_query_id: `'${entry.flushId}'`,
      bytes: 20,
      status: `'${entry.status}'`,
      exception: `unhex('${Buffer.from(entry.exception ?? '').toString('hex')}')`,
    },
  );
}
