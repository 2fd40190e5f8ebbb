package interop;

import java.net.URI;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cloud.client.loadbalancer.LoadBalanced;
import org.springframework.context.annotation.Bean;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestTemplate;

/** A service of Spring Cloud 2.2, which balances with Ribbon. */
@SpringBootApplication
@RestController
public class Ribbon {
  /** Starts the service. */
  public static void main(String[] args) {
    SpringApplication.run(Ribbon.class, args);
  }

  @Bean
  @LoadBalanced
  RestTemplate balanced() {
    return new RestTemplate();
  }

  @GetMapping("/rest-template")
  String restTemplate(@RequestParam URI url) {
    return balanced().getForObject(url, String.class);
  }
}
