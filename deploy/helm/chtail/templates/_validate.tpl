{{/* Refuses values that fit the schema, but with which the agent would not start, would lose its state or would repeat rows. */}}
{{- define "chtail.validate" -}}
{{- $config := .Values.config -}}
{{- $text := toYaml $config -}}
{{- $isDaemonSet := eq .Values.mode "daemonset" -}}

{{- if hasKey $config "state_dir" -}}
  {{- fail "Remove config.state_dir: the chart keeps the state on its own volume. To move that, set statefulset.storageClass or daemonset.hostPath." -}}
{{- end -}}
{{- if hasKey ($config.http | default dict) "listen" -}}
  {{- fail "Remove config.http.listen: the probes need the agent on every address. To change the port, set port." -}}
{{- end -}}
{{- if and (contains "/etc/chtail/secrets/" $text) (not .Values.existingSecret) -}}
  {{- fail "The config names a file in /etc/chtail/secrets. Set existingSecret to the name of the Secret that holds it." -}}
{{- end -}}
{{- if and (contains "LOCAL_CLICKHOUSE_URL" $text) (not (and $isDaemonSet .Values.daemonset.clickhouseSelector)) -}}
  {{- fail "The config uses LOCAL_CLICKHOUSE_URL. Set mode to daemonset, and daemonset.clickhouseSelector to the labels of your ClickHouse pods." -}}
{{- end -}}
{{- range $config.sources -}}
  {{- if and $isDaemonSet (or .cluster .cloud) -}}
    {{- fail (printf "The source %v has `cluster` or `cloud`, so the agent on every node would send all of its rows. Remove that key, or set mode to statefulset." .name) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
