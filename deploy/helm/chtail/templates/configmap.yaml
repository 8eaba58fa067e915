{{- include "chtail.validate" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "chtail.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labels" . | nindent 4 }}
data:
  chtail.yaml: |
    {{- include "chtail.config" . | nindent 4 }}
