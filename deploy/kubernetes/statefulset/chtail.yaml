sources:
  - name: main
    url: http://clickhouse:8123
    username: chtail
    password_file: /etc/chtail/secrets/clickhouse-password
    cluster: default # a name in system.clusters

destinations:
  - name: collector
    type: otlp
    endpoint: http://otel-collector:4318

http:
  listen: ':9464'
