//! Plain calls to an instance whose app is dead, unhealthy, starting or draining.

use tempfile::{NamedTempFile, TempDir};

use crate::support::*;

async fn post(sidecar: &Process) -> Got {
    sidecar.plain("POST", "/").body("x").send().await
}

#[tokio::test]
async fn a_dead_apps_calls_go_to_a_sibling_as_they_came_and_a_live_ones_stay() {
    let (fleet, a, b) = (Fleet::start("").await, App::named("a").await, App::echo().await);
    let log = NamedTempFile::new().unwrap();
    let [first, second] =
        fleet.join([(&a, &format!("--access-log {}", log.path().display())), (&b, "")]).await;
    assert_eq!((post(&first).await.ok(), b.requests()), ("a".into(), 0));

    kill(a).await;
    let large = "x".repeat(300_000);
    for (call, body) in [
        (first.plain("GET", "/a%2Fb?c"), ""),
        (first.plain("POST", "/a%2Fb?c"), "small"),
        (first.plain("POST", "/a%2Fb?c"), &large),
        (first.plain("POST", "/a%2Fb?c").http2(), "small"),
    ] {
        let seen =
            call.header("x-forwarded-for", "10.1.1.1").body(body.to_owned()).send().await.json();
        assert_eq!((&seen["target"], &seen["body"]), (&json!("/a%2Fb?c"), &json!(body)));
        assert_eq!(seen["headers"]["host"], first.inbound().to_string());
        assert_eq!(seen["headers"]["x-forwarded-for"], "10.1.1.1, 127.0.0.1");
        assert!(!seen["headers"].to_string().contains("outrigger"), "{}", seen["headers"]);
    }
    assert_eq!(
        first.plain("POST", "/").grpc().body("x").send().await.json()["version"],
        "HTTP/2.0"
    );

    eventually!(first.inbound_calls("success").await == 6.0);
    assert_eq!(
        (first.handovers("dead").await, first.inbound_calls("connect_failed").await),
        (5.0, 0.0)
    );
    assert_eq!(second.handovers("dead").await, 0.0);
    assert_shows(
        &first.ask("status").await.1,
        &["6 calls so far", "siblings UP: 1; handed over: 5 dead"],
    );
    let lines = || std::fs::read_to_string(&log).unwrap();
    eventually!(lines().lines().count() == 6);
    let last: Value = serde_json::from_str(lines().lines().last().unwrap()).unwrap();
    assert_eq!([&last["direction"], &last["handover"]], ["inbound", "dead"]);
    assert_eq!(last["endpoint"], second.inbound().to_string());
}

#[tokio::test]
async fn a_call_that_the_app_took_with_it_is_sent_again_only_where_that_is_safe() {
    for (keys, repeated) in [
        ("", "GET PUT"),
        ("retry: {methods: [POST]}", "GET PUT POST"),
        ("retry: {attempts: 1}", ""),
    ] {
        let (fleet, a, b) =
            (Fleet::start(keys).await, App::resetting().await, App::named("b").await);
        let [first, _second] = fleet.join([(&a, ""), (&b, "")]).await;
        for method in ["GET", "PUT", "POST"] {
            let got = first.plain(method, "/").body("x").send().await;
            let expected =
                if repeated.contains(method) { (200, "") } else { (502, "upstream_reset") };
            assert_eq!(
                (got.error(), got.header("x-outrigger-unsent")),
                (expected, ""),
                "{keys} {method}"
            );
        }
    }
}

#[tokio::test]
async fn an_apps_own_errors_are_no_reason_to_hand_over() {
    let (fleet, a, b) =
        (Fleet::start("").await, App::answering(503, "mine").await, App::named("b").await);
    let [first, _second] = fleet.join([(&a, ""), (&b, "")]).await;
    for _ in 0..30 {
        assert_eq!(first.plain("GET", "/").send().await.body, "mine");
    }
    assert_eq!((a.requests(), b.requests()), (30, 0));
}

#[tokio::test]
async fn an_app_gets_calls_only_while_it_is_up_but_always_its_own_pages() {
    let (fleet, b) = (Fleet::start("").await, App::named("b").await);
    let [_second] = fleet.join([(&b, "")]).await;
    let (a, answer) = App::switchable(503, "a").await;
    let first = fleet.sidecar(a.address, "--health-url /health --health-interval 50ms").await;
    first.until_listing(1).await;
    let expect = async |cause: &str| {
        let before = first.handovers(cause).await;
        assert_eq!(
            (post(&first).await.ok(), first.handovers(cause).await),
            ("b".into(), before + 1.0)
        );
        for page in ["/health", "/actuator/info"] {
            assert_eq!(first.plain("GET", page).send().await.body, "a");
        }
    };
    let until =
        async |status: &str| eventually!(first.admin("/status").await["app"]["status"] == status);
    expect("starting").await;
    answer.set((200, "a"));
    until("UP").await;
    assert_eq!(post(&first).await.ok(), "a");

    answer.set((503, "a"));
    until("DOWN").await;
    expect("unhealthy").await;
    answer.set((200, "a"));
    until("UP").await;

    first.admin_post("/drain", "").await;
    expect("draining").await;
    first.admin_post("/service-registry", "UP").await;
    assert_eq!(post(&first).await.ok(), "a");
}

#[tokio::test]
async fn a_draining_app_serves_what_no_sibling_takes() {
    let (fleet, a, b) = (Fleet::start("").await, App::named("a").await, App::named("b").await);
    let [first] = fleet.join([(&a, "")]).await;
    first.admin_post("/drain", "").await;
    assert_eq!(post(&first).await.ok(), "a");

    // A sibling that is still listed as UP, but drains too.
    let second = fleet.sidecar(b.address, "--register false --drained").await;
    fleet.list_for_ever(second.inbound()).await;
    first.until_listing(1).await;
    assert_eq!((post(&first).await.ok(), b.requests()), ("a".into(), 0));
    assert_eq!(first.handovers("draining").await, 0.0);

    kill(a).await;
    assert_eq!((post(&first).await.ok(), first.handovers("draining").await), ("b".into(), 1.0));
}

#[tokio::test]
async fn a_call_is_handed_over_once_and_the_first_sidecar_tries_the_next_sibling() {
    let fleet = Fleet::start("retry: {wait_for_instance: 300ms}").await;
    let (a, b, c) = (App::named("a").await, App::named("b").await, App::named("c").await);
    let [first, second, third] = fleet.join([(&a, ""), (&b, ""), (&c, "")]).await;
    kill(a).await;
    kill(b).await;
    for _ in 0..10 {
        assert_eq!(post(&first).await.ok(), "c");
    }
    assert_eq!((first.handovers("dead").await, c.requests()), (10.0, 10));

    kill(c).await;
    let got = post(&first).await;
    assert_eq!(got.error(), (502, "connect_failed"));
    assert_eq!(got.header("x-outrigger-unsent"), first.inbound().to_string());
    assert_eq!(first.inbound_calls("connect_failed").await, 1.0);
    assert_eq!(second.handovers("dead").await + third.handovers("dead").await, 0.0);
}

#[tokio::test]
async fn a_call_waits_out_the_restart_of_the_only_app() {
    let (fleet, away, app) = (Fleet::start("").await, dead(), App::named("back").await);
    let log = NamedTempFile::new().unwrap();
    let sidecar =
        fleet.sidecar(away.address, &format!("--access-log {}", log.path().display())).await;
    let call = tokio::spawn(sidecar.plain("POST", "/").body("x").send());
    eventually!(sidecar.metric("inbound_requests_queued{service=\"orders\"}").await == 1.0);
    sleep(ms(500)).await;
    let _revived = away.revive(app.address);
    assert_eq!(call.await.unwrap().ok(), "back");
    let line = || std::fs::read_to_string(&log).unwrap();
    eventually!(line().ends_with('\n'));
    let logged: Value = serde_json::from_str(&line()).unwrap();
    assert_eq!(logged["attempts"].as_array().unwrap().len(), 2, "{logged}");
    assert!(logged["waited"]["instance"].as_f64().unwrap() > 400.0, "{logged}");
}

#[tokio::test]
async fn siblings_come_from_the_control_plane_too_and_are_never_let_go() {
    let (registry, a, b) = (Registry::start().await, App::named("a").await, App::named("b").await);
    let start = async |app| {
        let flags = format!(
            "{} {} --unsubscribe-after 100ms",
            registry.flag(),
            registry.process.control_flag()
        );
        Process::sidecar(&format!(
            "{flags} {PLAIN} {} --health-interval 1h",
            as_service("orders", app)
        ))
        .await
    };
    let (first, _second) = (start(&a).await, start(&b).await);
    eventually!(first.admin("/status").await["inbound"]["siblings"] == 1);
    sleep(ms(500)).await;
    let status = first.admin("/status").await;
    assert_eq!((&status["streamed"], &status["inbound"]["siblings"]), (&json!(true), &json!(1)));
    kill(a).await;
    assert_eq!(post(&first).await.ok(), "b");
}

#[tokio::test]
async fn a_caller_with_a_sidecar_goes_elsewhere_itself_unless_it_could_not() {
    let fleet = Fleet::start("balancer: round_robin, outlier: off").await;
    let (a, b) = (App::named("a").await, App::named("b").await);
    let [first, _second] = fleet.join([(&a, ""), (&b, "")]).await;
    let caller = fleet.stale_caller(2, "").await;
    first.admin_post("/drain", "").await;
    let call =
        async |size| caller.request("POST", "/orders/").body("x".repeat(size)).send().await.ok();
    for _ in 0..4 {
        assert_eq!(call(1).await, "b");
    }
    assert!(
        first.handovers("draining").await == 0.0 && first.inbound_calls("no_endpoints").await > 0.0
    );
    for _ in 0..4 {
        assert_eq!(call(100_000).await, "b");
    }
    assert!(first.handovers("draining").await > 0.0);
}

#[tokio::test]
async fn a_mirrors_copy_is_never_handed_to_the_instances_that_got_the_call() {
    let keys = "routes: [{subset: {version: v1}, mirror: {subset: {version: v2}}}]";
    let (fleet, live, shadow) =
        (Fleet::start(keys).await, App::named("v1").await, App::named("v2").await);
    let [_first, second] =
        fleet.join([(&live, "--metadata version=v1"), (&shadow, "--metadata version=v2")]).await;
    let caller = fleet.stale_caller(2, "").await;
    caller.request("POST", "/orders/").send().await.ok();
    eventually!(shadow.requests() == 1);
    kill(shadow).await;
    caller.request("POST", "/orders/").send().await.ok();
    eventually!(second.inbound_calls("connect_failed").await == 1.0);
    assert_eq!(live.requests(), 2);
}

#[tokio::test]
async fn a_handover_neither_lends_the_sidecars_identity_nor_loses_a_callers() {
    let allow =
        "allow: [orders, cart, {anonymous: true, paths: [/public/**]}], balancer: round_robin";
    let (fleet, authority, files) =
        (Fleet::start(allow).await, Authority::new(), TempDir::new().unwrap());
    let (a, b, own) =
        (App::echo().await, App::echo().await, authority.identify("orders", files.path()));
    let [first, second] = fleet.join([(&a, &own), (&b, &own)]).await;
    let caller = fleet.stale_caller(2, &authority.identify("cart", files.path())).await;
    kill(a).await;

    let forged = |path| {
        first.plain("GET", path).header("x-forwarded-client-cert", "URI=spiffe://mesh.local/cart")
    };
    assert!(
        forged("/public/a").send().await.json()["headers"]["x-forwarded-client-cert"].is_null()
    );
    assert_eq!(forged("/private").send().await.error(), (403, "denied"));
    for _ in 0..4 {
        let seen = caller.request("POST", "/orders/private").body("x").send().await.json();
        assert!(seen["headers"]["x-forwarded-client-cert"].as_str().unwrap().ends_with("/cart"));
    }
    assert_eq!(first.handovers("dead").await, 1.0);

    // The sibling judges the call again, by its own rules.
    second.change_rules("services: {orders: {allow: [orders]}}").await;
    assert_eq!(forged("/public/a").send().await.error(), (403, "denied"));
}

#[tokio::test]
async fn a_large_body_is_not_lost_to_a_sibling_that_refuses_it() {
    let (fleet, a, b) = (
        Fleet::start("balancer: round_robin, outlier: off").await,
        App::named("a").await,
        App::echo().await,
    );
    let [first, _second] = fleet.join([(&a, ""), (&b, "")]).await;
    let away = dead();
    let lingering = fleet.sidecar(away.address, "--register false").await;
    fleet.list_for_ever(lingering.inbound()).await;
    first.until_listing(3).await;
    kill(a).await;
    let large = "x".repeat(2_000_000);
    for is_chunked in [false, false, true, true] {
        let call = first.plain("POST", "/").body(large.clone());
        let call = if is_chunked { call.header("transfer-encoding", "chunked") } else { call };
        let seen = call.send().await.json();
        assert!(seen["body"] == large && seen["headers"]["expect"].is_null());
    }
    assert!(lingering.inbound_calls("no_endpoints").await >= 2.0);
}

#[tokio::test]
async fn a_call_that_breaks_the_app_is_not_sent_again_and_again_while_it_waits() {
    let (fleet, app, away) = (Fleet::start("").await, App::resetting().await, dead());
    let [sidecar] = fleet.join([(&app, "")]).await;
    fleet.list_for_ever(away.address).await;
    sidecar.until_listing(2).await;
    let before = app.connections();
    assert_eq!(sidecar.plain("GET", "/").send().await.status, 502);
    assert_eq!(app.connections() - before, 4);
}

#[tokio::test]
async fn the_limits_that_rules_set_for_callers_do_not_begin_with_a_handover() {
    let keys = "timeout: 20ms, retry: {per_try_timeout: 10ms}, rate_limit: {per_second: 1}, circuit_breaker: {force: open}";
    let slow = async |_| {
        sleep(ms(100)).await;
        respond(200, "slow")
    };
    let (fleet, a, b) = (Fleet::start(keys).await, App::new(slow).await, App::new(slow).await);
    let [first, _second] = fleet.join([(&a, ""), (&b, "")]).await;
    assert_eq!(post(&first).await.ok(), "slow");
    kill(a).await;
    for _ in 0..3 {
        assert_eq!(post(&first).await.ok(), "slow");
    }
}
