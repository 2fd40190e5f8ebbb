defaults:
  timeout: 10s
services:
  orders:
    balancer: round_robin
    retry: {attempts: 2}
  legacy:
    endpoints:
      - 10.0.0.1:8080
      - {address: "https://legacy.internal", weight: 3, zone: b, metadata: {version: v2}}
