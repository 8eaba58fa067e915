{{- if eq .Values.mode "statefulset" }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "chtail.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labels" . | nindent 4 }}
spec:
  # A second replica would send every row again.
  replicas: 1
  serviceName: {{ include "chtail.fullname" . }}
  # Under the default policy, a pod that a wrong config keeps unready is not replaced when the config is corrected.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "chtail.selectorLabels" . | nindent 6 }}
  template:
    {{- include "chtail.pod" . | nindent 4 }}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.statefulset.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ .Values.statefulset.storageSize }} }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "chtail.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "chtail.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # /metrics matters most while the agent is not shipping.
  publishNotReadyAddresses: true
  selector:
    {{- include "chtail.selectorLabels" . | nindent 4 }}
  ports:
    - { name: http, port: {{ int .Values.port }}, targetPort: http }
{{- end }}
