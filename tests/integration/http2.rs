//! HTTP/2 on either side, and gRPC.

use http::Response;
use hyper::body::Frame;

use crate::support::*;

/// Answers one message and then this `grpc-status` in the trailers.
async fn grpc_app(status: &'static str) -> App {
    App::new(move |_| async move {
        let (sender, body) = feed();
        sender.send(data("message")).await.unwrap();
        sender.send(Frame::trailers(headers(&[("grpc-status", status)]))).await.unwrap();
        with_headers(Response::new(body), &[("content-type", "application/grpc")])
    })
    .await
}

#[tokio::test]
async fn either_version_can_call_either() {
    let app = App::echo().await;
    for (protocol, version) in [("auto", "HTTP/1.1"), ("http2", "HTTP/2.0")] {
        let sidecar = Process::before(&[app.address], &format!("protocol: {protocol}")).await;
        for call in
            [sidecar.request("POST", "/svc/a?b"), sidecar.request("POST", "/svc/a?b").http2()]
        {
            let seen = call.body("hello").send().await.json();
            assert_eq!((&seen["version"], &seen["body"]), (&json!(version), &json!("hello")));
            let target = if protocol == "auto" {
                "/a?b".into()
            } else {
                format!("http://{}/a?b", app.address)
            };
            assert_eq!(seen["target"], target);
        }
    }
}

#[tokio::test]
async fn cookies_that_http_2_split_are_joined() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "").await;
    let call =
        sidecar.request("GET", "/svc/").http2().header("cookie", "a=1").header("cookie", "b=2");
    assert_eq!(call.send().await.json()["headers"]["cookie"], "a=1; b=2");
}

#[tokio::test]
async fn calls_share_a_connection_until_it_is_full() {
    let (app, gate) = App::gated("ok").await;
    let sidecar = Process::before(&[app.address], "protocol: http2").await;
    let calls = tokio::spawn(all((0..150)
        .map(|_| sidecar.request("GET", "/svc/").send())
        .collect::<Vec<_>>()));
    eventually!(app.requests() == 150);
    gate.set(true);
    assert!(calls.await.unwrap().into_iter().all(|got| got.ok() == "ok"));
    assert_eq!(app.connections(), 2);
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_even_for_a_post() {
    let refusals = Arc::new(AtomicUsize::new(0));
    let app = App::raw(move |stream| {
        let refusals = Arc::clone(&refusals);
        async move {
            let mut connection = h2::server::handshake(stream).await.unwrap();
            while let Some(Ok((request, mut reply))) = connection.accept().await {
                if refusals.fetch_add(1, SeqCst) == 0 {
                    reply.send_reset(h2::Reason::REFUSED_STREAM);
                    continue;
                }
                tokio::spawn(async move {
                    let body = request.into_body().data().await.unwrap().unwrap();
                    reply
                        .send_response(Response::new(()), false)
                        .unwrap()
                        .send_data(body, true)
                        .unwrap();
                });
            }
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "protocol: http2, retry: {attempts: 1}").await;
    assert_eq!(sidecar.request("POST", "/svc/").body("same").send().await.ok(), "same");
}

#[tokio::test]
async fn a_grpc_failure_under_http_200_counts_and_a_callers_mistake_does_not() {
    let (failing, not_found) = (grpc_app("13").await, grpc_app("5").await);
    let sidecar =
        Process::before(&[failing.address, not_found.address], "balancer: round_robin").await;
    for _ in 0..20 {
        let got = sidecar.request("POST", "http://svc/pkg.Service/Method").grpc().send().await;
        assert!(["13", "5"].contains(&got.header("grpc-status")) && got.body == "message");
    }
    assert_eq!((failing.requests(), not_found.requests()), (5, 15));
    assert_eq!(
        (sidecar.outcomes("server_error").await, sidecar.outcomes("client_error").await),
        (5.0, 15.0)
    );
}

#[tokio::test]
async fn a_grpc_status_is_retried_only_by_rule() {
    let unavailable =
        App::new(async |_| with_headers(respond(200, ""), &[("grpc-status", "14")])).await;
    let good = grpc_app("0").await;
    for (retry, failures) in [("{}", 2), ("{grpc_statuses: [UNAVAILABLE]}", 0)] {
        let keys = format!("balancer: round_robin, retry: {retry}");
        let sidecar = Process::before(&[unavailable.address, good.address], &keys).await;
        let mut statuses = Vec::new();
        for _ in 0..4 {
            let got = sidecar.request("POST", "/svc/a/b").grpc().body("request").send().await;
            statuses.push(got.header("grpc-status").to_owned());
        }
        assert_eq!(count(&statuses, "14"), failures);
    }
}

#[tokio::test]
async fn the_sidecars_own_errors_are_grpc_statuses() {
    let gone = dead();
    let sidecar = Process::before(&[gone.address], "").await;
    for (host, category, status) in
        [("svc", "connect_failed", "14"), ("nobody", "unknown_service", "12")]
    {
        let got = sidecar.request("POST", &format!("http://{host}/a.B/C")).grpc().send().await;
        assert_eq!(
            (got.error(), got.header("grpc-status"), &*got.body),
            ((200, category), status, "")
        );
        assert!(got.header("grpc-message").starts_with(host), "{got:?}");
    }
}

#[tokio::test]
async fn grpc_timeout_is_passed_on_and_enforced_without_blaming_the_service() {
    let (sender, _) = feed();
    let senders = Shared::new(vec![sender]);
    let app = App::new(move |request| {
        let (sender, body) = feed();
        senders.with(|senders| senders.push(sender));
        async move {
            match request.uri().path() {
                "/silent" => std::future::pending().await,
                "/endless" => Response::new(body),
                _ => echo(request).await,
            }
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "circuit_breaker: {minimum_calls: 1}").await;
    let call =
        |path, timeout| sidecar.request("POST", path).grpc().header("grpc-timeout", timeout).send();
    for path in ["/svc/silent", "/svc/endless"] {
        assert_eq!(call(path, "300m").await.header("grpc-status"), "4");
    }
    let seen = call("/svc/echo", "90S").await.json();
    let left: u64 = seen["headers"]["grpc-timeout"]
        .as_str()
        .unwrap()
        .strip_suffix('u')
        .unwrap()
        .parse()
        .unwrap();
    assert!((50_000_000..=90_000_000).contains(&left) && seen["headers"]["te"] == "trailers");
}

#[tokio::test]
async fn a_grpc_stream_whose_instance_dies_ends_as_unavailable() {
    let senders = Shared::<Vec<_>>::default();
    let app = App::new(move |_| {
        let (sender, body) = feed();
        senders.with(|senders| senders.push(sender));
        std::future::ready(Response::new(body))
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    let (response, _connection) = sidecar.request("POST", "/svc/a/b").grpc().open().await;
    drop(app);
    assert_eq!(soon(response.collect()).await.unwrap().trailers().unwrap()["grpc-status"], "14");
}

#[tokio::test]
async fn a_caller_that_leaves_cancels_its_http_2_stream() {
    let waiting = Arc::new(());
    let held = Arc::downgrade(&waiting);
    let app = App::new(move |_| {
        let held = held.upgrade();
        async move {
            let _held = held;
            std::future::pending().await
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "protocol: http2").await;
    let caller = raw(sidecar.proxy(), "GET /svc/ HTTP/1.1\r\n\r\n").await;
    eventually!(Arc::strong_count(&waiting) == 2);
    drop(caller);
    eventually!(Arc::strong_count(&waiting) == 1);
}

#[tokio::test]
async fn a_burst_waits_to_learn_the_servers_stream_limit() {
    let app = App::raw(async |stream| {
        sleep(ms(100)).await;
        let handshake =
            h2::server::Builder::new().max_concurrent_streams(2).handshake::<_, Bytes>(stream);
        let mut connection = handshake.await.unwrap();
        while let Some(Ok((_, mut reply))) = connection.accept().await {
            tokio::spawn(async move {
                sleep(ms(20)).await;
                reply.send_response(Response::new(()), true).unwrap();
            });
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "protocol: http2").await;
    let calls = all((0..30).map(|_| sidecar.request("GET", "/svc/").send())).await;
    assert!(calls.iter().all(|got| got.status == 200), "{calls:?}");
}

#[tokio::test]
async fn a_timeout_in_the_rules_holds_for_grpc_whatever_the_callers_deadline() {
    let app = App::hung().await;
    let sidecar = Process::before(&[app.address], "timeout: 100ms").await;
    let call = || sidecar.request("POST", "/svc/a/b").grpc();
    for call in [call(), call().header("grpc-timeout", "1H")] {
        assert!(call.send().await.header("grpc-message").contains("no answer within 100ms"));
    }
}
