package interop;

import java.net.URI;
import java.util.List;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.cloud.client.ServiceInstance;
import org.springframework.cloud.client.discovery.DiscoveryClient;
import org.springframework.cloud.client.loadbalancer.LoadBalanced;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestClient;
import org.springframework.web.client.RestTemplate;
import org.springframework.web.reactive.function.client.WebClient;

/** Each route fetches a URL such as http://orders/42 with one kind of client. */
@RestController
@SuppressWarnings({"deprecation", "removal"})
class Routes {
  private final RestTemplate restTemplate;
  private final RestClient restClient;
  private final WebClient webClient;
  private final Orders orders;
  private final DiscoveryClient discovery;

  @Value("${greeting:none}")
  private String greeting;

  Routes(
      @LoadBalanced RestTemplate restTemplate,
      @LoadBalanced RestClient.Builder restClient,
      @LoadBalanced WebClient.Builder webClient,
      Orders orders,
      DiscoveryClient discovery) {
    this.restTemplate = restTemplate;
    this.restClient = restClient.build();
    this.webClient = webClient.build();
    this.orders = orders;
    this.discovery = discovery;
  }

  @GetMapping("/rest-template")
  String restTemplate(@RequestParam URI url) {
    return restTemplate.getForObject(url, String.class);
  }

  @GetMapping("/rest-client")
  String restClient(@RequestParam URI url) {
    return restClient.get().uri(url).retrieve().body(String.class);
  }

  @GetMapping("/web-client")
  String webClient(@RequestParam URI url) {
    return webClient.get().uri(url).retrieve().bodyToMono(String.class).block();
  }

  @GetMapping("/feign")
  String feign(@RequestParam URI url) {
    return orders.get(url.getPath().substring(1));
  }

  @GetMapping("/greeting")
  String greeting() {
    return greeting;
  }

  @GetMapping("/instances/{service}")
  List<URI> instances(@PathVariable String service) {
    return discovery.getInstances(service).stream().map(ServiceInstance::getUri).toList();
  }
}
