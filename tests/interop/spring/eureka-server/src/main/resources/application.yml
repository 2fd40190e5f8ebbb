eureka:
  instance:
    hostname: localhost
  client:
    register-with-eureka: false
    fetch-registry: false
    service-url:
      defaultZone: ${eureka.server.my-url}
  server:
    # A server skips itself among its peers, so this leaves it with none, whatever its port.
    my-url: http://localhost:1/eureka/
    # A peer that takes longer than the stock 200 ms is sent the same change again, without end.
    peer-node-read-timeout-ms: 30000
    # The stock 30 s would only make the tests wait.
    response-cache-update-interval-ms: 500
    # Eureka can miss a change that comes while it builds a listing. That listing then stands until
    # the next change, or until it expires, after a stock 180 s.
    response-cache-auto-expiration-in-seconds: 1
