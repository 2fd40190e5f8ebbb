package interop;

import de.codecentric.boot.admin.server.config.EnableAdminServer;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;

/** Spring Boot Admin, which finds instances in Eureka and calls their registered pages. */
@SpringBootApplication
@EnableAdminServer
public class Admin {
  /** Starts the server. */
  public static void main(String[] args) {
    SpringApplication.run(Admin.class, args);
  }
}
