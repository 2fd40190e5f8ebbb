apiVersion: apps/v1
kind: Deployment
metadata: {name: orders}
spec:
  template:
    metadata:
      annotations: {outrigger.io/name: orders, outrigger.io/drain: 5s, metadata.outrigger.io/lane: gray}
    spec:
      terminationGracePeriodSeconds: 30
      initContainers: [{name: setup}]
      volumes: []
      containers:
        - name: app
          env: [{name: A, value: b}]
          lifecycle: {preStop: {exec: {command: [sleep]}}}
          ports: [{name: http, containerPort: 8000}]
          readinessProbe: {httpGet: {path: /health, port: http}}
---
{"kind": "List", "items": [{"apiVersion": "v1", "kind": "Pod", "metadata": {}, "spec": {"containers": [{"name": "a"}]}}]}
