services:
  reports:
    limits: {max_concurrent: 50, max_concurrent_per_instance: 10, max_queued: 100, queue_timeout: 2s}
    rate_limit: {per_second: 10, burst: 20}
