# Alerts on ClickHouse, over the metrics that chtail sends to Prometheus or Mimir by OTLP. Add this file to `rule_files`.
# `job` is the source's service_name, and `instance` is the node. See docs/backends/prometheus.md.
groups:
  - name: clickhouse
    rules:
      - alert: ClickHouseQueryErrors
        # The second condition keeps one mistyped query on a quiet server from paging anyone.
        expr: |
          sum by (job, instance) (rate(clickhouse_query_duration_seconds_count{error_type!=""}[5m]))
            / sum by (job, instance) (rate(clickhouse_query_duration_seconds_count[5m])) > 0.05
          and sum by (job, instance) (increase(clickhouse_query_duration_seconds_count{error_type!=""}[5m])) >= 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value | humanizePercentage }} of the queries on {{ $labels.instance }} fail. Group clickhouse_query_duration_seconds_count by error_type and clickhouse_user.'

      - alert: ClickHouseTooManyParts
        # By default the server slows inserts at 1000 active parts in a partition, and refuses them at 3000.
        expr: clickhouse_table_fullest_partition > 600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'A partition of {{ $labels.clickhouse_database }}.{{ $labels.clickhouse_table }} on {{ $labels.instance }} has {{ $value }} parts. Insert in larger batches, and see system.merges.'

      - alert: ClickHouseReplicaDelay
        # By default a distributed query avoids a replica that is 300 s behind.
        expr: clickhouse_replica_delay_seconds > 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.clickhouse_database }}.{{ $labels.clickhouse_table }} on {{ $labels.instance }} is {{ $value | humanizeDuration }} behind. See system.replication_queue.'

      - alert: ClickHouseReplicaReadOnly
        expr: clickhouse_replica_readonly > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.clickhouse_database }}.{{ $labels.clickhouse_table }} on {{ $labels.instance }} takes no inserts. Check its connection to Keeper, and see system.replicas.'

      - alert: ClickHouseMutationFailing
        expr: clickhouse_mutations_failing > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Mutations keep failing on {{ $labels.instance }}. See latest_fail_reason in system.mutations, then fix the cause or run KILL MUTATION.'

      - alert: ClickHouseDiskAlmostFull
        expr: clickhouse_disk_free_bytes / clickhouse_disk_total_bytes < 0.1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: 'Disk {{ $labels.clickhouse_disk }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} free. Merges need room: drop old partitions or add space.'
