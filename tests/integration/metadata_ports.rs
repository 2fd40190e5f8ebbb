//! The other ports that Spring's instances name in their metadata.

use crate::support::*;

async fn register(registry: &Registry, app: &App, key: &str, port: u16) {
    let record = with(&instance("SVC", app.address), json!({"metadata": {key: port.to_string()}}));
    registry.register(&record).await;
}

#[tokio::test]
async fn only_grpc_calls_go_to_the_grpc_port() {
    for key in ["gRPC_port", "gRPC.port"] {
        let (registry, web, grpc) =
            (Registry::start().await, App::named("web").await, App::named("grpc").await);
        register(&registry, &web, key, grpc.address.port()).await;
        let sidecar = Process::sidecar(&format!("{QUICK} {}", registry.flag())).await;
        let call = || sidecar.request("POST", "/svc/shop.Cart/Add");
        for _ in 0..2 {
            assert_eq!(call().grpc().send().await.body, "grpc");
            assert_eq!(call().http2().send().await.body, "web");
            assert_eq!(call().send().await.body, "web");
        }
    }
}

#[tokio::test]
async fn an_inbound_port_takes_grpc_calls_to_its_apps_grpc_port() {
    let (registry, web, grpc) =
        (Registry::start().await, App::named("web").await, App::named("grpc").await);
    let flags = format!(
        "{QUICK} {} {} --inbound-plain --inbound-listen 127.0.0.1:0 --metadata gRPC_port={}",
        registry.flag(),
        as_service("svc", &web),
        grpc.address.port()
    );
    let sidecar = Process::sidecar(&flags).await;
    eventually!(sidecar.get("/svc/").await.body == "web");
    let before = sidecar.admin("/status").await["inbound"]["calls"].as_u64().unwrap();
    let call = sidecar.request("POST", "/svc/shop.Cart/Add").grpc();
    assert_eq!(call.send().await.body, "grpc");
    eventually!(sidecar.admin("/status").await["inbound"]["calls"].as_u64().unwrap() > before);
}

#[tokio::test]
async fn a_health_check_asks_the_management_port_where_that_has_the_page() {
    let registry = Registry::start().await;
    let (app, own) = App::switchable(404, "").await;
    let (management, managed) = App::switchable(503, r#"{"status":"DOWN"}"#).await;
    register(&registry, &app, "management.port", management.address.port()).await;
    let check = "{path: /actuator/health, interval: 20ms, unhealthy_after: 1, healthy_after: 1}";
    let rules = format!("services: {{svc: {{health_check: {check}}}}}");
    let sidecar = Process::with_rules(&format!("{QUICK} {}", registry.flag()), &rules).await;
    let is_in_service =
        async || sidecar.admin("/services/svc").await["instances"][0]["in_service"].clone();
    for (on_own, on_management, expected) in [
        (200, 503, false),
        (404, 200, true),
        (503, 404, false),
        (200, 401, true),
        (404, 404, false),
    ] {
        own.set((on_own, ""));
        managed.set((on_management, ""));
        eventually!(is_in_service().await == expected);
    }
    drop(management);
    own.set((200, ""));
    eventually!(is_in_service().await == true);
}
