//! The keys of Feign, Hystrix, Ribbon and Resilience4j, in a running sidecar.

use crate::support::*;

async fn rules_of(keys: &str) -> Value {
    let sidecar = SpringFleet::start(keys).await.with_spring_config().await;
    sidecar.admin("/rules").await["rules"].take()
}

#[tokio::test]
async fn feigns_timeouts_hold_under_either_prefix() {
    let hung = App::hung().await;
    for prefix in ["feign", "spring.cloud.openfeign"] {
        let fleet = SpringFleet::start(&format!(
            "{prefix}.client.config:
  slow: {{readTimeout: 100, url: 'http://{}'}}
  default: {{connectTimeout: 700, read-timeout: 90000, default-request-headers.x-from: shop}}",
            hung.address
        ))
        .await;
        let sidecar = fleet.with_spring_config().await;
        assert_eq!(sidecar.get("/slow/").await.error(), (504, "timeout"));
        assert_eq!(sidecar.get("/orders/").await.json()["headers"]["x-from"], "shop");
        let defaults = &sidecar.admin("/rules").await["rules"]["defaults"];
        assert_eq!([&defaults["connect_timeout"], &defaults["timeout"]], ["700ms", "1m 30s"]);
    }
}

#[tokio::test]
async fn hystrix_still_bounds_a_call_whose_attempts_feign_times() {
    let rules = rules_of(
        "hystrix.command.default.execution.isolation.thread.timeoutInMilliseconds: 3000
ribbon.ReadTimeout: 9000
feign.client.config.default.readTimeout: 1000",
    )
    .await;
    let defaults = &rules["defaults"];
    assert_eq!([&defaults["timeout"], &defaults["retry"]["per_try_timeout"]], ["3s", "1s"]);
}

#[tokio::test]
async fn a_thread_pool_limits_calls_where_hystrix_used_threads() {
    let pools = "hystrix.threadpool:
  default: {coreSize: 20, maxQueueSize: 100}
  orders: {maximumSize: 30, allowMaximumSizeToDivergeFromCoreSize: true, maxQueueSize: -1}\n";
    let limits =
        |keys: &Value| json!([keys["limits"]["max_concurrent"], keys["limits"]["max_queued"]]);
    let rules = rules_of(pools).await;
    assert_eq!(
        [limits(&rules["defaults"]), limits(&rules["services"]["orders"])],
        [json!([20, 5]), json!([30, 0])]
    );
    let zuul = rules_of(&format!("{pools}zuul.prefix: /api")).await;
    assert_eq!(limits(&zuul["defaults"]), json!([1024, 0]));
}

#[tokio::test]
async fn a_ribbon_client_calls_its_vip_addresses_under_its_own_keys() {
    let (failing, _) = App::switchable(503, "").await;
    let fleet = SpringFleet::start(
        "shop.ribbon.DeploymentContextBasedVipAddresses: nobody,orders
stock.ribbon: {DeploymentContextBasedVipAddresses: failing, MaxAutoRetriesNextServer: 0}",
    )
    .await;
    fleet.registry.register(&instance("FAILING", failing.address)).await;
    let sidecar = fleet.with_spring_config().await;
    assert_eq!(
        [reached(&sidecar, "/shop/1").await, reached(&sidecar, "/stock/1").await],
        ["/1", "503"]
    );
    assert_eq!(failing.requests(), 1);
}

#[tokio::test]
async fn a_template_limits_only_the_instances_that_build_on_it() {
    let templates = "resilience4j:
  ratelimiter.configs.default: {limitForPeriod: 1, limitRefreshPeriod: 10m}
  bulkhead.configs.default.maxConcurrentCalls: 1
  timelimiter.configs.default.timeoutDuration: 7s
  retry.configs.default.maxAttempts: 9\n";
    let fleet = SpringFleet::start(&format!(
        "{templates}  ratelimiter.instances.billing.baseConfig: default"
    ))
    .await;
    let sidecar = fleet.with_spring_config().await;
    for (path, expected) in
        [("/orders/", "/"), ("/orders/", "/"), ("/billing/", "/"), ("/billing/", "429")]
    {
        assert_eq!(reached(&sidecar, path).await, expected, "{path}");
    }
    let told = |keys: &Value| {
        json!([keys["limits"]["max_concurrent"], keys["timeout"], keys["retry"]["attempts"]])
    };
    assert_eq!(told(&sidecar.admin("/rules").await["rules"]["defaults"]), json!([1024, "1m", 3]));
    let with_feign =
        rules_of(&format!("{templates}spring.cloud.openfeign.circuitbreaker.enabled: true")).await;
    assert_eq!(told(&with_feign["defaults"]), json!([1, "7s", 3]));
}

#[tokio::test]
async fn consuls_service_name_is_the_one_that_is_registered() {
    let file = "spring.application.name: shop\nsidecar.port: 1\nspring.cloud.consul.discovery.service-name: store";
    let (printed, notes) = imported(file).await;
    assert!(
        printed.contains("name: store\n") && !printed.contains("shop") && notes.is_empty(),
        "{printed}"
    );
}
