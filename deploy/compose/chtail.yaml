sources:
  - name: trial
    url: http://clickhouse:8123
    username: chtail
    password: ${READER_PASSWORD}
    # The dashboards query the very server that they show.
    query_log: {exclude_users: [grafana]}

destinations:
  - name: warehouse
    type: clickhouse
    url: http://clickhouse:8123
    username: chtail_writer
    password: ${WRITER_PASSWORD}

http:
  listen: ':9464'
  status_page: true
