# yaml-language-server: $schema=./chtail.schema.json
# Straight to Datadog, without an Agent.
sources:
  - name: main
    url: http://localhost:8123
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}

destinations:
  - name: datadog
    type: datadog
    site: ${DD_SITE:-datadoghq.com}
    api_key: ${DD_API_KEY}
    tags: ['env:production', 'team:data']
