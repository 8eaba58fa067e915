# yaml-language-server: $schema=./chtail.schema.json
# Every replica of a cluster, read through any one node or a load balancer, and shipped over gRPC.
sources:
  - name: analytics
    url: https://clickhouse.example.com:8443
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}
    cluster: default # a name in system.clusters
    # tls: {ca_file: /etc/chtail/ca.pem}
    query_log:
      slow_threshold: 2s
      sample_rate: 0.25 # failed and slow queries are always kept
      exclude_users: [healthcheck]

destinations:
  - name: collector
    type: otlp
    protocol: grpc
    endpoint: http://otel-collector:4317

http:
  listen: ':9464'
