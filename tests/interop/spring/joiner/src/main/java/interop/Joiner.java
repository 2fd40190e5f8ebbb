package interop;

import io.micrometer.observation.ObservationRegistry;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cloud.client.loadbalancer.LoadBalanced;
import org.springframework.cloud.openfeign.EnableFeignClients;
import org.springframework.context.annotation.Bean;
import org.springframework.web.client.RestClient;
import org.springframework.web.client.RestTemplate;
import org.springframework.web.reactive.function.client.WebClient;

/** A Spring service with every kind of balanced client, Micrometer Tracing and a config client. */
@SpringBootApplication
@EnableFeignClients
public class Joiner {
  /** Starts the service. */
  public static void main(String[] args) {
    SpringApplication.run(Joiner.class, args);
  }

  @Bean
  @LoadBalanced
  @SuppressWarnings({"deprecation", "removal"})
  RestTemplate restTemplate(ObservationRegistry observations) {
    RestTemplate template = new RestTemplate();
    template.setObservationRegistry(observations);
    return template;
  }

  @Bean(defaultCandidate = false)
  @LoadBalanced
  RestClient.Builder restClient(ObservationRegistry observations) {
    return RestClient.builder().observationRegistry(observations);
  }

  @Bean(defaultCandidate = false)
  @LoadBalanced
  WebClient.Builder webClient(ObservationRegistry observations) {
    return WebClient.builder().observationRegistry(observations);
  }
}
