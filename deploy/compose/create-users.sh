#!/bin/sh
# The ClickHouse image runs this at its first start.
set -eu

create() {
  clickhouse-client --password "$CLICKHOUSE_PASSWORD" --param_password="$2" --queries-file "/sql/$1.sql"
}

create reader "$READER_PASSWORD"
create writer "$WRITER_PASSWORD"
create grafana "$GRAFANA_PASSWORD"
