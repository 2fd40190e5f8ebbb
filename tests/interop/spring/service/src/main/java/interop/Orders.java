package interop;

import org.springframework.cloud.openfeign.FeignClient;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestBody;

/** A service that is replaced under load, as OpenFeign finds it. */
@FeignClient("orders")
interface Orders {
  @GetMapping("/")
  String get();

  @PostMapping("/")
  String post(@RequestBody String body);
}
