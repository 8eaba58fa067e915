apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - daemonset.yaml
  - local-clickhouse.yaml
# The generated name changes with the content, so an edit restarts the agents.
configMapGenerator:
  - name: chtail
    files: [chtail.yaml]
