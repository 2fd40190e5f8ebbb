//! What holds for one of Zuul's routes alone. `test_gateways.py` has real Zuul judge the rest.

use crate::support::*;

#[tokio::test]
async fn only_the_route_that_says_so_passes_a_sensitive_header() {
    for global in ["zuul.sensitive-headers: Authorization", ""] {
        let routes = "zuul.routes:
  open: {path: /open/**, serviceId: orders, sensitiveHeaders: }
  shut: {path: /shut/**, serviceId: orders}";
        let fleet = SpringFleet::start(&format!("{global}\n{routes}")).await;
        for sidecar in fleet.both_ways("").await {
            for (path, passes) in
                [("/open/", true), ("/zuul/open/", true), ("/shut/", false), ("/orders/", false)]
            {
                let seen = sidecar.request("GET", path).header("authorization", "a").send().await;
                assert_eq!(
                    seen.json()["headers"]["authorization"] == "a",
                    passes,
                    "{global} {path}"
                );
            }
        }
    }
}

#[tokio::test]
async fn no_spelling_of_a_call_gets_around_what_zuul_refused() {
    let fleet = SpringFleet::start(
        "zuul:
  prefix: /api
  ignored-patterns: [/*/orders/admin/**, /**/*.bak]
  routes:
    local: {path: /orders/local/**, url: 'forward:/local'}
    numbered: {path: '/n/{id:[0-9]+}', serviceId: orders}
    first: {path: /twice/**, serviceId: billing}
    second: {path: /twice/**, url: 'http://ECHO/second'}",
    )
    .await;
    for sidecar in fleet.both_ways("").await {
        for (path, expected) in [
            ("/api/orders/admin/1", "404"),
            ("/api/ORDERS/admin/1", "404"),
            ("/zuul/api/orders//admin/1", "404"),
            ("/api/orders/x/..;/admin/1", "404"),
            ("http://orders/admin/1", "404"),
            ("/api/orders/%6Cocal/1", "403"),
            ("/api/twice/../secret", "404"),
            ("/api/orders/admins/a..b", "/admins/a..b"),
            ("/api/orders/a%3b.bak", "404"),
            ("/api/orders/%252e%252e/secret", "404"),
            ("/api/n/abc", "404"),
            ("/api/n/12", "/n/12"),
            ("/api/orders/;session=1", "/;session=1"),
            ("/api/twice", "/second"),
            ("/api/twice/", "/second/"),
        ] {
            assert_eq!(reached(&sidecar, path).await, expected, "{path}");
        }
    }
}

#[tokio::test]
async fn a_service_that_is_called_zuul_keeps_its_name() {
    let fleet = SpringFleet::start("zuul.routes.orders: /o/**").await;
    fleet.registry.register(&instance("ZUUL", fleet.echo.address)).await;
    let sidecar = fleet.with_spring_config().await;
    assert_eq!(
        [reached(&sidecar, "/zuul/o/1").await, reached(&sidecar, "http://orders/1").await],
        ["/o/1", "/1"]
    );
}

#[tokio::test]
async fn a_routes_rate_limit_is_kept() {
    let fleet = SpringFleet::start(
        "zuul:
  routes.shop: {path: /shop/**, serviceId: orders}
  ratelimit: {enabled: true, policy-list.shop: [{limit: 1, refresh-interval: 600, type: [url]}]}",
    )
    .await;
    let sidecar = fleet.with_spring_config().await;
    for (path, expected) in
        [("/shop/1", "/1"), ("/shop/1", "429"), ("/shop/2", "/2"), ("/orders/1", "/1")]
    {
        assert_eq!(reached(&sidecar, path).await, expected, "{path}");
    }
}

#[tokio::test]
async fn the_callers_that_the_file_denies_are_refused_and_no_others() {
    for (origins, expected) in [("127.0.0.0/8", "403"), ("10.0.0.1", "/1")] {
        let file =
            format!("zuul.ratelimit: {{enabled: true, deny-request.origins: ['{origins}']}}");
        let fleet = SpringFleet::start(&file).await;
        assert_eq!(reached(&fleet.with_spring_config().await, "/orders/1").await, expected);
    }
}

#[tokio::test]
async fn only_a_sidecars_file_gets_a_route_to_the_config_server() {
    let file = "zuul.routes.a: /a/**\nspring.cloud.config: {uri: 'http://config.invalid', enabled: false}\n";
    assert!(!imported(file).await.0.contains("configserver"));
    assert!(imported(&format!("{file}sidecar.port: 1")).await.0.contains("/configserver/**"));
}
