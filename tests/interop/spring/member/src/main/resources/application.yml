# A test turns one of these on.
spring.cloud:
  consul.enabled: false
  nacos.discovery.enabled: false
  zookeeper.enabled: false
  loadbalancer.cache.enabled: false
