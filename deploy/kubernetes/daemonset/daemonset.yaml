apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: chtail
  labels:
    app.kubernetes.io/name: chtail
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: chtail
  minReadySeconds: 10
  updateStrategy:
    type: RollingUpdate
    # One agent at a time can hold a node's state, so the old pod has to go first.
    rollingUpdate: { maxSurge: 0, maxUnavailable: 25% }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: chtail
      annotations:
        prometheus.io/scrape: 'true'
        prometheus.io/port: '9464'
    spec:
      nodeSelector:
        kubernetes.io/os: linux
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # The kubelet creates a hostPath for root, and fsGroup does not apply to it.
        - name: own-state
          image: chtail:local
          command: [chown, '10001:10001', /var/lib/chtail]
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
      containers:
        - name: chtail
          image: chtail:local
          env:
            - name: CHTAIL_CONFIG
              value: /etc/chtail/config/chtail.yaml
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: NODE_IP
              valueFrom: { fieldRef: { fieldPath: status.hostIP } }
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            # Records describe the server, which shares the agent's node and namespace but not its pod.
            - name: OTEL_RESOURCE_ATTRIBUTES
              value: k8s.node.name=$(NODE_NAME),k8s.namespace.name=$(POD_NAMESPACE)
          ports:
            - { name: http, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 20
            timeoutSeconds: 10
          # Not /readyz: a pod on a node with no ClickHouse would never be ready, and would stall every rollout.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 50m, memory: 192Mi }
            limits: { cpu: '1', memory: 768Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/chtail/config, readOnly: true }
            - { name: secrets, mountPath: /etc/chtail/secrets, readOnly: true }
            - { name: state, mountPath: /var/lib/chtail }
      volumes:
        - name: config
          configMap: { name: chtail }
        - name: secrets
          secret: { secretName: chtail, defaultMode: 288 } # 0440
        - name: state
          hostPath: { path: /var/lib/chtail, type: DirectoryOrCreate }
