{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "chtail.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  # This names the job "chtail", which the alert ChtailDown looks for.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "chtail.selectorLabels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
      # chtail's `node` is a ClickHouse server. It must not be renamed where the scrape adds a Kubernetes `node`.
      honorLabels: true
{{- end }}
