package interop;

import com.fasterxml.jackson.core.json.JsonWriteFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.json.JsonMapper;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import java.util.TreeMap;
import org.springframework.boot.WebApplicationType;
import org.springframework.boot.builder.SpringApplicationBuilder;
import org.springframework.boot.context.properties.bind.Bindable;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.core.env.EnumerablePropertySource;
import org.springframework.core.env.StandardEnvironment;

/** Starts an empty Spring app for each line of its input, and prints its settings under app. */
public class ConfigClient {
  record Start(int id, String[] arguments, Map<String, Object> variables) {}

  /** Serves until its input ends. */
  public static void main(String[] args) throws IOException {
    ObjectMapper json = JsonMapper.builder().enable(JsonWriteFeature.ESCAPE_NON_ASCII).build();
    var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line = input.readLine(); line != null; line = input.readLine()) {
      Start start = json.readValue(line, Start.class);
      System.out.println("settings " + start.id() + " " + json.writeValueAsString(run(start)));
    }
    System.exit(0);
  }

  private static Map<String, Object> run(Start start) {
    var environment =
        new StandardEnvironment() {
          @Override
          public Map<String, Object> getSystemEnvironment() {
            return start.variables();
          }
        };
    var app = new SpringApplicationBuilder(ConfigClient.class).web(WebApplicationType.NONE);
    try (var context = app.environment(environment).run(start.arguments())) {
      var settings = new TreeMap<String, Object>();
      for (var source : context.getEnvironment().getPropertySources()) {
        if (source instanceof EnumerablePropertySource<?> listed) {
          for (String name : listed.getPropertyNames()) {
            if (name.startsWith("app.") && !name.startsWith("app.list")) {
              settings.put(name, context.getEnvironment().getProperty(name));
            }
          }
        }
      }
      // Only the binder knows that a list replaces another whole.
      var binder = Binder.get(context.getEnvironment());
      binder
          .bind("app.list", Bindable.listOf(String.class))
          .ifBound(list -> settings.put("app.list", list));
      return settings;
    }
  }
}
