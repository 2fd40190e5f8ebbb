# docker compose -f deploy/hosts/compose.yaml up --build
#
# A registry, an app with its sidecar, and a caller that shows its answers. Each app shares its
# sidecar's network, so that localhost is the same for both. It needs Compose 2.30 or later.

x-outrigger: &outrigger
  image: outrigger:0.1.0
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  read_only: true
  cap_drop: [ALL]

x-sidecar: &sidecar
  <<: *outrigger
  environment:
    OUTRIGGER_EUREKA: http://control:8761/eureka
    OUTRIGGER_CONTROL: http://control:15010
    # Compose stops a sidecar only after its app, so there is nothing left to wait for.
    OUTRIGGER_DRAIN: "0"
  healthcheck: {test: [CMD, /usr/local/bin/outrigger, ready, --wait=1s], interval: 2s}
  depends_on: [control]

services:
  control:
    <<: *outrigger
    # No port is published, so only these containers can reach it.
    command: [control, "--listen=:15010", "--http-listen=:8761", --insecure]

  orders-sidecar:
    <<: *sidecar
    command: [run, --name=orders, --app-port=8000, --health-url=/]
  orders:
    image: python:3-alpine
    command: [python, -m, http.server, "8000"]
    init: true
    network_mode: service:orders-sidecar
    depends_on: {orders-sidecar: {condition: service_healthy}}
    # The app stops before its sidecar, so it first has the sidecar tell its callers. A restart undoes that.
    post_start:
      - command: [sh, -c, "wget -q -O /dev/null --post-data UP 127.0.0.1:15000/service-registry"]
    pre_stop:
      - command: [sh, -c, "wget -q -O /dev/null --post-data DOWN 127.0.0.1:15000/service-registry; sleep 5"]

  caller-sidecar:
    <<: *sidecar
    command: [run]
  caller:
    image: python:3-alpine
    command: [sh, -c, "while sleep 2; do wget -S -O /dev/null 127.0.0.1:15001/orders/; done"]
    init: true
    network_mode: service:caller-sidecar
    depends_on: {caller-sidecar: {condition: service_healthy}}
