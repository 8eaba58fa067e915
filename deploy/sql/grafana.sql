-- The user of Grafana's data source, which reads what a `clickhouse` destination wrote:
--   clickhouse-client --param_password="$PASSWORD" --queries-file grafana.sql

CREATE USER IF NOT EXISTS grafana IDENTIFIED BY {password:String};

-- 2 and not 1, because the data source sets max_execution_time on its queries.
ALTER USER grafana SETTINGS readonly = 2;

GRANT SELECT ON otel.* TO grafana;
