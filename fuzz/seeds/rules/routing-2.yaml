aliases:
  - {path: /users/**, service: user-service}
  - {path: /legacy/**, service: monolith, strip_prefix: false}
  - {path: /**, service: website, unless_service: true}
path_prefix: /api
hidden_services: [monolith]
blocked_services: [billing-admin, "internal-*"]
