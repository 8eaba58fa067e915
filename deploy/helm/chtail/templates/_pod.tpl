{{/* The pod template of both modes. */}}
{{- define "chtail.pod" -}}
{{- $isDaemonSet := eq .Values.mode "daemonset" -}}
{{- $name := include "chtail.fullname" . -}}
metadata:
  labels:
    {{- include "chtail.labelsWith" (list . .Values.podLabels) | nindent 4 }}
  annotations:
    {{- /* The checksum makes an edit of the config restart the agents. */}}
    {{- $annotations := dict "checksum/config" (include "chtail.config" . | sha256sum) }}
    {{- if not .Values.podMonitor.enabled }}
      {{- $annotations = merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString (int .Values.port))) }}
    {{- end }}
    {{- mergeOverwrite $annotations (.Values.podAnnotations | default dict) | toYaml | nindent 4 }}
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
    {{- if $value }}
      {{- dict $key $value | toYaml | nindent 2 }}
    {{- end }}
  {{- end }}
  securityContext:
    {{- toYaml .Values.podSecurityContext | nindent 4 }}
  {{- if $isDaemonSet }}
  initContainers:
    {{- /* The kubelet creates a hostPath for root, and fsGroup does not apply to it. */}}
    - name: own-state
      image: {{ include "chtail.image" . }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      {{- $user := .Values.podSecurityContext | default dict }}
      command: [chown, '{{ dig "runAsUser" 10001 $user | int64 }}:{{ dig "runAsGroup" 10001 $user | int64 }}', /var/lib/chtail]
      securityContext:
        runAsNonRoot: false
        runAsUser: 0
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL], add: [CHOWN] }
      resources:
        requests: { cpu: 10m, memory: 16Mi }
        limits: { cpu: 100m, memory: 64Mi }
      volumeMounts:
        - { name: state, mountPath: /var/lib/chtail }
  {{- end }}
  containers:
    - name: chtail
      image: {{ include "chtail.image" . }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      env:
        - name: CHTAIL_CONFIG
          value: /etc/chtail/config/chtail.yaml
        - name: POD_NAMESPACE
          valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
        {{- /* Records describe the server, so they name only what it shares with the agent. */}}
        {{- if $isDaemonSet }}
        - name: NODE_NAME
          valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
        - name: NODE_IP
          valueFrom: { fieldRef: { fieldPath: status.hostIP } }
        - name: OTEL_RESOURCE_ATTRIBUTES
          value: k8s.node.name=$(NODE_NAME),k8s.namespace.name=$(POD_NAMESPACE)
        {{- if .Values.daemonset.clickhouseSelector }}
        - name: LOCAL_CLICKHOUSE_URL
          value: http://{{ $name }}-local-clickhouse:8123
        {{- end }}
        {{- else }}
        - name: OTEL_RESOURCE_ATTRIBUTES
          value: k8s.namespace.name=$(POD_NAMESPACE)
        {{- end }}
        {{- with .Values.env }}
          {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.envFrom }}
      envFrom:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      ports:
        - { name: http, containerPort: {{ int .Values.port }} }
      startupProbe:
        httpGet: { path: /healthz, port: http }
        periodSeconds: 2
        failureThreshold: 60
      livenessProbe:
        httpGet: { path: /healthz, port: http }
        periodSeconds: 20
        timeoutSeconds: 10
      {{- /* With /readyz, a DaemonSet's pod on a node with no ClickHouse would stall every rollout. */}}
      readinessProbe:
        httpGet: { path: {{ ternary "/healthz" "/readyz" $isDaemonSet }}, port: http }
        timeoutSeconds: 5
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      securityContext:
        {{- toYaml .Values.securityContext | nindent 8 }}
      volumeMounts:
        - { name: config, mountPath: /etc/chtail/config, readOnly: true }
        - { name: state, mountPath: /var/lib/chtail }
        {{- if .Values.existingSecret }}
        - { name: secrets, mountPath: /etc/chtail/secrets, readOnly: true }
        {{- end }}
        {{- with .Values.extraVolumeMounts }}
          {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - name: config
      configMap: { name: {{ $name }} }
    {{- with .Values.existingSecret }}
    - name: secrets
      secret: { secretName: {{ quote . }}, defaultMode: 288 } # 0440
    {{- end }}
    {{- if $isDaemonSet }}
    - name: state
      hostPath:
        path: {{ .Values.daemonset.hostPath | default (printf "/var/lib/chtail-%s-%s" .Release.Namespace $name) | quote }}
        type: DirectoryOrCreate
    {{- end }}
    {{- with .Values.extraVolumes }}
      {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}
