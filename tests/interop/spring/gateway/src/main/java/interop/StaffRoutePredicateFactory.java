package interop;

import java.util.function.Predicate;
import org.springframework.cloud.gateway.handler.predicate.AbstractRoutePredicateFactory;
import org.springframework.stereotype.Component;
import org.springframework.web.server.ServerWebExchange;

/** The predicate Staff, which holds for a request that names its user. */
@Component
public class StaffRoutePredicateFactory extends AbstractRoutePredicateFactory<Object> {
  /** It has no arguments. */
  public StaffRoutePredicateFactory() {
    super(Object.class);
  }

  @Override
  public Predicate<ServerWebExchange> apply(Object config) {
    return exchange -> exchange.getRequest().getHeaders().getFirst("X-User") != null;
  }
}
