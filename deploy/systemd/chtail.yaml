# /etc/chtail/chtail.yaml. The service's user must be able to read it, so secrets go in files of their own.
# The two fallbacks are for commands run by hand, such as `sudo chtail status -c /etc/chtail/chtail.yaml`.
state_dir: ${STATE_DIRECTORY:-/var/lib/chtail}

sources:
  - name: main
    url: http://localhost:8123
    username: chtail
    password_file: ${CREDENTIALS_DIRECTORY:-/etc/chtail}/clickhouse-password

destinations:
  - name: collector
    type: otlp
    endpoint: http://localhost:4318

http:
  listen: 127.0.0.1:9464
