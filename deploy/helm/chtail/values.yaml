# examples/ has a complete values file for each mode.

# statefulset: one agent reads a whole cluster, or ClickHouse Cloud.
# daemonset: an agent on each node reads the server on that node.
mode: statefulset

# There is no published image. Build the Dockerfile and push it to your registry.
image:
  repository: chtail
  tag: local
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The agent's config file, as in docs/configuration.md. It needs `sources` and `destinations`.
# The chart sets `state_dir` and `http.listen`. It is stored in a ConfigMap, so put no secret in it.
config: {}

# The name of a Secret that you have created. Each of its keys is a file in /etc/chtail/secrets, for settings such as
# `password_file`, `api_key_file` and `tls.key_file`.
existingSecret: ''

# The port of /metrics and the probes.
port: 9464

statefulset:
  # Kubernetes does not let an upgrade change these two. An empty class is the cluster's default.
  storageSize: 1Gi
  storageClass: ''

daemonset:
  # The labels of your ClickHouse pods, which must be in the release's namespace. With them, ${LOCAL_CLICKHOUSE_URL} in
  # the config leads to the pod on the agent's own node. For a server on the host itself, use ${NODE_IP}.
  clickhouseSelector: {}
  clickhousePort: 8123
  # Where each node keeps its state. The default is /var/lib/chtail-<namespace>-<name>.
  hostPath: ''

# These two need the Prometheus Operator. Its Prometheus often takes only objects with a certain label.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  # The alerts cover every agent that Prometheus scrapes, so enable them in one release only.
  enabled: false
  # Adds the alerts on ClickHouse itself. They need a destination that delivers metrics to the same Prometheus.
  clickhouse: false
  labels: {}

resources:
  requests: { cpu: 100m, memory: 256Mi }
  limits: { cpu: '2', memory: 1Gi }

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

# Replaces the name of every object, which is otherwise made from the release's name.
fullnameOverride: ''

# These go into the pod as they are. The config can use a variable as ${NAME}.
env: []
envFrom: []
extraVolumes: []
extraVolumeMounts: []
podLabels: {}
podAnnotations: {}
nodeSelector:
  kubernetes.io/os: linux
tolerations: []
affinity: {}
priorityClassName: ''
