//! `--app-concurrency`, and what callers make of its refusals.

use crate::support::*;

/// An app that works on each call until its gate opens, whether or not the caller is still there.
struct Worker {
    app: App,
    is_open: Shared<bool>,
    /// The paths that it got, and the most that it had at once.
    seen: Shared<(Vec<String>, usize)>,
}

impl Worker {
    async fn start(work: Duration) -> Self {
        let (is_open, seen) = (Shared::new(false), Shared::<(Vec<String>, usize)>::default());
        let shared = (is_open.clone(), seen.clone(), Arc::new(AtomicUsize::new(0)));
        let app = App::raw(move |mut stream| {
            let (is_open, seen, at_once) = shared.clone();
            async move {
                let head = read_head(&mut stream).await;
                let Some(path) = head.split(' ').nth(1) else { return };
                if path != "/health" {
                    let now = at_once.fetch_add(1, SeqCst) + 1;
                    seen.with(|(paths, most)| (paths.push(path.into()), *most = now.max(*most)));
                    eventually!(is_open.get());
                    sleep(work).await;
                    at_once.fetch_sub(1, SeqCst);
                }
                let _ = stream
                    .write_all(
                        b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok",
                    )
                    .await;
            }
        })
        .await;
        Self { app, is_open, seen }
    }
}

async fn until_queued(sidecar: &Process, calls: usize) {
    eventually!(
        sidecar.metric("inbound_requests_queued{service=\"orders\"}").await == calls as f64
    );
}

#[tokio::test]
async fn a_burst_waits_its_turn_on_all_workers_and_health_checks_do_not() {
    let (fleet, worker) = (Fleet::start("").await, Worker::start(ms(20)).await);
    let [sidecar] =
        fleet.join([(&worker.app, "--app-concurrency 2 --workers 2 --health-url /health")]).await;
    let calls =
        tokio::spawn(all((0..200).map(|_| sidecar.plain("GET", "/").send()).collect::<Vec<_>>()));
    until_queued(&sidecar, 198).await;
    assert_eq!(sidecar.plain("GET", "/health").send().await.ok(), "ok");
    worker.is_open.set(true);
    assert!(calls.await.unwrap().iter().all(|got| got.status == 200));
    assert_eq!(worker.seen.get().1, 2);
}

#[tokio::test]
async fn a_caller_that_leaves_gives_up_its_place_in_the_queue_but_not_at_the_app() {
    let (fleet, worker) = (Fleet::start("").await, Worker::start(ms(0)).await);
    let [sidecar] = fleet.join([(&worker.app, "--app-concurrency 1")]).await;
    let get = async |path| {
        raw(sidecar.inbound(), format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")).await
    };
    let at_app = get("/first").await;
    eventually!(worker.seen.get().0.len() == 1);
    let queued = get("/left").await;
    until_queued(&sidecar, 1).await;
    let mut staying = get("/stays").await;
    until_queued(&sidecar, 2).await;

    drop((at_app, queued));
    eventually!(sidecar.inbound_calls("cancelled").await == 2.0);
    until_queued(&sidecar, 1).await;
    worker.is_open.set(true);
    assert_eq!(read_response(&mut staying).await.1, "ok");
    assert_eq!(worker.seen.get(), (vec!["/first".into(), "/stays".into()], 1));
}

#[tokio::test]
async fn under_overload_calls_are_refused_unsent_and_afterwards_none_is() {
    let (fleet, worker) = (Fleet::start("").await, Worker::start(ms(50)).await);
    worker.is_open.set(true);
    let [sidecar] = fleet.join([(&worker.app, "--app-concurrency 1")]).await;
    let mut calls = Vec::new();
    eventually!({
        calls.extend([(); 2].map(|()| tokio::spawn(sidecar.plain("GET", "/").send())));
        sidecar.inbound_calls("overloaded").await > 100.0
    });
    let mut served = 0;
    for call in calls {
        let got = call.await.unwrap();
        served += usize::from(got.status == 200);
        let refusal = ((503, "overloaded"), &*sidecar.inbound().to_string());
        assert!(
            got.status == 200 || (got.error(), got.header("x-outrigger-unsent")) == refusal,
            "{got:?}"
        );
    }
    assert_eq!((worker.seen.get().0.len(), worker.seen.get().1), (served, 1));
    assert!(
        sidecar.logged("refusing calls")
            && sidecar.ask("status").await.1.contains("refused as overloaded")
    );
    let burst = || all((0..10).map(|_| sidecar.plain("GET", "/").send()).collect::<Vec<_>>());
    // The longest span of silence after which calls could still be shed.
    sleep(ms(4000)).await;
    assert!(burst().await.iter().all(|got| got.status == 200));
}

#[tokio::test]
async fn a_busy_instance_costs_a_caller_no_call_and_is_not_ejected() {
    let (hung, free) = (App::hung().await, App::named("free").await);
    let [busy] = Fleet::start("inbound: {max_concurrent: 1}").await.join([(&hung, "")]).await;
    let _held = raw(busy.inbound(), "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    eventually!(hung.requests() == 1);

    let caller = Process::before(&[busy.inbound(), free.address], "balancer: round_robin").await;
    for _ in 0..60 {
        assert_eq!(caller.request("POST", "/svc/").body("x").send().await.ok(), "free");
    }
    assert!(busy.inbound_calls("overloaded").await >= 30.0);
    assert_eq!(caller.svc_metric("ejections_total").await, 0.0);

    let caller = Process::before(&[busy.inbound()], "retry: {attempts: 1}").await;
    for _ in 0..30 {
        assert_eq!(caller.get("/svc/").await.error(), (503, "overloaded"));
    }
    eventually!(caller.outcomes("overloaded").await == 30.0);
    assert_eq!(caller.svc_metric("circuit_open").await, 0.0);
}

#[tokio::test]
async fn a_refusal_that_an_app_only_relays_is_not_taken_for_its_own() {
    let relaying = async |_| {
        let marks = [("x-outrigger-unsent", "10.0.0.9:15006"), ("x-outrigger-error", "overloaded")];
        with_headers(respond(503, "relayed"), &marks)
    };
    let (one, other) = (App::new(relaying).await, App::new(relaying).await);
    let caller = Process::before(&[one.address, other.address], "").await;
    assert_eq!(caller.request("POST", "/svc/").send().await.body, "relayed");
    assert_eq!(one.requests() + other.requests(), 1);
}

#[tokio::test]
async fn a_drain_hands_the_queue_over_or_else_leaves_it_to_the_app() {
    for has_sibling in [true, false] {
        let fleet = Fleet::start("retry: {wait_for_instance: off}").await;
        let (worker, other) = (Worker::start(ms(0)).await, App::named("other").await);
        let [sidecar, sibling] =
            fleet.join([(&worker.app, "--app-concurrency 1"), (&other, "")]).await;
        if !has_sibling {
            sibling.admin_post("/drain", "").await;
        }
        let post = || tokio::spawn(sidecar.plain("POST", "/").send());
        let at_app = post();
        eventually!(worker.seen.get().0.len() == 1);
        let queued = post();
        until_queued(&sidecar, 1).await;
        sidecar.admin_post("/drain", "").await;
        eventually!(!has_sibling || queued.is_finished());
        sleep(ms(200)).await;
        worker.is_open.set(true);
        assert_eq!(
            [at_app.await.unwrap().ok(), queued.await.unwrap().ok()],
            ["ok", if has_sibling { "other" } else { "ok" }]
        );
    }
}
