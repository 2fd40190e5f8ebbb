balancer: peak_ewma
zones: {enabled: true, min_healthy_percent: 70, max_waiting: 32}
slow_start: off
health_check: {enabled: false, interval: 5s, timeout: 2s, unhealthy_after: 2, healthy_after: 1}
warm: false
connect_timeout: 1s
timeout: 60s
idle_timeout: 5m
retry:
  attempts: 3
  rescue_after: 1s
  per_try_timeout: off
  backoff: 25ms
  max_backoff: 2s
  max_body_bytes: 65536
  budget_percent: 20
  budget_min_per_second: 10
  wait_for_instance: 4s
# For a breaker that a user has tuned. defaults.rs has the values of one that nobody has.
circuit_breaker:
  enabled: true
  scope: service
  failure_rate: 50
  minimum_calls: 20
  window: 10s
  window_calls: 0
  open_for: 5s
  half_open_calls: 3
  slow_call_rate: 0
  slow_call_duration: 10s
  force: none
outlier:
  enabled: true
  consecutive_failures: 5
  base_ejection: 30s
  max_ejection: 5m
  max_ejected_percent: 50
  interval: 10s
  minimum_calls: 20
  success_rate_gap: 20
  latency_factor: 5
limits:
  max_concurrent: 1024
  max_concurrent_per_instance: 0
  max_queued: 0
  queue_timeout: 1s
  adaptive: true
  max_tunnels: 10000
collapse: false
protocol: auto
preserve_header_case: false
opaque_tunnels: false
buffer_body_bytes: 1048576
allow_pinning: false
preserve_host: false
forwarded_headers: false
rewrite_redirects: false
gzip:
  enabled: false
  min_bytes: 1024
  types: [text/*, application/json, application/*+json, application/xml, "*+xml", application/javascript]
mtls: {enabled: true, required: false}
inbound: {deny_by_default: false, report_only: false, max_concurrent: 1024}
