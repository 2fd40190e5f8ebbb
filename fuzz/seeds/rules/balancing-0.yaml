services:
  cart:
    hash: {cookie: route, set_cookie: true, cookie_ttl: 1h}
