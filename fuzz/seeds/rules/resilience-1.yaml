services:
  recommendations:
    fallback: {status: 200, body: "[]"}
  search:
    fallback: {service: search-simple, when: [circuit_open, timeout, server_error]}
