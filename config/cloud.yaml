# yaml-language-server: $schema=./chtail.schema.json
# Two ClickHouse Cloud services. With organization_id, chtail lets a quiet service idle.
x-api-key: &api-key
  organization_id: ${CLICKHOUSE_ORGANIZATION_ID}
  key_id: ${CLICKHOUSE_KEY_ID}
  key_secret: ${CLICKHOUSE_KEY_SECRET}

sources:
  # Read through the Query API, with the API key alone.
  - name: staging
    cloud:
      <<: *api-key
      service_id: 11111111-2222-3333-4444-555555555555

  # Read over SQL. The API key tells chtail whether the service is running.
  - name: production
    url: abc123.eu-west-1.aws.clickhouse.cloud
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}
    cloud:
      <<: *api-key
      service_id: 66666666-7777-8888-9999-000000000000

destinations:
  - name: collector
    type: otlp
    endpoint: http://localhost:4318
