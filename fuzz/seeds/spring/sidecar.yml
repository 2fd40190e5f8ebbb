server: {port: "${PORT:${random.int[1,9]}}", servlet.context-path: /api}
spring:
  application.name: shop
  profiles: {active: a, group.a: [b]}
  cloud:
    nacos.discovery: {server-addr: "n:1", metadata: {a: b}}
    loadbalancer: {retry.max-retries-on-next-service-instance: 2}
    gateway.routes:
      - id: a
        uri: lb://orders
        predicates: ["Path=/a/{id}/**", "Header=a, b", "Weight=g, 8", "Host=**.a.b"]
        filters: ["StripPrefix=1", "RewritePath=/a/(?<b>.*), /$\\{b}", "SetPath=/{id}", {name: Retry, args: {retries: 2}}]
sidecar: {port: 8000, health-uri: "http://localhost:8000/health"}
eureka.client.service-url.defaultZone: http://e/eureka
orders.ribbon: {listOfServers: "a:1,b:2", ReadTimeout: 100, MaxAutoRetries: 1}
hystrix.command.default.circuitBreaker.errorThresholdPercentage: 50
resilience4j.circuitbreaker.instances.orders: {failureRateThreshold: 50.0, waitDurationInOpenState: PT5S}
zuul: {prefix: /z, routes: {a: {path: /a/**, serviceId: orders}, b: {url: "https://h/b"}}}
---
spring.config.activate.on-profile: "(a & !c) | d"
