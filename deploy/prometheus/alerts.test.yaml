# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a healthy agent raises nothing
    interval: 1m
    input_series:
      - { series: 'chtail_source_up{source="prod"}', values: '1x30' }
      - { series: 'chtail_node_up{source="prod",node="a"}', values: '1x30' }
      - { series: 'chtail_destination_up{destination="otlp"}', values: '1x30' }
      - { series: 'up{job="chtail"}', values: '1x30' }
      - { series: 'up{job="other"}', values: '0x30' }
      - { series: 'chtail_lag_seconds{source="prod",node="a",table="query_log",destination="otlp"}', values: '5x30' }
      - { series: 'chtail_gaps_total{source="prod",node="a",table="query_log",destination="otlp"}', values: '0x30' }
      - { series: 'chtail_set_aside_records{source="prod",node="a",table="query_log",destination="otlp"}', values: '0x30' }
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: []

  - name: an agent that is not scraped
    interval: 1m
    input_series:
      - { series: 'up{job="monitoring/chtail"}', values: '0x30' }
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="ChtailDown"}', value: 1 }

  - name: a source outage is one alert
    interval: 1m
    input_series:
      - { series: 'chtail_source_up{source="prod"}', values: '0x30' }
      - { series: 'chtail_node_up{source="prod",node="a"}', values: '0x30' }
      - { series: 'chtail_destination_up{destination="otlp"}', values: '1x30' }
      - { series: 'chtail_lag_seconds{source="prod",node="a",table="query_log",destination="otlp"}', values: '0+60x30' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="ChtailSourceDown"}', value: 1 }

  - name: a node outage is one alert
    interval: 1m
    input_series:
      - { series: 'chtail_source_up{source="prod"}', values: '1x30' }
      - { series: 'chtail_node_up{source="prod",node="a"}', values: '0x30' }
      - { series: 'chtail_destination_up{destination="otlp"}', values: '1x30' }
      - { series: 'chtail_lag_seconds{source="prod",node="a",table="query_log",destination="otlp"}', values: '0+60x30' }
    promql_expr_test:
      - expr: *firing
        eval_time: 9m
        exp_samples: []
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="ChtailNodeDown"}', value: 1 }

  - name: a backend outage is one alert
    interval: 1m
    input_series:
      - { series: 'chtail_source_up{source="prod"}', values: '1x30' }
      - { series: 'chtail_node_up{source="prod",node="a"}', values: '1x30' }
      - { series: 'chtail_destination_up{destination="otlp"}', values: '0x30' }
      - { series: 'chtail_lag_seconds{source="prod",node="a",table="query_log",destination="otlp"}', values: '0+60x30' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="ChtailDestinationDown"}', value: 1 }

  - name: lag with everything up
    interval: 1m
    input_series:
      - { series: 'chtail_source_up{source="prod"}', values: '1x30' }
      - { series: 'chtail_node_up{source="prod",node="a"}', values: '1x30' }
      - { series: 'chtail_destination_up{destination="otlp"}', values: '1x30' }
      - { series: 'chtail_lag_seconds{source="prod",node="a",table="query_log",destination="otlp"}', values: '0+60x30' }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: []
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - { labels: '{alertname="ChtailLagging"}', value: 1 }

  - name: catching up after a sleep raises nothing
    interval: 1m
    input_series:
      - { series: 'chtail_source_up{source="prod"}', values: '1x30' }
      - { series: 'chtail_node_up{source="prod",node="a"}', values: '1x30' }
      - { series: 'chtail_destination_up{destination="otlp"}', values: '1x30' }
      - { series: 'chtail_lag_seconds{source="prod",node="a",table="query_log",destination="otlp"}', values: '_x10 30000 9000 5x18' }
    promql_expr_test:
      - expr: *firing
        eval_time: 11m
        exp_samples: []
      - expr: *firing
        eval_time: 21m
        exp_samples: []

  - name: a loss alerts for an hour
    interval: 1m
    input_series:
      - { series: 'chtail_rows_refused_total{source="prod",node="a",table="query_log",destination="otlp"}', values: '0x70 2x90' }
      - { series: 'chtail_gaps_total{source="prod",node="a",table="query_log",destination="otlp"}', values: '0x70 1x90' }
      - { series: 'chtail_server_drops_total{source="prod",node="a"}', values: '0x70 9x90' }
      - { series: 'chtail_unlogged_queries_total{source="prod",node="a"}', values: '0x70 20x90' }
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
        exp_samples: []
      - expr: *firing
        eval_time: 72m
        exp_samples:
          - { labels: '{alertname="ChtailRowsRefused"}', value: 1 }
          - { labels: '{alertname="ChtailGap"}', value: 1 }
          - { labels: '{alertname="ChtailServerDropsRows"}', value: 1 }
          - { labels: '{alertname="ChtailUnloggedQueries"}', value: 1 }
      - expr: *firing
        eval_time: 135m
        exp_samples: []

  - name: a gap found before the first scrape
    interval: 1m
    input_series:
      - { series: 'chtail_gaps_total{source="prod",node="a",table="query_log",destination="otlp"}', values: '_x10 1x90' }
    promql_expr_test:
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="ChtailGap"}', value: 1 }
      - expr: *firing
        eval_time: 75m
        exp_samples: []

  - name: records that stay set aside
    interval: 1m
    input_series:
      - { series: 'chtail_set_aside_records{source="prod",node="a",table="query_log",destination="otlp"}', values: '3x70' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: []
      - expr: *firing
        eval_time: 65m
        exp_samples:
          - { labels: '{alertname="ChtailRecordsSetAside"}', value: 1 }
