//! Calls that reach no instance wait for one, and an overloaded service's calls wait for room.

use tokio::{net::TcpSocket, sync::Semaphore};

use crate::support::*;

async fn waiting(sidecar: &Process, reason: &str) -> f64 {
    sidecar.metric(&format!("requests_waiting{{service=\"svc\",reason=\"{reason}\"}}")).await
}

async fn waits(sidecar: &Process) -> f64 {
    sidecar.metric(r#"waits_total{service="svc",reason="instance"}"#).await
}

/// So that a slow machine cannot use the wait up.
const LONG_WAIT: &str = "retry: {wait_for_instance: 1m}";

#[tokio::test]
async fn a_post_and_a_tunnel_wait_for_an_instance_to_come_back_and_say_so() {
    let (away, app) = (dead(), App::echo().await);
    let sidecar = Process::before(&[away.address], LONG_WAIT).await;
    let body = "x".repeat(300_000);
    let call = tokio::spawn(sidecar.request("POST", "/svc/").debug().body(body.clone()).send());
    let mut tunnel = raw(sidecar.proxy(), "CONNECT svc:1 HTTP/1.1\r\n\r\n").await;
    eventually!(waiting(&sidecar, "instance").await == 2.0);
    assert_shows(&sidecar.ask("status").await.1, &["Waiting 2 now and 2 so far, for an instance"]);
    assert_shows(&sidecar.ask("explain /svc/").await.1, &["Wait for an instance to come back"]);

    let _back = away.revive(app.address);
    let got = call.await.unwrap();
    assert_eq!(got.outcomes(), ["connect_failed", "connect_failed", "connect_failed", "success"]);
    assert!(got.header("server-timing").contains("wait-instance;dur="));
    assert_eq!((got.json()["body"].as_str(), app.requests()), (Some(&*body), 1));
    assert!(read_head(&mut tunnel).await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn a_call_waits_for_an_instance_at_a_new_address_or_one_that_turns_up() {
    let (registry, away, app) = (Registry::start().await, dead(), App::named("new").await);
    let mut old = instance("svc", away.address);
    for status in ["UP", "STARTING"] {
        old["status"] = status.into();
        registry.register(&old).await;
        let flags = format!("{QUICK} {}", registry.flag());
        let sidecar = Process::with_rules(&flags, &format!("defaults: {{{LONG_WAIT}}}")).await;
        let call = tokio::spawn(sidecar.request("POST", "/svc/").send());
        eventually!(waiting(&sidecar, "instance").await == 1.0);
        registry.register(&instance("svc", app.address)).await;
        assert_eq!(call.await.unwrap().ok(), "new");
        assert_eq!(sidecar.outcomes("success").await, 1.0);
        registry.call("DELETE", &format!("/apps/svc/{}", app.address.port())).send().await.ok();
        eventually!(sidecar.admin("/services/svc").await["instances"][1].is_null());
    }
}

#[tokio::test]
async fn only_the_first_call_to_a_dead_service_waits() {
    let gone = dead();
    let sidecar = Process::before(&[gone.address], "").await;
    for _ in 0..10 {
        assert_eq!(sidecar.get("/svc/").await.error(), (502, "connect_failed"));
    }
    assert_eq!(waits(&sidecar).await, 1.0);
}

#[tokio::test]
async fn an_outage_whose_end_no_call_saw_does_not_use_up_the_next_wait() {
    let (registry, away) = (Registry::start().await, dead());
    let mut record = instance("svc", away.address);
    record["status"] = "STARTING".into();
    registry.register(&record).await;
    let flags = format!("{QUICK} {}", registry.flag());
    let sidecar = Process::with_rules(&flags, "defaults: {retry: {wait_for_instance: 1s}}").await;
    assert_eq!(sidecar.get("/svc/").await.error(), (503, "no_endpoints"));

    record["status"] = "UP".into();
    registry.register(&record).await;
    eventually!(sidecar.svc_metric("endpoints").await == 1.0);
    let before = waits(&sidecar).await;
    assert_eq!(sidecar.get("/svc/").await.error(), (502, "connect_failed"));
    assert_eq!(waits(&sidecar).await, before + 1.0);
}

#[tokio::test]
async fn no_call_waits_that_has_a_fallback_one_attempt_or_a_rule_against_it() {
    let gone = dead();
    for keys in
        ["fallback: {status: 502}", "retry: {attempts: 1}", "retry: {wait_for_instance: off}"]
    {
        let sidecar = Process::before(&[gone.address], keys).await;
        assert_eq!(
            (sidecar.get("/svc/").await.status, waits(&sidecar).await),
            (502, 0.0),
            "{keys}"
        );
    }
    let resetting = App::resetting().await;
    let sidecar = Process::before(&[resetting.address], "").await;
    assert_eq!(sidecar.request("POST", "/svc/").send().await.error(), (502, "upstream_reset"));
    assert_eq!((waits(&sidecar).await, resetting.connections()), (0.0, 1));
}

#[tokio::test]
async fn a_calls_own_time_limit_ends_its_wait() {
    let gone = dead();
    let sidecar =
        Process::before(&[gone.address], "timeout: 500ms, retry: {wait_for_instance: 1h}").await;
    assert!(matches!(sidecar.get("/svc/").await.status, 502 | 504));
    let sidecar = Process::before(&[gone.address], "retry: {wait_for_instance: 1h}").await;
    let call = sidecar.request("POST", "/svc/a/b").grpc().header("grpc-timeout", "500m");
    assert!(["4", "14"].contains(&call.send().await.header("grpc-status")));
}

#[tokio::test]
async fn an_instance_whose_backlog_is_full_is_waited_for_longer_than_one_that_is_away() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (address, listener) = (socket.local_addr().unwrap(), socket.listen(1).unwrap());
    let sidecar = Process::before(&[address], "").await;
    let serve = async || {
        loop {
            let mut stream = listener.accept().await.unwrap().0;
            if !read_head(&mut stream).await.is_empty() {
                let response = b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
                return stream.write_all(response).await.unwrap();
            }
        }
    };
    tokio::join!(sidecar.get("/svc/"), serve()).0.ok();

    let backlog = [raw(address, "").await, raw(address, "").await];
    let call = tokio::spawn(sidecar.request("POST", "/svc/").send());
    eventually!(waiting(&sidecar, "instance").await == 1.0);
    sleep(ms(5500)).await;
    drop(backlog);
    assert!(!call.is_finished());
    tokio::join!(call, soon(serve())).0.unwrap().ok();
}

#[tokio::test]
async fn an_overload_is_shed_and_shown_and_then_let_go() {
    // One worker, which does not notice that a caller has left.
    let worker = Arc::new(Semaphore::new(1));
    let app = App::new(move |_| {
        let worker = Arc::clone(&worker);
        let work = tokio::spawn(async move {
            let _busy = worker.acquire().await;
            sleep(ms(40)).await;
        });
        async { work.await.map(|()| respond(200, "")).unwrap() }
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    sidecar.bodies(10, "/svc/").await;

    let (proxy, refusals) = (sidecar.proxy(), Shared::<Vec<String>>::default());
    let seen = refusals.clone();
    let flood = tokio::spawn(async move {
        let mut ticks = tokio::time::interval(ms(16));
        for _ in 0..2500 {
            let (call, seen) = (Call::new(proxy, "GET", "/svc/").send(), seen.clone());
            tokio::spawn(async move {
                let refused =
                    tokio::time::timeout(ms(2000), call).await.ok().filter(|got| got.status != 200);
                seen.with(|seen| seen.extend(refused.map(|got| got.body)));
            });
            ticks.tick().await;
        }
    });
    eventually!(!refusals.get().is_empty());
    assert!(refusals.get()[0].contains("more calls than it can answer in time"));
    eventually!(
        waiting(&sidecar, "capacity").await > 0.0
            && sidecar.svc_metric("adaptive_limit").await > 0.0
    );
    eventually!(
        sidecar.ask("status").await.1.contains("a second; more calls wait briefly or are refused")
    );
    eventually!(sidecar.ask("explain /svc/").await.1.contains("Wait for the overloaded service"));

    flood.abort();
    eventually!(sidecar.svc_metric("adaptive_limit").await == 0.0);
    sidecar.bodies(5, "/svc/").await;
    assert_shows(&sidecar.ask("status").await.1, &["calls at once", "the overload is over"]);
}

#[tokio::test]
async fn a_down_that_the_registry_tells_of_after_the_restart_stops_no_call_and_a_new_one_does() {
    let (registry, away, app) = (Registry::start().await, dead(), App::named("back").await);
    let mut record = instance("svc", away.address);
    registry.register(&record).await;
    let flags = format!("{QUICK} {}", registry.flag());
    let sidecar = Process::with_rules(&flags, &format!("defaults: {{{LONG_WAIT}}}")).await;
    let call = tokio::spawn(sidecar.request("POST", "/svc/").send());
    eventually!(waiting(&sidecar, "instance").await == 1.0);
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    (record["status"], record["lastDirtyTimestamp"]) = ("DOWN".into(), now().into());
    let _back = away.revive(app.address);
    assert_eq!(call.await.unwrap().ok(), "back");

    registry.register(&record).await;
    eventually!(sidecar.admin("/services/svc").await["instances"][0]["status"] == "DOWN");
    assert_eq!(sidecar.get("/svc/").await.ok(), "back");

    record["lastDirtyTimestamp"] = (now() + 5000).into();
    sleep(ms(1100)).await;
    registry.register(&record).await;
    sidecar.change_rules("defaults: {retry: {wait_for_instance: off}}").await;
    eventually!(sidecar.get("/svc/").await.error() == (503, "no_endpoints"));
}
