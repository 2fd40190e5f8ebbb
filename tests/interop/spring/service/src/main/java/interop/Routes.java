package interop;

import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestBody;
import org.springframework.web.bind.annotation.RequestHeader;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestTemplate;

/** What the tests and the benchmark ask of the service. */
@RestController
@SuppressWarnings({"deprecation", "removal"})
class Routes {
  private final RestTemplate balanced;
  private final Python python;
  private final Orders orders;

  Routes(RestTemplate balanced, Python python, Orders orders) {
    this.balanced = balanced;
    this.python = python;
    this.orders = orders;
  }

  @GetMapping("/hello")
  String hello(@RequestHeader(name = "X-Forwarded-Prefix", defaultValue = "") String prefix) {
    return "spring under " + prefix;
  }

  @GetMapping("/feign")
  String feign(@RequestParam String url) {
    return python.relay(url);
  }

  @GetMapping("/feign/orders")
  String getOrders() {
    return orders.get();
  }

  @PostMapping("/feign/orders")
  String postOrders(@RequestBody String body) {
    return orders.post(body);
  }

  @GetMapping("/balanced/{service}")
  String get(@PathVariable String service) {
    return balanced.getForObject("http://" + service + "/", String.class);
  }

  @PostMapping("/balanced/{service}")
  String post(@PathVariable String service, @RequestBody String body) {
    return balanced.postForObject("http://" + service + "/", body, String.class);
  }
}
