-- The user of a source, for ClickHouse 24.8 and later. Run it on every node; running it again does no harm:
--   clickhouse-client --param_password="$PASSWORD" --queries-file reader.sql
-- `chtail grants` prints the same for your own config and version, with ON CLUSTER.

CREATE USER IF NOT EXISTS chtail IDENTIFIED BY {password:String};
CREATE SETTINGS PROFILE IF NOT EXISTS chtail_reader SETTINGS readonly = 1 TO chtail;

-- An upgrade renames a log table to query_log_0, query_log_1 and so on, with rows that may still be unread.
GRANT SELECT ON system.query_log, SELECT ON system.query_log_0, SELECT ON system.query_log_1,
    SELECT ON system.query_log_2, SELECT ON system.query_log_3, SELECT ON system.query_log_4,
    SELECT ON system.query_log_5, SELECT ON system.query_log_6, SELECT ON system.query_log_7,
    SELECT ON system.query_log_8, SELECT ON system.query_log_9 TO chtail;
GRANT SELECT ON system.text_log, SELECT ON system.text_log_0, SELECT ON system.text_log_1,
    SELECT ON system.text_log_2, SELECT ON system.text_log_3, SELECT ON system.text_log_4,
    SELECT ON system.text_log_5, SELECT ON system.text_log_6, SELECT ON system.text_log_7,
    SELECT ON system.text_log_8, SELECT ON system.text_log_9 TO chtail;
GRANT SELECT ON system.part_log, SELECT ON system.part_log_0, SELECT ON system.part_log_1,
    SELECT ON system.part_log_2, SELECT ON system.part_log_3, SELECT ON system.part_log_4,
    SELECT ON system.part_log_5, SELECT ON system.part_log_6, SELECT ON system.part_log_7,
    SELECT ON system.part_log_8, SELECT ON system.part_log_9 TO chtail;
GRANT SELECT ON system.predicate_statistics_log, SELECT ON system.predicate_statistics_log_0, SELECT ON system.predicate_statistics_log_1,
    SELECT ON system.predicate_statistics_log_2, SELECT ON system.predicate_statistics_log_3, SELECT ON system.predicate_statistics_log_4,
    SELECT ON system.predicate_statistics_log_5, SELECT ON system.predicate_statistics_log_6, SELECT ON system.predicate_statistics_log_7,
    SELECT ON system.predicate_statistics_log_8, SELECT ON system.predicate_statistics_log_9 TO chtail;
GRANT SELECT ON system.query_views_log, SELECT ON system.query_views_log_0, SELECT ON system.query_views_log_1,
    SELECT ON system.query_views_log_2, SELECT ON system.query_views_log_3, SELECT ON system.query_views_log_4,
    SELECT ON system.query_views_log_5, SELECT ON system.query_views_log_6, SELECT ON system.query_views_log_7,
    SELECT ON system.query_views_log_8, SELECT ON system.query_views_log_9 TO chtail;
GRANT SELECT ON system.asynchronous_insert_log, SELECT ON system.asynchronous_insert_log_0, SELECT ON system.asynchronous_insert_log_1,
    SELECT ON system.asynchronous_insert_log_2, SELECT ON system.asynchronous_insert_log_3, SELECT ON system.asynchronous_insert_log_4,
    SELECT ON system.asynchronous_insert_log_5, SELECT ON system.asynchronous_insert_log_6, SELECT ON system.asynchronous_insert_log_7,
    SELECT ON system.asynchronous_insert_log_8, SELECT ON system.asynchronous_insert_log_9 TO chtail;
GRANT SELECT ON system.processors_profile_log, SELECT ON system.processors_profile_log_0, SELECT ON system.processors_profile_log_1,
    SELECT ON system.processors_profile_log_2, SELECT ON system.processors_profile_log_3, SELECT ON system.processors_profile_log_4,
    SELECT ON system.processors_profile_log_5, SELECT ON system.processors_profile_log_6, SELECT ON system.processors_profile_log_7,
    SELECT ON system.processors_profile_log_8, SELECT ON system.processors_profile_log_9 TO chtail;
GRANT SELECT ON system.opentelemetry_span_log, SELECT ON system.opentelemetry_span_log_0, SELECT ON system.opentelemetry_span_log_1,
    SELECT ON system.opentelemetry_span_log_2, SELECT ON system.opentelemetry_span_log_3, SELECT ON system.opentelemetry_span_log_4,
    SELECT ON system.opentelemetry_span_log_5, SELECT ON system.opentelemetry_span_log_6, SELECT ON system.opentelemetry_span_log_7,
    SELECT ON system.opentelemetry_span_log_8, SELECT ON system.opentelemetry_span_log_9 TO chtail;

-- For trace context, the server's start, its count of its queries, and the metrics.
GRANT SELECT ON system.mutations TO chtail;
GRANT SELECT ON system.asynchronous_loader TO chtail;
GRANT SELECT ON system.detached_parts TO chtail;
GRANT SELECT ON system.disks TO chtail;
GRANT SELECT ON system.events TO chtail;
GRANT SELECT ON system.parts TO chtail;
GRANT SELECT ON system.processes TO chtail;
GRANT SELECT ON system.user_processes TO chtail;
GRANT SELECT ON system.asynchronous_metric_log TO chtail;
GRANT SELECT ON system.asynchronous_metrics TO chtail;
GRANT SELECT ON system.dictionaries TO chtail;
GRANT SELECT ON system.merges TO chtail;
GRANT SELECT ON system.metric_log TO chtail;
GRANT SELECT ON system.metrics TO chtail;
GRANT SELECT ON system.replicas TO chtail;
GRANT SELECT ON system.replicated_fetches TO chtail;

-- Some of those list only the tables that the user may SHOW. This gives no table's rows.
GRANT SHOW TABLES, SHOW DICTIONARIES ON *.* TO chtail;

-- This comes last, so that a setting which the server refuses still leaves a read-only user with its grants.
ALTER SETTINGS PROFILE chtail_reader SETTINGS
    readonly = 1,
    max_threads = 2,
    max_memory_usage = 2000000000,
    enable_http_compression = 1,
    -- Otherwise one dead replica fails the read of all the others.
    skip_unavailable_shards = 1,
    -- Before 25.6, replicas with different tables can be read only by the analyzer.
    allow_experimental_analyzer = 1,
    -- This includes the time that a slow backend takes over the rows.
    max_execution_time = 600,
    -- A backlog is read 40,000 rows at a time. Where they must be sorted, these keep long texts within the memory limit.
    max_block_size = 2048,
    max_bytes_before_external_sort = 200000000,
    -- The rest undoes what the default profile may say. These would cut an answer short without an error.
    read_overflow_mode = 'throw',
    read_overflow_mode_leaf = 'throw',
    result_overflow_mode = 'throw',
    group_by_overflow_mode = 'throw',
    sort_overflow_mode = 'throw',
    set_overflow_mode = 'throw',
    join_overflow_mode = 'throw',
    timeout_overflow_mode = 'throw',
    timeout_overflow_mode_leaf = 'throw',
    distinct_overflow_mode = 'throw',
    transfer_overflow_mode = 'throw',
    -- These would leave rows out, give an old answer or change its shape.
    limit = 0,
    offset = 0,
    use_query_cache = 0,
    final = 0,
    extremes = 0,
    empty_result_for_aggregation_by_empty_set = 0,
    aggregate_functions_null_for_empty = 0,
    group_by_use_nulls = 0,
    join_use_nulls = 0,
    prefer_column_name_to_alias = 0,
    distributed_group_by_no_merge = 0,
    additional_result_filter = '',
    session_timezone = '',
    dialect = 'clickhouse',
    -- These would spread a read over other replicas, whose log tables hold other rows.
    allow_experimental_parallel_reading_from_replicas = 0,
    max_parallel_replicas = 1,
    parallel_replicas_count = 0,
    parallel_replicas_custom_key = '',
    -- These would refuse a read, or slow it down.
    max_rows_to_read = 0,
    max_bytes_to_read = 0,
    max_rows_to_read_leaf = 0,
    max_bytes_to_read_leaf = 0,
    max_result_rows = 0,
    max_result_bytes = 0,
    max_rows_to_group_by = 0,
    max_rows_to_sort = 0,
    max_bytes_to_sort = 0,
    max_rows_in_set = 0,
    max_bytes_in_set = 0,
    max_rows_in_join = 0,
    max_bytes_in_join = 0,
    max_execution_time_leaf = 0,
    max_columns_to_read = 0,
    max_temporary_columns = 0,
    max_temporary_non_const_columns = 0,
    max_partitions_to_read = 0,
    min_execution_speed = 0,
    min_execution_speed_bytes = 0,
    max_execution_speed = 0,
    max_execution_speed_bytes = 0,
    max_estimated_execution_time = 0,
    force_index_by_date = 0,
    force_primary_key = 0,
    force_optimize_projection = 0,
    force_optimize_skip_unused_shards = 0,
    implicit_transaction = 0,
    force_optimize_projection_name = '',
    max_query_size = 262144,
    max_ast_depth = 1000,
    max_ast_elements = 50000,
    max_expanded_ast_elements = 500000,
    max_subquery_depth = 100,
    -- A busy server is when its logs matter most. Only the server's own max_concurrent_queries applies, and a read waits for a place.
    max_concurrent_queries_for_all_users = 0,
    max_concurrent_queries_for_user = 0,
    max_sessions_for_user = 0,
    queue_max_wait_ms = 5000,
    -- Profiling chtail's own statements would add about a sixth to what they cost.
    log_processors_profiles = 0,
    query_profiler_real_time_period_ns = 0,
    query_profiler_cpu_time_period_ns = 0,
    -- chtail's own rows show that query_log is being written. log_queries = 0 would give that up for a lower cost on a quiet server.
    log_queries = 1,
    log_queries_probability = 1,
    log_queries_min_query_duration_ms = 0,
    log_queries_min_type = 'QUERY_START'
    TO chtail;
