# Both plugins, pointed at the otel tables. Keep the one you have installed.
# Grafana fills in the two variables from its own environment.
apiVersion: 1

datasources:
  - name: ClickHouse
    uid: chtail-clickhouse
    type: grafana-clickhouse-datasource
    access: proxy
    isDefault: true
    jsonData:
      host: clickhouse
      port: 8123
      protocol: http
      username: $CLICKHOUSE_USER
      defaultDatabase: otel
      # For Explore, and for the links between a log line and its trace.
      logs: { defaultDatabase: otel, defaultTable: otel_logs, otelEnabled: true, otelVersion: latest }
      traces: { defaultDatabase: otel, defaultTable: otel_traces, otelEnabled: true, otelVersion: latest }
    secureJsonData:
      password: $CLICKHOUSE_PASSWORD

  - name: ClickHouse (Altinity)
    uid: chtail-altinity
    type: vertamedia-clickhouse-datasource
    access: proxy
    url: http://clickhouse:8123
    basicAuth: true
    basicAuthUser: $CLICKHOUSE_USER
    jsonData:
      defaultDatabase: otel
      usePOST: true
    secureJsonData:
      basicAuthPassword: $CLICKHOUSE_PASSWORD
