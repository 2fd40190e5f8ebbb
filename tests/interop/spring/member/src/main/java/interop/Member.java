package interop;

import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cloud.client.loadbalancer.LoadBalanced;
import org.springframework.context.annotation.Bean;
import org.springframework.web.client.RestTemplate;

/** A Spring service in a Nacos, Consul or ZooKeeper fleet. */
@SpringBootApplication
public class Member {
  /** Starts the service. */
  public static void main(String[] args) {
    SpringApplication.run(Member.class, args);
  }

  @Bean
  @LoadBalanced
  RestTemplate balanced() {
    return new RestTemplate();
  }
}
