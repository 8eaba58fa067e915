apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
# The generated name changes with the content, so an edit restarts the agent.
configMapGenerator:
  - name: chtail
    files: [chtail.yaml]
