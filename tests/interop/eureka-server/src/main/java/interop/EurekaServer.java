package interop;

import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cloud.netflix.eureka.server.EnableEurekaServer;

/** A Eureka server with nothing added. */
@SpringBootApplication
@EnableEurekaServer
public class EurekaServer {
  /** Starts the server. */
  public static void main(String[] args) {
    SpringApplication.run(EurekaServer.class, args);
  }
}
