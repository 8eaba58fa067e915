# An agent on each node reads the ClickHouse pod on that node.
mode: daemonset
existingSecret: chtail

daemonset:
  clickhouseSelector:
    app.kubernetes.io/name: clickhouse

config:
  sources:
    - name: main
      url: ${LOCAL_CLICKHOUSE_URL}
      username: chtail
      password_file: /etc/chtail/secrets/clickhouse-password
  destinations:
    - name: collector
      type: otlp
      endpoint: http://otel-collector:4318
