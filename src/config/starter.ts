export const STARTER_CONFIG = `# chtail configuration. Try it with: chtail check -c chtail.yaml
# \${VAR} and \${VAR:-default} work in any value. A commented-out key shows its default or an example.

# Where positions are kept. Under systemd the default is $STATE_DIRECTORY.
# state_dir: ./state

sources:
  - name: default # positions are kept by name, so the URL and password may change
    url: \${CLICKHOUSE_URL:-http://localhost:8123} # the HTTP port, not the native 9000
    username: \${CLICKHOUSE_USER:-default}
    password: \${CLICKHOUSE_PASSWORD:-} # or password_file: /run/secrets/clickhouse
    # cluster: default # read every replica of this cluster
    # attributes: {deployment.environment.name: production}
    # poll_interval: 5s
    # backfill: 60m # how far back the first run starts
    # query_text: sanitized # sanitized masks literals; or raw, or none
    # query_log: {slow_threshold: 5s, exclude_users: [], sample_rate: 1}
    # text_log: {level: warning}
    # part_log: {enabled: true}
    # metrics: {enabled: true, interval: 30s}

  # ClickHouse Cloud, through an API key. With organization_id the service can still idle.
  # - name: cloud
  #   cloud:
  #     service_id: \${CLICKHOUSE_SERVICE_ID}
  #     organization_id: \${CLICKHOUSE_ORGANIZATION_ID}
  #     key_id: \${CLICKHOUSE_KEY_ID}
  #     key_secret: \${CLICKHOUSE_KEY_SECRET}

destinations:
  - name: otlp # these two names go on from a run that had only environment variables
    type: otlp
    endpoint: \${OTEL_EXPORTER_OTLP_ENDPOINT:-http://localhost:4318}
    # protocol: http/protobuf # or http/json, or grpc (usually port 4317)
    # headers: {Authorization: 'Bearer \${OTLP_TOKEN}'}
    # signals: [traces, logs, metrics]

  # - name: datadog
  #   type: datadog
  #   site: datadoghq.com
  #   api_key: \${DD_API_KEY}

  # - name: grafana
  #   type: grafana_cloud
  #   endpoint: https://otlp-gateway-prod-eu-west-0.grafana.net/otlp
  #   instance_id: \${GRAFANA_INSTANCE_ID}
  #   token: \${GRAFANA_TOKEN}

  # The otel_* tables of a ClickHouse server, without a Collector.
  # - name: warehouse
  #   type: clickhouse
  #   url: http://warehouse:8123
  #   database: otel

# /healthz, /readyz, /metrics and the status page.
# http: {listen: '127.0.0.1:9464'}
`;
