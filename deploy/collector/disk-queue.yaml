# Adds a queue on disk to config.yaml, for a Collector that also serves senders who cannot wait out an outage. It
# survives a crash, but drops what the backend refuses outright. See docs/backends/collector.md.
#
#   otelcol-contrib --config config.yaml --config disk-queue.yaml

extensions:
  file_storage:
    # This must outlive the Collector: in a container, mount a volume.
    directory: ${env:COLLECTOR_QUEUE_DIR:-/var/lib/otelcol/queue}
    create_directory: true
    fsync: true

exporters:
  otlp_http:
    sending_queue:
      enabled: true
      storage: file_storage
      # Requests per signal. A full queue refuses more, and chtail sends them again later.
      queue_size: 1000
      # Several consumers would reorder a backlog, and Loki and Prometheus refuse data that is too far out of order.
      num_consumers: 1
    retry_on_failure:
      enabled: true
      # The default gives up after five minutes and drops the request.
      max_elapsed_time: 0

service:
  extensions: [file_storage]
