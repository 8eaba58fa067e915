apiVersion: 1

providers:
  - name: chtail
    folder: chtail
    type: file
    options:
      # Mount deploy/grafana/dashboards here.
      path: /var/lib/grafana/dashboards
