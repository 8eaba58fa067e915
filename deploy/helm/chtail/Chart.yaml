apiVersion: v2
name: chtail
description: Tails ClickHouse's system logs and ships them as OpenTelemetry spans, logs and metrics
type: application
version: 0.1.0
appVersion: 0.1.0
# The DaemonSet's Service needs internalTrafficPolicy.
kubeVersion: '>=1.26.0-0'
keywords: [clickhouse, opentelemetry, observability]
