//! Retries, rescues and timeouts.

use crate::support::*;

/// A sidecar whose calls always go to `first` first, and only then to `second`.
async fn first_then(first: SocketAddr, second: SocketAddr, keys: &str) -> Process {
    let endpoints = json!([{"address": first, "weight": 1_000_000_000}, second]);
    let keys = format!("balancer: random, outlier: off, circuit_breaker: off, {keys}");
    Process::with_rules("", &format!("services: {{svc: {{endpoints: {endpoints}, {keys}}}}}")).await
}

#[tokio::test]
async fn any_method_is_retried_when_nothing_was_sent() {
    let (gone, app) = (dead(), App::echo().await);
    let sidecar = first_then(gone.address, app.address, "").await;
    let body = "x".repeat(300_000);
    let got = sidecar.request("POST", "/svc/").debug().body(body.clone()).send().await;
    assert_eq!(got.outcomes(), ["connect_failed", "success"]);
    assert!(got.header("x-outrigger-attempts").contains(&gone.address.to_string()));
    assert!(got.header("server-timing").starts_with("outrigger;dur="));
    assert_eq!(got.json()["body"], body);
    assert_eq!(sidecar.svc_metric("retries_total").await, 1.0);
    assert_eq!(sidecar.get("/svc/").await.header("x-outrigger-attempts"), "");
}

#[tokio::test]
async fn a_post_that_was_sent_is_not_sent_again_but_by_rule() {
    let (resetting, app) = (App::resetting().await, App::echo().await);
    let sidecar = first_then(resetting.address, app.address, "").await;
    let got = sidecar.request("POST", "/svc/").body("once").send().await;
    assert_eq!((got.error(), app.requests()), ((502, "upstream_reset"), 0));
    assert_eq!(sidecar.request("PUT", "/svc/").body("again").send().await.json()["body"], "again");

    let sidecar = first_then(resetting.address, app.address, "retry: {methods: [POST]}").await;
    assert_eq!(sidecar.request("POST", "/svc/").body("again").send().await.json()["body"], "again");
}

#[tokio::test]
async fn a_status_is_retried_as_far_as_the_method_allows() {
    let ((bad, answer), good) = (App::switchable(0, "").await, App::named("good").await);
    let sidecar = first_then(bad.address, good.address, "").await;
    for (status, retried) in
        [(503, "GET PUT"), (502, "GET PUT"), (500, "GET"), (404, ""), (429, "")]
    {
        answer.set((status, "its own words"));
        for method in ["GET", "PUT", "POST"] {
            let got = sidecar.request(method, "/svc/").send().await;
            let expected =
                if retried.contains(method) { (200, "good") } else { (status, "its own words") };
            assert_eq!((got.error(), &*got.body), ((expected.0, ""), expected.1), "{method}");
        }
    }
    assert!(bad.connections() <= 3, "a retried response's connection is kept");
}

#[tokio::test]
async fn a_body_is_sent_again_whole_or_not_at_all() {
    let bad = App::new(async |request| {
        request.into_body().collect().await.unwrap();
        respond(503, "")
    });
    let (bad, good) = (bad.await, App::echo().await);
    let sidecar = first_then(bad.address, good.address, "").await;
    for chunked in [false, true] {
        for (length, retried) in [(65_536, true), (65_537, false)] {
            let text: String = (0..length).map(|i| char::from(b'a' + (i % 23) as u8)).collect();
            let mut call = sidecar.request("PUT", "/svc/").body(text.clone());
            if chunked {
                let (sender, body) = feed();
                sender.send(data(text[..100].to_owned())).await.unwrap();
                sender.send(data(text[100..].to_owned())).await.unwrap();
                call = call.stream(body);
            }
            let got = call.send().await;
            assert!(
                if retried { got.json()["body"] == text } else { got.status == 503 },
                "{length}"
            );
        }
    }
}

#[tokio::test]
async fn a_retry_takes_over_a_body_that_is_still_coming() {
    let bad = App::new(async |mut request| {
        next_chunk(request.body_mut()).await;
        respond(503, "")
    });
    let (bad, good) = (bad.await, App::echo().await);
    let sidecar = first_then(bad.address, good.address, "").await;
    let (sender, body) = feed();
    let call = tokio::spawn(sidecar.request("PUT", "/svc/").stream(body).send());
    sender.send(data("first, ")).await.unwrap();
    eventually!(good.requests() == 1);
    sender.send(data("second")).await.unwrap();
    drop(sender);
    assert_eq!(call.await.unwrap().json()["body"], "first, second");
}

#[tokio::test]
async fn attempts_are_bounded_and_each_goes_to_another_instance() {
    let apps = all((0..4).map(|_| App::answering(503, "busy"))).await;
    let sidecar =
        Process::before(&apps.iter().map(|app| app.address).collect::<Vec<_>>(), "").await;
    assert_eq!(sidecar.get("/svc/").await.body, "busy");
    let mut requests: Vec<_> = apps.iter().map(App::requests).collect();
    requests.sort();
    assert_eq!(requests, [0, 1, 1, 1]);
}

#[tokio::test]
async fn an_instances_own_error_is_preferred_to_a_later_failure_to_connect() {
    let (bad, gone) = (App::answering(503, "its own words").await, dead());
    let sidecar = first_then(bad.address, gone.address, "retry: {attempts: 2}").await;
    let got = sidecar.request("GET", "/svc/").debug().send().await;
    assert_eq!(got.outcomes(), ["server_error", "connect_failed"]);
    assert_eq!((got.error(), &*got.body), ((503, ""), "its own words"));
}

#[tokio::test]
async fn retry_after_is_waited_for_or_left_to_the_caller() {
    let times = Shared::<Vec<std::time::Instant>>::default();
    let arrivals = times.clone();
    let app = App::new(move |request| {
        arrivals.with(|times| times.push(std::time::Instant::now()));
        std::future::ready(with_headers(
            respond(503, ""),
            &[("retry-after", &request.uri().path()[1..])],
        ))
    })
    .await;
    let sidecar = Process::before(&[app.address], "retry: {attempts: 2}").await;
    sidecar.get("/svc/1").await;
    assert!(times.get()[1] - times.get()[0] >= ms(1000));
    assert_eq!((sidecar.get("/svc/30").await.header("retry-after"), app.requests()), ("30", 3));
}

#[tokio::test]
async fn the_budget_keeps_retries_from_multiplying_an_outage() {
    let apps = all((0..3).map(|_| App::answering(503, ""))).await;
    let keys = "circuit_breaker: off, retry: {backoff: 0, budget_min_per_second: 1}";
    let sidecar =
        Process::before(&apps.iter().map(|app| app.address).collect::<Vec<_>>(), keys).await;
    for _ in 0..100 {
        sidecar.get("/svc/").await;
    }
    let requests: usize = apps.iter().map(App::requests).sum();
    assert!((120..=150).contains(&requests), "{requests}");
    assert!(sidecar.svc_metric("retry_budget_exhausted_total").await > 50.0);
}

#[tokio::test]
async fn the_budget_covers_a_sudden_death_with_many_calls_in_flight() {
    let (dying, good) = (App::hung().await, App::named("good").await);
    let sidecar = first_then(dying.address, good.address, "retry: {rescue_after: off}").await;
    let calls = tokio::spawn(all((0..100)
        .map(|_| sidecar.request("GET", "/svc/").send())
        .collect::<Vec<_>>()));
    eventually!(dying.requests() == 100);
    drop(dying);
    assert!(calls.await.unwrap().into_iter().all(|got| got.ok() == "good"));
}

#[tokio::test]
async fn a_per_try_timeout_moves_a_call_on_and_the_timeout_ends_it() {
    let (hung, good) = (App::hung().await, App::named("good").await);
    let sidecar = first_then(
        hung.address,
        good.address,
        "retry: {per_try_timeout: 500ms, rescue_after: off}",
    )
    .await;
    assert_eq!(
        sidecar.request("PUT", "/svc/").debug().send().await.outcomes(),
        ["timeout", "success"]
    );
    assert_eq!(sidecar.request("POST", "/svc/").send().await.error(), (504, "timeout"));

    let got = Process::before(&[hung.address], "timeout: 100ms").await.get("/svc/").await;
    assert_eq!(got.error(), (504, "timeout"));
    assert_eq!(got.json()["detail"], format!("{}: no answer within 100ms", hung.address));
}

#[tokio::test]
async fn each_call_on_a_connection_has_its_own_timeout() {
    let app = App::new(async |request: http::Request<_>| {
        sleep(ms(request.uri().query().unwrap().parse().unwrap())).await;
        respond(200, "ok")
    })
    .await;
    let keys = "timeout: 1h, routes: [{match: {path: {prefix: /short}}, timeout: 300ms}]";
    let (sidecar, head) = (Process::before(&[app.address], keys).await, "HTTP/1.1\r\nhost: a");
    let mut stream = raw(sidecar.proxy(), "").await;
    for (target, status) in
        [("long?1", 200), ("short?900000", 504), ("long?600", 200), ("short?900000", 504)]
    {
        stream.write_all(format!("POST /svc/{target} {head}\r\n\r\n").as_bytes()).await.unwrap();
        let (head, body) = read_response(&mut stream).await;
        assert!(head.starts_with(&format!("HTTP/1.1 {status}")), "{target}: {head}{body}");
    }
}

#[tokio::test]
async fn the_timeout_starts_at_the_end_of_the_request() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "timeout: 700ms").await;
    let (sender, body) = feed();
    let call = tokio::spawn(sidecar.request("POST", "/svc/").stream(body).send());
    sender.send(data("slow ")).await.unwrap();
    sleep(ms(1500)).await;
    sender.send(data("upload")).await.unwrap();
    drop(sender);
    assert_eq!(call.await.unwrap().json()["body"], "slow upload");
}

#[tokio::test]
async fn a_get_on_a_silent_instance_is_rescued_and_a_post_is_not() {
    let (hung, good) = (App::hung().await, App::named("good").await);
    let sidecar =
        first_then(hung.address, good.address, "timeout: 2s, retry: {rescue_after: 50ms}").await;
    let got = sidecar.request("GET", "/svc/").debug().send().await;
    assert_eq!(got.outcomes(), ["cancelled", "success"]);
    assert!(got.header("x-outrigger-attempts").contains(r#""rescue":true"#));
    eventually!(hung.open_connections() == 0);
    assert_eq!(sidecar.request("POST", "/svc/").send().await.error(), (504, "timeout"));
    assert_eq!((good.requests(), sidecar.svc_metric("rescues_total").await), (1, 1.0));
}

#[tokio::test]
async fn a_rescue_is_sent_once_and_the_first_answer_wins() {
    let ((late, gate), hung) = (App::gated("late").await, all([App::hung(), App::hung()]).await);
    let endpoints = json!([{"address": late.address, "weight": 1_000_000_000}, hung[0].address, hung[1].address]);
    let rules = format!(
        "services: {{svc: {{endpoints: {endpoints}, balancer: random, retry: {{rescue_after: 20ms}}}}}}"
    );
    let sidecar = Process::with_rules("", &rules).await;
    let call = tokio::spawn(sidecar.request("GET", "/svc/").send());
    let rescues = || hung[0].requests() + hung[1].requests();
    eventually!(rescues() == 1);
    sleep(ms(200)).await;
    gate.set(true);
    assert_eq!((call.await.unwrap().ok().as_str(), rescues()), ("late", 1));
}

#[tokio::test]
async fn a_slow_call_is_not_rescued_when_that_is_usual_or_its_instance_answers_others() {
    let app = App::new(async |request| {
        sleep(ms(request.uri().path()[1..].parse().unwrap())).await;
        respond(200, "")
    });
    let (app, spare) = (app.await, App::hung().await);

    let sidecar = first_then(app.address, spare.address, "retry: {rescue_after: 50ms}").await;
    sidecar.request("POST", "/svc/400").send().await.ok();
    sidecar.get("/svc/400").await.ok();

    let sidecar = first_then(app.address, spare.address, "retry: {rescue_after: 1s}").await;
    let slow = tokio::spawn(sidecar.request("GET", "/svc/2000").send());
    while !slow.is_finished() {
        sidecar.request("POST", "/svc/20").send().await.ok();
    }
    assert_eq!(spare.requests(), 0);
}

#[tokio::test]
async fn rescues_can_be_turned_off() {
    let (hung, good) = (App::hung().await, App::named("good").await);
    let sidecar =
        first_then(hung.address, good.address, "timeout: 1300ms, retry: {rescue_after: off}").await;
    assert_eq!((sidecar.get("/svc/").await.error(), good.requests()), ((504, "timeout"), 0));
}

#[tokio::test]
async fn a_rescue_that_fails_or_is_turned_away_does_not_spoil_a_slow_success() {
    for status in [500, 400, 401] {
        let ((late, gate), other) = (App::gated("late").await, App::answering(status, "").await);
        let sidecar =
            first_then(late.address, other.address, "retry: {rescue_after: 20ms, attempts: 2}")
                .await;
        let call = tokio::spawn(sidecar.request("GET", "/svc/").send());
        eventually!(other.requests() == 1);
        sleep(ms(100)).await;
        gate.set(true);
        assert_eq!(call.await.unwrap().ok(), "late");
    }
}

#[tokio::test]
async fn the_timeout_ends_an_upload_that_the_instance_has_stopped_taking() {
    let frozen = App::raw(async |stream| {
        std::future::pending::<()>().await;
        drop(stream);
    })
    .await;
    let sidecar = Process::before(&[frozen.address], "timeout: 300ms").await;
    let got = sidecar.request("POST", "/svc/").body(vec![0; 64 << 20]).send().await;
    assert_eq!(got.error(), (504, "timeout"));
}
