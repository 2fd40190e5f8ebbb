package interop;

import java.util.List;
import java.util.Map;
import org.springframework.cloud.client.ServiceInstance;
import org.springframework.cloud.client.discovery.DiscoveryClient;
import org.springframework.cloud.client.serviceregistry.Registration;
import org.springframework.cloud.client.serviceregistry.ServiceRegistry;
import org.springframework.context.ApplicationContext;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestTemplate;

/** What the tests ask of the service. */
@RestController
class Routes {
  private final RestTemplate balanced;
  private final DiscoveryClient discovery;
  private final ApplicationContext context;

  Routes(RestTemplate balanced, DiscoveryClient discovery, ApplicationContext context) {
    this.balanced = balanced;
    this.discovery = discovery;
    this.context = context;
  }

  @GetMapping("/hello")
  String hello() {
    return "spring";
  }

  @GetMapping("/balanced/{service}")
  String get(@PathVariable String service) {
    return balanced.getForObject("http://" + service + "/", String.class);
  }

  @GetMapping("/instances/{service}")
  List<Map<String, Object>> instances(@PathVariable String service) {
    return discovery.getInstances(service).stream().map(Routes::describe).toList();
  }

  /** Does what the actuator's serviceregistry endpoint does. */
  @PostMapping("/status/{status}")
  @SuppressWarnings("unchecked")
  void setStatus(@PathVariable String status) {
    ServiceRegistry<Registration> registry = context.getBean(ServiceRegistry.class);
    registry.setStatus(context.getBean(Registration.class), status);
  }

  private static Map<String, Object> describe(ServiceInstance instance) {
    return Map.of("uri", instance.getUri(), "metadata", instance.getMetadata());
  }
}
