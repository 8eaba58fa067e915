# yaml-language-server: $schema=./chtail.schema.json
# Into the otel_* tables of a ClickHouse server, without a Collector. Missing tables are created.
sources:
  - name: main
    url: http://localhost:8123
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}

destinations:
  - name: warehouse
    type: clickhouse
    url: http://warehouse:8123
    username: otel_writer
    password: ${WAREHOUSE_PASSWORD}
    database: otel
    ttl: 14d
