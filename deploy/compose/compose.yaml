# A trial on one machine: chtail tails a ClickHouse and writes back into it, and Grafana shows the result.
# The passwords are public, so every port is bound to loopback.
name: chtail

services:
  clickhouse:
    image: clickhouse/clickhouse-server:26.7
    # chtail keeps positions by host name, which would otherwise change with each new container.
    hostname: clickhouse
    environment:
      CLICKHOUSE_PASSWORD: trial-admin
      CLICKHOUSE_DEFAULT_ACCESS_MANAGEMENT: '1'
      READER_PASSWORD: &reader-password trial-reader
      WRITER_PASSWORD: &writer-password trial-writer
      GRAFANA_PASSWORD: &grafana-password trial-grafana
    ports: ['127.0.0.1:8123:8123']
    volumes:
      - clickhouse:/var/lib/clickhouse
      - ../sql:/sql:ro
      - ./create-users.sh:/docker-entrypoint-initdb.d/create-users.sh:ro
    ulimits:
      nofile: 262144
    healthcheck:
      # By name, because the server listens on loopback alone until the users are created.
      test: [CMD, wget, --quiet, --spider, 'http://clickhouse:8123/ping']
      interval: 2s
      retries: 60

  chtail:
    build: ../..
    depends_on:
      clickhouse: { condition: service_healthy }
    environment:
      CHTAIL_CONFIG: /etc/chtail/chtail.yaml
      READER_PASSWORD: *reader-password
      WRITER_PASSWORD: *writer-password
    ports: ['127.0.0.1:9464:9464']
    volumes:
      - ./chtail.yaml:/etc/chtail/chtail.yaml:ro
      - chtail:/var/lib/chtail
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    # Long enough for a request in flight to be answered, so that it is not sent again.
    stop_grace_period: 30s

  grafana:
    image: grafana/grafana:latest
    depends_on:
      clickhouse: { condition: service_healthy }
    environment:
      GF_SECURITY_ADMIN_PASSWORD: trial-admin
      # The official plugin's 4.18.0 cannot show the dashboards' traces and logs.
      GF_PLUGINS_PREINSTALL_SYNC: grafana-clickhouse-datasource@4.19.0,vertamedia-clickhouse-datasource
      CLICKHOUSE_USER: grafana
      CLICKHOUSE_PASSWORD: *grafana-password
    ports: ['127.0.0.1:3000:3000']
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro

volumes:
  clickhouse:
  chtail:
