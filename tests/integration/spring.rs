//! `--spring-config` and `outrigger import`.

use crate::support::*;

#[tokio::test]
async fn it_registers_and_serves_what_the_old_sidecar_did() {
    let fleet = SpringFleet::start("info.app.name: Shop\neureka.client.proxy-host: p").await;
    let sidecar = fleet.with_spring_config().await;
    eventually!(fleet.registry.first("shop").await["status"] == "UP");
    assert!(sidecar.proxy().ip().is_loopback());
    assert!(sidecar.logged("application.yml:5: eureka.client.proxy-host: it has no effect"));

    let seen = sidecar.request("GET", "/orders/1?a=b").header("cookie", "c").send().await.json();
    assert_eq!(
        [&seen["target"], &seen["headers"]["x-forwarded-prefix"], &seen["headers"]["cookie"]],
        ["/1?a=b", "/orders", "c"]
    );
    for (path, body) in [
        ("/ping", "OK"),
        ("/health", r#"{"status":"UP"}"#),
        ("/actuator/health", r#"{"status":"UP"}"#),
        ("/actuator/info", r#"{"app":{"name":"Shop"}}"#),
        ("/hosts/nobody", "[]"),
    ] {
        assert_eq!(sidecar.get(path).await.ok(), body);
    }
    for path in ["/hosts/orders", "/hosts?appName=ORDERS"] {
        let host = &sidecar.get(path).await.json()[0];
        assert_eq!(
            (&host["serviceId"], &host["uri"]),
            (&json!("ORDERS"), &json!(format!("http://{}", fleet.echo.address)))
        );
    }
    assert_eq!(sidecar.get("/hosts").await.status, 400);
    assert_eq!(sidecar.metric("unknown_service_total").await, 0.0);
    let by_host = sidecar.request("GET", "/health").header("host", "orders").send().await;
    assert_eq!(by_host.json()["target"], "/health");

    let status = sidecar.address("status-listen");
    assert_eq!(
        fleet.registry.first("shop").await["healthCheckUrl"],
        format!("http://{status}/actuator/health")
    );
    assert_eq!(
        (
            sidecar.status("/actuator/health").await.status,
            sidecar.status("/hosts/orders").await.status
        ),
        (200, 404)
    );
}

const ZUUL: &str = "
zuul:
  prefix: /api
  ignored-services: bill*
  ignored-patterns: /**/admin/**
  sensitive-headers: Cookie
  routes:
    rest: {path: /**, url: 'http://ECHO/old'}
    billing: /pay/**
    kept: {path: /kept/**, serviceId: ORDERS, stripPrefix: false}
spring.cloud.config.uri: http://ECHO/config
";

async fn follows_zuul(sidecar: &Process) {
    for (path, expected) in [
        ("/api/orders/1", "/1"),
        ("/orders/1", "404"),
        ("/api/pay/1", "/1"),
        ("/api/kept/1", "/kept/1"),
        ("/api/billing/1", "/old/billing/1"),
        ("/api/orders/admin/1", "404"),
        ("/api/orders/%61dmin;a=b/1", "404"),
        ("/api/configserver/shop.yml", "/config/shop.yml"),
    ] {
        assert_eq!(reached(sidecar, path).await, expected, "{path}");
    }
    let seen = sidecar.request("GET", "/api/pay/").header("cookie", "c").send().await.json();
    assert_eq!(
        (&seen["headers"]["x-forwarded-prefix"], &seen["headers"]["cookie"]),
        (&json!("/api/pay"), &Value::Null)
    );
    assert_eq!(sidecar.request("GET", "/1").header("host", "billing").send().await.status, 404);
    assert_eq!(sidecar.get("/ping").await.ok(), "OK");
}

#[tokio::test]
async fn zuuls_routes_hold_and_so_does_what_import_prints_of_them() {
    let fleet = SpringFleet::start(ZUUL).await;
    follows_zuul(&fleet.with_spring_config().await).await;

    for (flags, file) in
        [("", "all.yaml"), ("--only rules", "rules.yaml"), ("--only settings", "flags.yaml")]
    {
        let (code, printed, _) =
            finished(fleet.command(&format!("import application.yml {flags}"))).await;
        assert_eq!(code, 0);
        std::fs::write(fleet.directory.path().join(file), printed).unwrap();
    }
    for file in ["all.yaml", "rules.yaml"] {
        assert_eq!(finished(fleet.command(&format!("check {file}"))).await.0, 0);
    }
    follows_zuul(&fleet.sidecar("--config all.yaml").await).await;
    follows_zuul(&fleet.sidecar("--config flags.yaml --rules rules.yaml").await).await;
}

#[tokio::test]
async fn flags_and_rules_files_are_laid_over_springs_settings() {
    let fleet = SpringFleet::start(
        "eureka.instance.metadata-map: {a: spring, b: spring}\nribbon.ConnectTimeout: 70",
    )
    .await;
    std::fs::write(fleet.directory.path().join("rules.yaml"), "defaults: {timeout: 3s}").unwrap();
    let sidecar =
        fleet.sidecar("--spring-config . --name other --metadata b=flag --rules rules.yaml").await;
    eventually!(!fleet.registry.first("other").await.is_null());
    let record = fleet.registry.first("other").await;
    assert_eq!(
        [&record["vipAddress"], &record["metadata"]["a"], &record["metadata"]["b"]],
        ["other", "spring", "flag"]
    );
    let defaults = &sidecar.admin("/rules").await["rules"]["defaults"];
    assert_eq!([&defaults["timeout"], &defaults["connect_timeout"]], ["3s", "70ms"]);
}

#[tokio::test]
async fn a_list_of_servers_is_used_only_while_the_registry_has_none() {
    let listed = App::named("listed").await;
    let fleet = SpringFleet::start(&format!(
        "orders.ribbon.listOfServers: {0}\nstock.ribbon.listOfServers: {0}",
        listed.address
    ))
    .await;
    let sidecar = fleet.with_spring_config().await;
    assert_eq!(
        (reached(&sidecar, "/orders/1").await, sidecar.get("/stock/").await.ok()),
        ("/1".into(), "listed".into())
    );
}

#[tokio::test]
async fn a_bad_value_is_refused_with_its_line_and_without_its_password() {
    let fleet = SpringFleet::start("eureka.instance.metadata-map.zone: z\neureka.client.availability-zones.us-east-1: z\neureka.client.serviceUrl.z: http://me:se#cret@host/").await;
    for line in ["run --spring-config application.yml", "import application.yml"] {
        let (code, printed, error) = finished(fleet.command(line)).await;
        assert!(code != 0 && printed.is_empty() && !error.contains("cret"), "{error}");
        assert!(error.contains("application.yml:6: eureka.client.serviceUrl.z: "), "{error}");
    }
}

#[tokio::test]
async fn a_gateway_route_for_every_path_takes_only_its_own_calls() {
    let route = "{uri: 'lb://billing', predicates: ['Host=pay.test'], filters: [PrefixPath=/paid]}";
    let fleet = SpringFleet::start(&format!("spring.cloud.gateway.routes: [{route}]")).await;
    let sidecar = fleet.with_spring_config().await;
    assert_eq!(
        (reached(&sidecar, "/orders/1").await, sidecar.get("/ping").await.ok()),
        ("404".into(), "OK".into())
    );
    let own = sidecar.request("GET", "/orders/1").header("host", "pay.test").send().await;
    assert_eq!(own.json()["target"], "/paid/orders/1");
}
