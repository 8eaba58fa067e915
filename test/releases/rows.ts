// Statements that plant log rows. The recorded states hold hashes of these rows, so an existing value never changes.

type Values = Record<string, string | number>;

const EVENTS = `OSCPUVirtualTimeMicroseconds OSCPUWaitMicroseconds OSIOWaitMicroseconds OSReadBytes OSWriteBytes
  NetworkReceiveBytes NetworkSendBytes SelectedParts SelectedMarks MarkCacheHits MarkCacheMisses QueryCacheHits
  CachedReadBufferReadFromCacheBytes CachedReadBufferReadFromSourceBytes S3ReadRequestsCount S3WriteRequestsCount`;

const ProfileEvents = `map(${EVENTS.split(/\s+/)
  .map((event) => `'${event}', 1000`)
  .join(', ')})`;

/** Each table's statement plants `count` rows in one second, named `<prefix>0`, `<prefix>1` and so on. */
const rowsOf =
  (table: string, defaults: Values) =>
  (second: number, prefix: string, count: number, values: Values = {}) => {
    const columns = { event_date: 'toDate(t)', event_time: 'toDateTime(t)', ...defaults, ...values };
    const selected = Object.values(columns).map((sql, i) => `${sql} AS c${i}`);
    return `INSERT INTO system.${table} (${Object.keys(columns).join(', ')})
      WITH fromUnixTimestamp64Micro(toInt64(${second * 1e6} + 1000 * (number + 1))) AS t, concat('${prefix}', toString(number)) AS id
      SELECT ${selected.join(', ')} FROM numbers(${count})`;
  };

export const queries = rowsOf('query_log', {
  type: "'QueryFinish'",
  event_time_microseconds: 't',
  query_start_time_microseconds: 't - toIntervalMillisecond(5)',
  query_duration_ms: 5,
  query_id: 'id',
  initial_query_id: 'id',
  is_initial_query: 1,
  user: "'alice'",
  initial_user: "'alice'",
  address: "toIPv6('::ffff:192.0.2.1')",
  client_name: "'ClickHouse client'",
  http_user_agent: "'curl/8.5.0'",
  query: "'SELECT count() FROM shop.orders WHERE id = 7'",
  normalized_query_hash: 42,
  query_kind: "'Select'",
  current_database: "'shop'",
  databases: "['shop']",
  tables: "['shop.orders']",
  memory_usage: 4096,
  ProfileEvents,
});

export const lines = rowsOf('text_log', {
  event_time_microseconds: 't',
  level: "'Warning'",
  logger_name: 'id',
  thread_id: 1,
  message: "'Delaying inserting block'",
  source_file: "'src/Storages/MergeTree/MergeTreeData.cpp; void delayInsert()'",
  source_line: 100,
});

export const parts = rowsOf('part_log', {
  event_time_microseconds: 't',
  event_type: "'MergeParts'",
  merge_reason: "'RegularMerge'",
  database: "'shop'",
  table: "'orders'",
  part_name: 'id',
  duration_ms: 20,
  rows: 1000,
  peak_memory_usage: 4096,
  ProfileEvents,
});

export const predicates = rowsOf('predicate_statistics_log', {
  database: "'shop'",
  table: "'orders'",
  query_id: 'id',
  predicate_expression: "'equals(id, 7_UInt8)'",
  input_rows: 100,
  passed_rows: 25,
  filter_selectivity: 0.25,
  index_names: "['PrimaryKey']",
  index_types: "['PrimaryKey']",
  total_granules: '[8]',
  granules_after: '[2]',
  index_selectivities: '[0.25]',
});
