{{/* Cut so that the longest suffix, -local-clickhouse, still fits the 63 characters of a Service's name. */}}
{{- define "chtail.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-chtail" .Release.Name) (contains "chtail" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 46 | trimSuffix "-" -}}
{{- end -}}

{{- define "chtail.selectorLabels" -}}
app.kubernetes.io/name: chtail
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "chtail.labels" -}}
{{ include "chtail.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* The chart's labels win, because the selectors depend on them. Takes the root context and the user's labels. */}}
{{- define "chtail.labelsWith" -}}
{{- merge (include "chtail.labels" (first .) | fromYaml) (last . | default dict) | toYaml -}}
{{- end -}}

{{/* Helm reads a tag of digits as a float, and would print a long one with an exponent. */}}
{{- define "chtail.image" -}}
{{- $tag := .Values.image.tag -}}
{{- printf "%s:%v" .Values.image.repository (ternary $tag (int64 $tag) (kindIs "string" $tag)) | quote -}}
{{- end -}}

{{- define "chtail.config" -}}
{{- $own := dict "state_dir" "/var/lib/chtail" "http" (dict "listen" (printf ":%d" (int .Values.port))) -}}
{{- merge $own .Values.config | toYaml -}}
{{- end -}}
