defaults:
  inbound: {deny_by_default: true}
services:
  orders:
    mtls: {required: true}
    allow:
      - checkout
      - {identity: "spiffe://mesh.local/report-*", methods: [GET], paths: ["/orders/**"]}
