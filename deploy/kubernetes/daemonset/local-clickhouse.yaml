# Leads each agent to the ClickHouse pods on its own node, and to no others.
apiVersion: v1
kind: Service
metadata:
  name: chtail-local-clickhouse
spec:
  internalTrafficPolicy: Local
  # A server that is taken out of service still has logs to read.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: clickhouse
  ports:
    - name: http
      port: 8123
