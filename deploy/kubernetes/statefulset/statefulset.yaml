apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chtail
  labels:
    app.kubernetes.io/name: chtail
spec:
  # A second replica would send every row again.
  replicas: 1
  serviceName: chtail
  # Under the default policy, a pod that a wrong config keeps unready is not replaced when the config is corrected.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: chtail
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
      containers:
        - name: chtail
          image: chtail:local
          env:
            - name: CHTAIL_CONFIG
              value: /etc/chtail/config/chtail.yaml
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            # Records describe the servers, which share neither the agent's pod nor its node.
            - name: OTEL_RESOURCE_ATTRIBUTES
              value: k8s.namespace.name=$(POD_NAMESPACE)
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
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { cpu: '2', memory: 1Gi }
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
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
