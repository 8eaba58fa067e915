# An OpenTelemetry Collector that acknowledges a request only after the backend has, so it never holds the only copy of
# a record. While the backend is down chtail waits, and the rows stay in ClickHouse. See docs/backends/collector.md.
#
#   BACKEND_ENDPOINT=https://otlp.example.com otelcol-contrib --config config.yaml

receivers:
  otlp:
    protocols:
      # In a container, set COLLECTOR_HOST to 0.0.0.0.
      grpc:
        endpoint: ${env:COLLECTOR_HOST:-localhost}:${env:COLLECTOR_GRPC_PORT:-4317}
      http:
        endpoint: ${env:COLLECTOR_HOST:-localhost}:${env:COLLECTOR_HTTP_PORT:-4318}

exporters:
  otlp_http:
    endpoint: ${env:BACKEND_ENDPOINT}
    # headers:
    #   Authorization: ${env:BACKEND_AUTHORIZATION}

    # Below the 10 s that chtail waits, so that chtail hears why a request failed.
    timeout: 8s
    # The default queue acknowledges from memory.
    sending_queue:
      enabled: false
    # chtail does the retrying.
    retry_on_failure:
      enabled: false

service:
  # No batch processor: it too acknowledges from memory, and chtail's requests are batches already.
  pipelines:
    traces: { receivers: [otlp], exporters: [otlp_http] }
    logs: { receivers: [otlp], exporters: [otlp_http] }
    metrics: { receivers: [otlp], exporters: [otlp_http] }
