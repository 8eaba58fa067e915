sources:
  # No `cluster`: every agent would then send every replica's rows.
  - name: main
    url: http://chtail-local-clickhouse:8123
    username: chtail
    password_file: /etc/chtail/secrets/clickhouse-password

destinations:
  - name: collector
    type: otlp
    endpoint: http://otel-collector:4318

http:
  listen: ':9464'
