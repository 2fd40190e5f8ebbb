package interop;

import static java.nio.charset.StandardCharsets.ISO_8859_1;

import jakarta.servlet.http.HttpServlet;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.BufferedReader;
import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStreamReader;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;
import java.time.Duration;
import java.util.Base64;
import java.util.Collections;
import org.apache.catalina.LifecycleException;
import org.apache.catalina.startup.Tomcat;

/** Tomcat and Java's own client, for the differential test. Its clients.py has their formats. */
public final class Plain {
  private Plain() {}

  /** With a directory it serves, and without one it calls. */
  public static void main(String[] arguments) throws Exception {
    if (arguments.length > 0) {
      serve(arguments[0]);
      return;
    }
    var client = HttpClient.newHttpClient();
    var lines = new BufferedReader(new InputStreamReader(System.in, ISO_8859_1));
    for (String line; (line = lines.readLine()) != null; ) {
      try {
        System.out.println(call(client, line.split(" ", -1)));
      } catch (IOException | IllegalArgumentException e) {
        System.out.println("failed");
      }
    }
  }

  private static String call(HttpClient client, String[] words)
      throws IOException, InterruptedException {
    var decoder = Base64.getDecoder();
    byte[] body = decoder.decode(words[3]);
    var publisher =
        words[4].equals("chunked")
            ? BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(body))
            : BodyPublishers.ofByteArray(body);
    var request = HttpRequest.newBuilder(URI.create(new String(decoder.decode(words[1]))));
    request.method(words[0], publisher).timeout(Duration.ofSeconds(60));
    for (String header : new String(decoder.decode(words[2]), ISO_8859_1).split("\n")) {
      String[] parts = header.split(": ", 2);
      request.header(parts[0], parts[1]);
    }
    var response = client.send(request.build(), BodyHandlers.ofByteArray());
    var head = new StringBuilder();
    var headers = response.headers().map();
    headers.forEach((k, all) -> all.forEach(v -> head.append(k + ": " + v + "\n")));
    var encoder = Base64.getEncoder();
    return response.statusCode()
        + " "
        + encoder.encodeToString(head.toString().getBytes(ISO_8859_1))
        + " "
        + encoder.encodeToString(response.body());
  }

  private static void serve(String directory) throws LifecycleException {
    var tomcat = new Tomcat();
    tomcat.setBaseDir(directory);
    tomcat.setPort(0);
    tomcat.getConnector().setProperty("address", "127.0.0.1");
    var context = tomcat.addContext("", null);
    Tomcat.addServlet(context, "echo", new Echo()).addMapping("/*");
    tomcat.start();
    System.out.println("serving on 127.0.0.1:" + tomcat.getConnector().getLocalPort());
    tomcat.getServer().await();
  }

  private static final class Echo extends HttpServlet {
    private static final long serialVersionUID = 1;

    @Override
    protected void service(HttpServletRequest request, HttpServletResponse response)
        throws IOException {
      String query = request.getQueryString() == null ? "" : "?" + request.getQueryString();
      var seen = new StringBuilder(request.getMethod() + " " + request.getRequestURI() + query);
      for (String name : Collections.list(request.getHeaderNames())) {
        var values = Collections.list(request.getHeaders(name));
        values.forEach(v -> seen.append("\n" + name + ": " + v));
      }
      seen.append("\n\n" + new String(request.getInputStream().readAllBytes(), ISO_8859_1));
      String[] reply = request.getHeader("x-reply").split(" ");
      response.setStatus(Integer.parseInt(reply[0]));
      for (int n = 0; n < Integer.parseInt(reply[1]); n++) {
        response.addHeader(n < 2 ? "Set-Cookie" : "X-R" + n, "r=" + n);
      }
      if (reply[2].equals("length")) {
        response.setContentLength(seen.length());
      }
      response.flushBuffer();
      response.getOutputStream().write(seen.toString().getBytes(ISO_8859_1));
    }
  }
}
