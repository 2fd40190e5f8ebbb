package interop;

import org.springframework.cloud.openfeign.FeignClient;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;

/** The service "orders", as OpenFeign finds it. */
@FeignClient("orders")
interface Orders {
  @GetMapping("{target}")
  String get(@PathVariable String target);
}
