# One agent reads every replica of a cluster.
mode: statefulset
existingSecret: chtail

config:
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
