# chtail as a sidecar of each server that the Altinity operator runs. Its state is on a volume of the pod's own, so it
# follows a pod that moves. Copy the parts that name chtail into your ClickHouseInstallation.
apiVersion: v1
kind: ConfigMap
metadata:
  name: chtail
data:
  chtail.yaml: |
    sources:
      # No `cluster`: every sidecar would then send every replica's rows.
      - name: main
        url: http://localhost:8123
        username: chtail
        password_file: /etc/chtail/secrets/clickhouse-password

    destinations:
      - name: collector
        type: otlp
        endpoint: http://otel-collector:4318

    http:
      listen: ':9464'
---
apiVersion: clickhouse.altinity.com/v1
kind: ClickHouseInstallation
metadata:
  name: example
spec:
  configuration:
    clusters:
      - name: main
        layout: { shardsCount: 2, replicasCount: 1 }
  defaults:
    templates:
      podTemplate: with-chtail
      dataVolumeClaimTemplate: data
  templates:
    podTemplates:
      - name: with-chtail
        spec:
          securityContext:
            runAsNonRoot: true
            # This is ClickHouse's group. chtail joins it, and so can write to its own volume.
            fsGroup: 101
            # Otherwise the kubelet goes through every data file at each start.
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: clickhouse
              image: clickhouse/clickhouse-server:25.8
              securityContext:
                runAsUser: 101
                runAsGroup: 101
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }

            - name: chtail
              image: chtail:local
              # While any container is down or unready, Kubernetes sends no client to the pod. So that chtail cannot take
              # ClickHouse out of service, it has no probes, and this loop restarts it inside the container.
              # SIGHUP restarts it on purpose.
              command:
                - sh
                - -c
                - |
                  trap 'kill $!; wait; exit 0' TERM
                  trap 'kill $!' HUP
                  while true; do
                    chtail run & wait
                    sleep 10 & wait
                  done
              env:
                - name: CHTAIL_CONFIG
                  value: /etc/chtail/config/chtail.yaml
                - name: POD_NAME
                  valueFrom: { fieldRef: { fieldPath: metadata.name } }
                - name: POD_NAMESPACE
                  valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
                - name: OTEL_RESOURCE_ATTRIBUTES
                  value: k8s.pod.name=$(POD_NAME),k8s.namespace.name=$(POD_NAMESPACE)
              ports:
                - { name: chtail, containerPort: 9464 }
              resources:
                requests: { cpu: 50m, memory: 192Mi }
                limits: { cpu: '1', memory: 1Gi }
              securityContext:
                runAsUser: 10001
                runAsGroup: 10001
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: chtail-config, mountPath: /etc/chtail/config, readOnly: true }
                - { name: chtail-secrets, mountPath: /etc/chtail/secrets, readOnly: true }
                - { name: chtail-state, mountPath: /var/lib/chtail }
                # The operator mounts ClickHouse's data in every container in which this path is free.
                - { name: chtail-no-data, mountPath: /var/lib/clickhouse, readOnly: true }
          volumes:
            # With `optional`, ClickHouse starts even if these two are missing.
            - name: chtail-config
              configMap: { name: chtail, optional: true }
            - name: chtail-secrets
              secret: { secretName: chtail, optional: true, defaultMode: 288 } # 0440
            - name: chtail-no-data
              emptyDir: {}

    volumeClaimTemplates:
      - name: data
        spec:
          accessModes: [ReadWriteOnce]
          resources:
            requests: { storage: 100Gi }
      - name: chtail-state
        spec:
          accessModes: [ReadWriteOnce]
          resources:
            requests: { storage: 1Gi }
