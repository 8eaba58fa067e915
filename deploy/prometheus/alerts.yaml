# Alerts on chtail itself. Add this file to `rule_files`, and scrape /metrics in a job whose name has "chtail" in it.
groups:
  - name: chtail-delivery
    # Nothing is lost yet: rows wait in ClickHouse's tables, for as long as their TTL.
    rules:
      - alert: ChtailDown
        expr: up{job=~".*chtail.*"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'chtail on {{ $labels.instance }} does not answer. See its log.'

      - alert: ChtailSourceDown
        expr: chtail_source_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Source {{ $labels.source }} cannot be read. Run `chtail check`.'

      - alert: ChtailNodeDown
        expr: chtail_node_up == 0 unless ignoring (node) chtail_source_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Node {{ $labels.node }} of {{ $labels.source }} does not answer. Its position is held.'

      - alert: ChtailDestinationDown
        expr: chtail_destination_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Delivery to {{ $labels.destination }} fails. Run `chtail status`.'

      # Only lag that none of the alerts above explains.
      - alert: ChtailLagging
        expr: |
          chtail_lag_seconds > 300
            unless ignoring (table, destination) chtail_node_up == 0
            unless ignoring (source, node, table) chtail_destination_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.table }} on {{ $labels.node }} is behind for {{ $labels.destination }}. Run `chtail status`.'

  - name: chtail-loss
    # increase() misses what was counted before a series' first scrape, which is when a restarted agent finds a gap.
    # The second half of each expression catches that.
    rules:
      - alert: ChtailRowsRefused
        expr: |
          increase(chtail_rows_refused_total[1h]) > 0
            or (chtail_rows_refused_total > 0 unless chtail_rows_refused_total offset 1h)
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.destination }} refused rows of {{ $labels.table }}. The agent''s log has its reason.'

      - alert: ChtailGap
        expr: |
          increase(chtail_gaps_total[1h]) > 0
            or (chtail_gaps_total > 0 unless chtail_gaps_total offset 1h)
        labels: { severity: warning }
        annotations:
          summary: 'Rows may have left {{ $labels.table }} on {{ $labels.node }} unread. The agent''s log has the times.'

      - alert: ChtailServerDropsRows
        expr: |
          increase(chtail_server_drops_total[1h]) > 0
            or (chtail_server_drops_total > 0 unless chtail_server_drops_total offset 1h)
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.node }} threw log rows away before storing them. See its SystemLog lines.'

      # Leave this rule out where some users have log_queries = 0 on purpose.
      - alert: ChtailUnloggedQueries
        expr: |
          increase(chtail_unlogged_queries_total[1h]) > 0
            or (chtail_unlogged_queries_total > 0 unless chtail_unlogged_queries_total offset 1h)
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.node }} ran queries that have no readable row in query_log. `chtail status` names their users.'

      - alert: ChtailRecordsSetAside
        expr: chtail_set_aside_records > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: 'Records for {{ $labels.destination }} are set aside. Fix the cause, then run `chtail replay --refused`.'
