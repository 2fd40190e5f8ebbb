//! Balancing, as rules and flags set it up. The algorithms have their own tests.

use crate::support::*;

async fn three() -> (Vec<App>, Vec<SocketAddr>) {
    let apps = all(["a", "b", "c"].map(App::named)).await;
    let addresses = apps.iter().map(|app| app.address).collect();
    (apps, addresses)
}

async fn with_endpoints(flags: &str, endpoints: Value, keys: &str) -> Process {
    Process::with_rules(flags, &format!("services: {{svc: {{endpoints: {endpoints}, {keys}}}}}"))
        .await
}

#[tokio::test]
async fn every_balancer_takes_weights_from_rules_and_metadata() {
    let (_apps, at) = three().await;
    let endpoints = json!([{"address": at[0], "metadata": {"weight": 3}}, at[1], {"address": at[2], "weight": 0}]);
    for balancer in [
        "round_robin",
        "least_request",
        "hash, hash: {header: absent}",
        "peak_ewma",
        "random",
        "response_time",
    ] {
        let sidecar = with_endpoints("", endpoints.clone(), &format!("balancer: {balancer}")).await;
        let bodies = sidecar.bodies(120, "/svc/").await;
        let by_chance_or_time = ["peak_ewma", "random", "response_time"].contains(&balancer);
        let expected = if by_chance_or_time { 1..120 } else { 89..92 };
        assert!(
            expected.contains(&count(&bodies, "a")) && count(&bodies, "c") == 0,
            "{balancer}: {bodies:?}"
        );
    }
}

#[tokio::test]
async fn a_key_leads_to_one_instance_from_every_sidecar() {
    let (_apps, at) = three().await;
    for part in
        ["header: x-user", "cookie: user", "query: user", "path: true", "client_address: true"]
    {
        let keys = format!("hash: {{{part}}}");
        let sidecars = [
            Process::before(&at, &keys).await,
            Process::before(&[at[2], at[0], at[1]], &keys).await,
        ];
        let mut reached = std::collections::HashSet::new();
        for user in 0..30 {
            let call = |sidecar: &Process, noise: usize| {
                let call = sidecar.request("GET", &format!("/svc/{user}?n={noise}&user={user}"));
                call.header("x-user", &user.to_string())
                    .header("cookie", &format!("n={noise}; user={user}"))
                    .send()
            };
            let instance = call(&sidecars[0], 0).await.ok();
            assert_eq!(call(&sidecars[1], 1).await.ok(), instance, "{part}");
            reached.insert(instance);
        }
        assert_eq!(reached.len() > 1, part != "client_address: true", "{part}");
    }
}

#[tokio::test]
async fn a_sticky_cookie_brings_a_caller_back() {
    let (_apps, at) = three().await;
    let sidecar =
        Process::before(&at, "hash: {cookie: route, set_cookie: true, cookie_ttl: 1h}").await;
    for _ in 0..10 {
        let first = sidecar.get("/svc/").await;
        let (cookie, attributes) = first.header("set-cookie").split_once("; ").unwrap();
        assert_eq!(attributes, "Path=/; HttpOnly; Max-Age=3600");
        let again = sidecar.request("GET", "/svc/").header("cookie", cookie).send().await;
        assert_eq!((again.header("set-cookie"), &again.body), ("", &first.body));
    }
}

#[tokio::test]
async fn calls_stay_in_the_zone_then_leave_it_and_then_go_to_the_backup() {
    let (mut apps, at) = three().await;
    let endpoints = json!([
        {"address": at[0], "zone": "EAST"}, {"address": at[1], "zone": "west"}, {"address": at[2], "backup": true},
    ]);
    let sidecar = with_endpoints("--zone east", endpoints, "").await;
    for name in ["a", "b", "c"] {
        assert_eq!(count(&sidecar.bodies(20, "/svc/").await, name), 20);
        apps.remove(0);
    }
}

#[tokio::test]
async fn an_instance_that_joins_starts_slowly() {
    let (_apps, at) = three().await;
    let keys = "balancer: round_robin, slow_start: 1h";
    let sidecar = Process::before(&at[..1], keys).await;
    sidecar.get("/svc/").await.ok();
    sidecar.change_rules(&svc(&at[..2], keys)).await;
    assert!((1..60).contains(&count(&sidecar.bodies(200, "/svc/").await, "b")));
}

#[tokio::test]
async fn an_active_check_takes_an_instance_out_before_any_call_and_brings_it_back() {
    let ((sick, health), good) =
        (App::switchable(200, r#"{"status":"DOWN"}"#).await, App::named("good").await);
    let keys = "balancer: round_robin, health_check: {path: /health, interval: 20ms}";
    let sidecar = Process::before(&[sick.address, good.address], keys).await;
    eventually!(sidecar.admin("/services/svc").await["instances"][0]["fails_health_check"] == true);
    assert_eq!(count(&sidecar.bodies(10, "/svc/").await, "good"), 10);
    health.set((200, "back"));
    eventually!(sidecar.get("/svc/").await.ok() == "back");
}

#[tokio::test]
async fn a_warm_service_is_connected_before_its_first_call() {
    let app = App::named("ok").await;
    let sidecar = Process::before(&[app.address], "warm: true").await;
    eventually!(sidecar.svc_metric("upstream_connections_total").await == 1.0);
    assert_eq!(app.requests(), 0);
    sidecar.get("/svc/").await.ok();
    assert_eq!(app.connections(), 1);
}

#[tokio::test]
async fn workers_share_one_balancer_and_keep_their_own_connections() {
    let (apps, at) = three().await;
    let sidecar = Process::with_rules("--workers 2", &svc(&at, "balancer: round_robin")).await;
    sidecar.bodies(30, "/svc/").await;
    assert!(apps.iter().all(|app| (app.requests(), app.connections()) == (10, 2)));
}
