package interop;

import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;

/** A Spring Cloud Gateway with nothing added but a filter and a predicate of its own. */
@SpringBootApplication
public class Gateway {
  /** Starts it. */
  public static void main(String[] args) {
    SpringApplication.run(Gateway.class, args);
  }
}
