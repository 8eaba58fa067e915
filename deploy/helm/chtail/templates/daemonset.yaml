{{- if eq .Values.mode "daemonset" }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "chtail.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "chtail.selectorLabels" . | nindent 6 }}
  minReadySeconds: 10
  updateStrategy:
    type: RollingUpdate
    # One agent at a time can hold a node's state, so the old pod has to go first.
    rollingUpdate: { maxSurge: 0, maxUnavailable: 25% }
  template:
    {{- include "chtail.pod" . | nindent 4 }}
{{- if .Values.daemonset.clickhouseSelector }}
---
# Leads each agent to the ClickHouse pods on its own node, and to no others.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "chtail.fullname" . }}-local-clickhouse
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labels" . | nindent 4 }}
spec:
  internalTrafficPolicy: Local
  # A server that is taken out of service still has logs to read.
  publishNotReadyAddresses: true
  selector:
    {{- toYaml .Values.daemonset.clickhouseSelector | nindent 4 }}
  ports:
    - { name: http, port: 8123, targetPort: {{ int .Values.daemonset.clickhousePort }} }
{{- end }}
{{- end }}
