-- The user of a `clickhouse` destination whose database is `otel`:
--   clickhouse-client --param_password="$PASSWORD" --queries-file writer.sql

CREATE USER IF NOT EXISTS chtail_writer IDENTIFIED BY {password:String};

ALTER USER chtail_writer SETTINGS
    max_threads = 2,
    max_memory_usage = 1000000000,
    max_execution_time = 600,
    -- Whatever the default profile says: an insert that was cut short would be acknowledged.
    read_overflow_mode = 'throw',
    result_overflow_mode = 'throw',
    timeout_overflow_mode = 'throw',
    use_query_cache = 0;

-- SELECT is for asking which records are stored already.
GRANT SELECT, INSERT, CREATE DATABASE, CREATE TABLE, CREATE VIEW ON otel.* TO chtail_writer;

-- Last, because a server too old to parse it does not need it.
GRANT TABLE ENGINE ON MergeTree TO chtail_writer;
