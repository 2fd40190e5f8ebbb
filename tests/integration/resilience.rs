//! The breaker, ejection and fallbacks.

use crate::support::*;

async fn ejected(sidecar: &Process) -> Vec<Value> {
    let instances = sidecar.admin("/services/svc").await["instances"].clone();
    instances
        .as_array()
        .unwrap()
        .iter()
        .map(|instance| instance["ejected"]["reason"].clone())
        .collect()
}

#[tokio::test]
async fn with_no_rules_a_dead_a_failing_and_a_hung_instance_cost_callers_nothing() {
    let (gone, failing, hung) = (dead(), App::answering(500, "").await, App::hung().await);
    let good = all([App::named("good"), App::named("good")]).await;
    for bad in [gone.address, failing.address, hung.address] {
        // A call is rescued only once its operation is known to be quick.
        let sidecar = Process::before(&[good[0].address], "").await;
        sidecar.bodies(3, "/svc/").await;
        sidecar.change_rules(&svc(&[bad, good[0].address, good[1].address], "")).await;
        assert_eq!(count(&sidecar.bodies(60, "/svc/").await, "good"), 60);
    }
    assert!(failing.requests() > 0 && hung.requests() > 0);
}

#[tokio::test]
async fn an_instance_that_fails_at_once_attracts_no_traffic() {
    let slow = || {
        App::new(async |_| {
            sleep(ms(20)).await;
            respond(200, "")
        })
    };
    let (failing, slow) = (App::answering(500, "").await, all([slow(), slow()]).await);
    let sidecar =
        Process::before(&[failing.address, slow[0].address, slow[1].address], "outlier: off").await;
    sidecar.bodies(90, "/svc/").await;
    assert!(failing.requests() <= 10, "{}", failing.requests());
}

#[tokio::test]
async fn the_breaker_opens_rejects_at_once_and_closes_after_its_trials() {
    let (app, answer) = App::switchable(500, "").await;
    let keys = "retry: {attempts: 1}, circuit_breaker: {open_for: 1h}";
    let sidecar = Process::before(&[app.address], keys).await;
    for _ in 0..20 {
        assert_eq!(sidecar.get("/svc/").await.error(), (500, ""));
    }
    let got = sidecar.get("/svc/").await;
    assert_eq!((got.error(), app.requests()), ((503, "circuit_open"), 20));
    assert!(got.header("retry-after").parse::<u32>().unwrap() > 3500);
    assert_eq!(sidecar.svc_metric("circuit_open").await, 1.0);

    let sidecar = Process::before(&[app.address], &keys.replace("1h", "100ms")).await;
    eventually!(sidecar.get("/svc/").await.error().1 == "circuit_open");
    answer.set((200, ""));
    eventually!(sidecar.get("/svc/").await.status == 200);
    assert_eq!(sidecar.admin("/services/svc").await["circuit"], "half_open");
    sidecar.bodies(2, "/svc/").await;
    assert_eq!(sidecar.admin("/services/svc").await["circuit"], "closed");
}

#[tokio::test]
async fn the_breaker_counts_neither_retried_failures_nor_4xx_nor_cancelled_calls() {
    let keys = "balancer: round_robin, outlier: off, circuit_breaker: {minimum_calls: 3, failure_rate: 10}";
    let (failing, missing, hung) =
        (App::answering(503, "").await, App::answering(404, "").await, App::hung().await);

    let sidecar = Process::before(&[failing.address, missing.address], keys).await;
    for _ in 0..10 {
        assert_eq!(sidecar.get("/svc/").await.error(), (404, ""));
    }
    let sidecar = Process::before(&[hung.address], keys).await;
    for calls in 1..=10 {
        let caller = raw(sidecar.proxy(), "GET /svc/ HTTP/1.1\r\n\r\n").await;
        eventually!(hung.requests() == calls);
        drop(caller);
        // The caller's going away reaches the instance.
        eventually!(hung.open_connections() == 0);
    }
    assert_eq!(sidecar.outcomes("cancelled").await, 10.0);
}

#[tokio::test]
async fn a_breaker_opens_on_slow_calls_or_by_force() {
    let app = App::new(async |_| {
        sleep(ms(30)).await;
        respond(200, "")
    })
    .await;
    let keys = "circuit_breaker: {window_calls: 3, slow_call_rate: 100, slow_call_duration: 20ms, open_for: 1h}";
    let sidecar = Process::before(&[app.address], keys).await;
    sidecar.bodies(3, "/svc/").await;
    assert_eq!(sidecar.get("/svc/").await.error(), (503, "circuit_open"));

    sidecar.change_rules(&svc(&[app.address], "circuit_breaker: {force: closed}")).await;
    sidecar.bodies(5, "/svc/").await;
    sidecar.change_rules(&svc(&[app.address], "circuit_breaker: {force: open}")).await;
    assert_eq!(sidecar.get("/svc/").await.json()["detail"], "a rule forces its circuit open");
}

#[tokio::test]
async fn five_failures_in_a_row_eject_an_instance_and_a_change_of_rules_keeps_it_out() {
    let (bad, good) = (App::answering(500, "").await, App::named("good").await);
    let endpoints = [bad.address, good.address];
    let sidecar = Process::before(&endpoints, "balancer: round_robin").await;
    sidecar.bodies(30, "/svc/").await;
    assert_eq!(ejected(&sidecar).await, [json!("consecutive_failures"), Value::Null]);

    sidecar.change_rules(&svc(&endpoints, "balancer: random")).await;
    sidecar.bodies(30, "/svc/").await;
    assert_eq!((bad.requests(), sidecar.svc_metric("endpoints_ejected").await), (5, 1.0));
}

#[tokio::test]
async fn an_ejected_instance_returns() {
    let ((flaky, answer), good) = (App::switchable(500, "").await, App::named("good").await);
    let sidecar = Process::before(
        &[flaky.address, good.address],
        "outlier: {consecutive_failures: 2, base_ejection: 200ms}",
    )
    .await;
    eventually!(
        sidecar.get("/svc/").await.ok() == "good"
            && sidecar.svc_metric("ejections_total").await > 0.0
    );
    answer.set((200, "back"));
    eventually!(sidecar.get("/svc/").await.ok() == "back");
}

#[tokio::test]
async fn when_every_instance_fails_none_is_ejected_but_by_rule_and_then_the_cap_holds() {
    let literal = "{consecutive_failures: 5}";
    for (instances, outlier, cap) in [(4, "on", 0.0), (4, literal, 2.0), (1, literal, 0.0)] {
        let apps = all((0..instances).map(|_| App::answering(500, "its own"))).await;
        let keys = &format!(
            "balancer: round_robin, circuit_breaker: off, retry: {{attempts: 1}}, outlier: {outlier}"
        );
        let sidecar =
            Process::before(&apps.iter().map(|app| app.address).collect::<Vec<_>>(), keys).await;
        for _ in 0..50 {
            assert_eq!(sidecar.get("/svc/").await.body, "its own");
        }
        assert_eq!(sidecar.svc_metric("endpoints_ejected").await, cap);
    }
}

#[tokio::test]
async fn instances_are_ejected_for_their_success_rate_and_their_latency() {
    let calls = Arc::new(AtomicUsize::new(0));
    let flaky = App::new(move |_| {
        std::future::ready(respond([200, 500][calls.fetch_add(1, SeqCst) % 2], ""))
    })
    .await;
    let slow = App::new(async |_| {
        sleep(ms(150)).await;
        respond(200, "")
    });
    let (slow, good) = (slow.await, all([App::named("a"), App::named("b")]).await);
    let keys =
        "balancer: round_robin, outlier: {interval: 1s, minimum_calls: 4, base_ejection: 1h}";
    let sidecar =
        Process::before(&[flaky.address, slow.address, good[0].address, good[1].address], keys)
            .await;
    eventually!({
        sidecar.bodies(4, "/svc/").await;
        ejected(&sidecar).await
            == [json!("success_rate"), json!("latency"), Value::Null, Value::Null]
    });
}

#[tokio::test]
async fn a_fixed_fallback_replaces_the_sidecars_errors_and_by_rule_the_instances() {
    let (gone, failing) = (dead(), App::answering(500, "its own").await);
    let sidecar = Process::before(&[gone.address], "fallback: {status: 200, body: '[]'}").await;
    let got = sidecar.get("/svc/").await;
    assert_eq!(
        (got.header("x-outrigger-fallback"), got.header("content-type")),
        ("connect_failed", "application/json")
    );
    assert_eq!(got.ok(), "[]");

    sidecar.change_rules(&svc(&[failing.address], "fallback: {body: spare}")).await;
    assert_eq!(sidecar.get("/svc/").await.body, "its own");
    sidecar
        .change_rules(&svc(&[failing.address], "fallback: {body: spare, when: [server_error]}"))
        .await;
    assert_eq!(sidecar.get("/svc/").await.ok(), "spare");
}

#[tokio::test]
async fn a_fallback_service_gets_only_what_is_safe_to_send_and_cannot_loop() {
    let (gone, resetting, spare) = (dead(), App::resetting().await, App::echo().await);
    let rules = json!({"services": {
        "gone": {"endpoints": [gone.address], "fallback": {"service": "spare"}},
        "resetting": {"endpoints": [resetting.address], "fallback": {"service": "spare"}},
        "spare": {"endpoints": [spare.address]},
        "ping": {"fallback": {"service": "pong"}},
        "pong": {"fallback": {"service": "ping"}},
    }});
    let sidecar = Process::with_rules("", &rules.to_string()).await;
    let seen = sidecar.request("POST", "/gone/a").body("b").send().await.json();
    assert_eq!((&seen["target"], &seen["body"]), (&json!("/a"), &json!("b")));
    assert_eq!(sidecar.request("PUT", "/resetting/").body("b").send().await.json()["body"], "b");
    assert_eq!(
        sidecar.request("POST", "/resetting/").send().await.error(),
        (502, "upstream_reset")
    );
    assert_eq!(sidecar.get("/ping/").await.error(), (503, "no_endpoints"));
}

#[tokio::test]
async fn a_hung_instance_is_ejected_even_if_every_caller_gives_up_early() {
    let (hung, good) = (App::hung().await, App::named("good").await);
    let sidecar = Process::before(
        &[hung.address, good.address],
        "balancer: round_robin, retry: {rescue_after: 300ms}",
    )
    .await;
    eventually!({
        let _ = tokio::time::timeout(ms(100), sidecar.request("POST", "/svc/").send()).await;
        ejected(&sidecar).await[0] == "consecutive_failures"
    });
}

#[tokio::test]
async fn a_response_that_stalls_before_its_promised_length_is_a_failure() {
    let app = App::raw(async |mut stream| {
        read_head(&mut stream).await;
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf").await.unwrap();
        read_to_close(&mut stream).await;
    })
    .await;
    let sidecar = Process::before(
        &[app.address],
        "idle_timeout: 1200ms, circuit_breaker: {minimum_calls: 1}",
    )
    .await;
    read_to_close(&mut raw(sidecar.proxy(), "GET /svc/ HTTP/1.1\r\n\r\n").await).await;
    assert_eq!(sidecar.get("/svc/").await.error(), (503, "circuit_open"));
}
