-- The user of a source. Run it on every node:
--   clickhouse-client --param_password="$PASSWORD" --queries-file reader.sql

CREATE USER IF NOT EXISTS chtail IDENTIFIED BY {password:String};

ALTER USER chtail SETTINGS
    readonly = 1,
    -- Otherwise one dead replica fails the read of all the others.
    skip_unavailable_shards = 1,
    max_threads = 2,
    max_memory_usage = 2000000000,
    enable_http_compression = 1,
    -- This saves most of chtail's cost on a quiet server, but no use of this login is then in query_log:
    -- log_queries = 0,
    -- A backlog is read 40,000 rows at a time. Where they must be sorted, these keep long texts within the limit.
    max_block_size = 2048,
    max_bytes_before_external_sort = 200000000,
    -- Without this the line above has no effect. Remove it on a server too old to know it.
    max_bytes_ratio_before_external_sort = 0,
    -- This includes the time that a slow backend takes over the rows.
    max_execution_time = 600,
    -- Whatever the default profile says: a short or stale answer would pass for the whole table.
    read_overflow_mode = 'throw',
    group_by_overflow_mode = 'throw',
    sort_overflow_mode = 'throw',
    result_overflow_mode = 'throw',
    timeout_overflow_mode = 'throw',
    max_result_rows = 0,
    max_result_bytes = 0,
    use_query_cache = 0;

-- The * covers the copies that an upgrade leaves, such as query_log_0. On a server too old for wildcard grants,
-- remove it; `chtail check` then prints the GRANT for each copy.
GRANT SELECT ON system.query_log* TO chtail;
GRANT SELECT ON system.text_log* TO chtail;
GRANT SELECT ON system.part_log* TO chtail;
GRANT SELECT ON system.predicate_statistics_log* TO chtail;
GRANT SELECT ON system.opentelemetry_span_log TO chtail;
GRANT SELECT ON system.asynchronous_loader TO chtail;
GRANT SELECT ON system.clusters TO chtail;

-- For metrics.
GRANT SELECT ON system.asynchronous_metric_log TO chtail;
GRANT SELECT ON system.asynchronous_metrics TO chtail;
GRANT SELECT ON system.dictionaries TO chtail;
GRANT SELECT ON system.disks TO chtail;
GRANT SELECT ON system.events TO chtail;
GRANT SELECT ON system.merges TO chtail;
GRANT SELECT ON system.metric_log TO chtail;
GRANT SELECT ON system.metrics TO chtail;
GRANT SELECT ON system.mutations TO chtail;
GRANT SELECT ON system.parts TO chtail;
GRANT SELECT ON system.processes TO chtail;
GRANT SELECT ON system.replicas TO chtail;
GRANT SELECT ON system.replicated_fetches TO chtail;

-- parts, merges, mutations, replicas and dictionaries list only what the user may SHOW. This gives no table's rows.
GRANT SHOW TABLES, SHOW DICTIONARIES ON *.* TO chtail;
