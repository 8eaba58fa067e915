# yaml-language-server: $schema=./chtail.schema.json
# Sends an ERROR log for each failed login, and for each failed BACKUP or RESTORE. `chtail grants` prints the grants.
sources:
  - name: main
    url: http://localhost:8123
    username: chtail
    password: ${CLICKHOUSE_PASSWORD}
    tables:
      # The server keeps this table only if its config has a <session_log> section.
      - name: system.session_log
        where: {type: LoginFailure}
        columns: [type, user, auth_type, interface, client_address, client_name]
        body: failure_reason
        severity: type
      - name: system.backup_log
        where: {status: [BACKUP_FAILED, RESTORE_FAILED]}
        columns: [id, name, status, start_time, end_time]
        body: error
        severity: status

destinations:
  - name: collector
    type: otlp
    endpoint: http://localhost:4318
