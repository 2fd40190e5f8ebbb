package interop;

import org.springframework.beans.factory.annotation.Value;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cloud.netflix.eureka.server.EnableEurekaServer;
import org.springframework.context.annotation.Bean;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.core.userdetails.UserDetailsService;
import org.springframework.security.web.SecurityFilterChain;

/** A Eureka server, behind basic auth if it is given a password. */
@SpringBootApplication
@EnableEurekaServer
public class EurekaServer {
  /** Starts the server. */
  public static void main(String[] args) {
    SpringApplication.run(EurekaServer.class, args);
  }

  @Bean
  SecurityFilterChain security(
      HttpSecurity http,
      UserDetailsService users,
      @Value("${spring.security.user.password:}") String password,
      @Value("${interop.csrf:false}") boolean wantsCsrfTokens)
      throws Exception {
    if (!password.isEmpty()) {
      http.authorizeHttpRequests(all -> all.anyRequest().authenticated());
      http.httpBasic(Customizer.withDefaults());
      // Read-only, or Spring stores a bcrypt hash of the password, which slows every request.
      http.userDetailsService(users::loadUserByUsername);
    }
    if (!wantsCsrfTokens) {
      http.csrf(csrf -> csrf.disable());
    }
    return http.build();
  }
}
