apiVersion: v1
kind: Service
metadata:
  name: chtail
  labels:
    app.kubernetes.io/name: chtail
spec:
  clusterIP: None
  # /metrics matters most while the agent is not shipping.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: chtail
  ports:
    - { name: http, port: 9464, targetPort: http }
