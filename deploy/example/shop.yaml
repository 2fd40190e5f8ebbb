# Two unchanged apps. `checkout` calls http://orders/, a name that only the registry knows.
apiVersion: v1
kind: Namespace
metadata:
  name: shop
  labels:
    outrigger.io/inject: enabled
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders
  namespace: shop
spec:
  replicas: 2
  selector:
    matchLabels: {app: orders}
  template:
    metadata:
      labels: {app: orders, version: v1}
      annotations:
        # Its calls come in through the sidecar, also those of Java services that have none.
        outrigger.io/inbound-plain: "true"
    spec:
      containers:
        - name: app
          image: python:3-alpine
          # As a container's first process, Python would ignore SIGTERM.
          command: [sh, -c, "trap exit TERM; python -m http.server 8000 & wait"]
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet: {path: /, port: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: checkout
  namespace: shop
spec:
  selector:
    matchLabels: {app: checkout}
  template:
    metadata:
      labels: {app: checkout}
      annotations:
        outrigger.io/capture: "true"
    spec:
      containers:
        - name: app
          image: python:3-alpine
          command: [sh, -c, "trap exit TERM; while sleep 1; do wget -S -O /dev/null http://orders/; done"]
