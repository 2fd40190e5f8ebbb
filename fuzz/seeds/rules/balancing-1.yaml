services:
  orders:
    slow_start: 30s
    health_check: {path: /actuator/health}
    warm: true
