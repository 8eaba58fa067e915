# yaml-language-server: $schema=./chtail.schema.json
# Straight to Grafana Cloud. The endpoint and instance id are on the stack's OpenTelemetry card.
sources:
  - name: main
    url: http://localhost:8123
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}

destinations:
  - name: grafana
    type: grafana_cloud
    endpoint: https://otlp-gateway-prod-eu-west-0.grafana.net/otlp
    instance_id: ${GRAFANA_INSTANCE_ID}
    token: ${GRAFANA_TOKEN}
