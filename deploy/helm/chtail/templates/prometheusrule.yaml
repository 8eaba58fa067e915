{{- if .Values.prometheusRule.enabled }}
{{- /* rules/ is a link to deploy/prometheus, so that the chart has no copy to keep up to date. */}}
{{- $files := list "rules/alerts.yaml" }}
{{- if .Values.prometheusRule.clickhouse }}
  {{- $files = append $files "rules/clickhouse-alerts.yaml" }}
{{- end }}
{{- $groups := list }}
{{- range $files }}
  {{- $missing := printf "The chart lacks %s, because npm packs no links. Install the chart from a git clone, or copy deploy/prometheus to its rules directory." . }}
  {{- $groups = concat $groups ($.Files.Get . | required $missing | fromYaml).groups }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "chtail.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labelsWith" (list . .Values.prometheusRule.labels) | nindent 4 }}
spec:
  groups:
    {{- toYaml $groups | nindent 4 }}
{{- end }}
