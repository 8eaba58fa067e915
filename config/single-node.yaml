# yaml-language-server: $schema=./chtail.schema.json
# One ClickHouse server, shipped to an OpenTelemetry Collector.
sources:
  - name: main
    url: http://localhost:8123
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}
    attributes:
      deployment.environment.name: production

destinations:
  - name: collector
    type: otlp
    endpoint: http://localhost:4318

http:
  listen: 127.0.0.1:9464
