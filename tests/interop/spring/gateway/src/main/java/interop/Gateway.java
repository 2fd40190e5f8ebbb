package interop;

import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;

/** A Spring Cloud Gateway with nothing added but a filter and a predicate of its own. */
@SpringBootApplication
public class Gateway {
  /** Starts it. */
  public static void main(String[] args) {
    // When a caller hangs up as soon as it has its answer, Gateway may close a pooled connection
    // that the next call has already taken. That call gets a 500, with or without a sidecar.
    System.setProperty("spring.cloud.gateway.server.webflux.httpclient.pool.type", "DISABLED");
    SpringApplication.run(Gateway.class, args);
  }
}
