services:
  shop:
    rewrite: {strip_prefix: /api, add_prefix: /v2}
    request_headers: {set: {x-tenant: acme}, remove: [cookie]}
    response_headers: {add: {x-served-by: mesh}}
    forwarded_headers: true
    rewrite_redirects: true
    cors: {allow_origins: ["https://*.example.com"], allow_credentials: true, max_age: 1h}
    gzip: on
    mirror: {service: shop-next, percent: 5}
    fault: {delay: 2s, delay_percent: 1}
