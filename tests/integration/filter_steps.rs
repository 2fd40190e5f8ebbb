//! `filters`, and strict CORS.

use crate::support::*;

#[tokio::test]
async fn steps_change_the_request_in_order_and_the_response_in_reverse() {
    let app = App::echo().await;
    let keys = "forwarded_headers: true, preserve_host: true, filters: [
        {rewrite: {strip_segments: 1}},
        {rewrite: {regex: a, to: /e, replace_all: true, merge_slashes: true}},
        {query: {remove: secret, add: {from: 'a b&c'}}},
        {request_headers: {add: {x-a: one}}},
        {request_headers: {remove: [x-a, x-forwarded-for], set_if_absent: {x-b: spare, x-c: spare}}},
        {response_headers: {dedupe: {x-r: last, x-u: unique}}},
        {response_headers: {add: {x-r: outer, x-u: same}}},
        {response_headers: {add: {x-r: inner, x-u: same}}},
        {set_status: 203}]";
    let sidecar = Process::before(&[app.address], keys).await;
    let call = sidecar.request("GET", "/svc/v1/a/ba?%73ecret=1&q=%7B&secret").header("x-b", "own");
    let got = call.header("x-forwarded-for", "203.0.113.9").send().await;
    assert_eq!((got.status, got.header("x-r")), (203, "outer"));
    assert_eq!(got.headers.get_all("x-u").iter().count(), 1);
    let seen: Value = serde_json::from_str(&got.body).unwrap();
    assert_eq!(seen["target"], "/e/b/e?q=%7B&from=a%20b%26c");
    let names = ["x-a", "x-b", "x-c", "x-forwarded-for", "x-forwarded-prefix", "host"];
    assert_eq!(
        json!(names.map(|name| &seen["headers"][name])),
        json!([null, "own", "spare", "127.0.0.1", "/svc/v1", sidecar.proxy()])
    );
    assert!(!sidecar.admin("/rules").await.to_string().contains("a b&c"));
}

#[tokio::test]
async fn a_step_answers_or_refuses_and_later_steps_do_nothing() {
    let app = App::echo().await;
    let keys = "routes: [
        {match: {path: /moved}, filters: [
            {response_headers: {set: {x-before: yes}}},
            {respond: {status: 302, headers: {location: 'https://new.test/?a=1#top'}, keep_query: true}},
            {response_headers: {set: {x-after: yes}}}]},
        {match: {path: /shut}, filters: [{set_status: 200}, {deny: closed for the winter}]}]";
    let sidecar = Process::before(&[app.address], keys).await;
    let got = sidecar.get("/svc/moved?b=2").await;
    assert_eq!(
        (got.status, ["location", "x-before", "x-after"].map(|name| got.header(name))),
        (302, ["https://new.test/?a=1&b=2#top", "yes", ""])
    );
    let got = sidecar.get("/svc/shut").await;
    assert!(got.error() == (403, "denied") && got.body.contains("closed for the winter"));
    assert_eq!((app.requests(), sidecar.outcomes("denied").await), (0, 1.0));
    assert_shows(&sidecar.ask("explain /svc/moved").await.1, &["would answer the call with 302"]);
    assert_shows(&sidecar.ask("explain /svc/shut").await.1, &["403 denied: closed for the winter"]);
    assert_eq!(reached(&sidecar, "/svc/open").await, "/open");
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_however_it_is_framed_and_one_at_the_limit_is_not() {
    let app = App::echo().await;
    for buffered in [0, 1000] {
        let keys = format!("buffer_body_bytes: {buffered}, filters: [{{max_request_bytes: 10}}]");
        let sidecar = Process::before(&[app.address], &keys).await;
        for (size, status) in [(10, 200), (11, 413)] {
            let whole = sidecar.request("POST", "/svc/").body("x".repeat(size));
            assert_eq!(whole.send().await.status, status);
            let (sender, body) = feed();
            let chunked = tokio::spawn(sidecar.request("POST", "/svc/").stream(body).send());
            for part in [6, size - 6] {
                sender.send(data("x".repeat(part))).await.unwrap();
            }
            drop(sender);
            assert_eq!(chunked.await.unwrap().status, status, "{size} bytes, {buffered} buffered");
        }
    }
}

#[tokio::test]
async fn strict_cors_refuses_what_it_does_not_list_but_not_a_page_of_its_own_host() {
    let app = App::echo().await;
    let keys = "cors: {strict: true, paths: [
        {path: /svc/api/**, allow_origins: 'https://app.test', allow_methods: [GET, POST], allow_headers: []}]}";
    let sidecar = Process::before(&[app.address], keys).await;
    let own = format!("http://{}", sidecar.proxy());
    let asks = "access-control-request-method";
    for (method, path, origin, more, status) in [
        ("POST", "/api/1", "https://app.test", vec![], 200),
        ("POST", "/%61pi/1", "https://evil.test", vec![], 403),
        ("PUT", "/api/1", "https://app.test", vec![], 403),
        ("PUT", "/api/1", &own, vec![], 200),
        (
            "PUT",
            "/api/1",
            "https://shop.test",
            vec![("x-forwarded-proto", "https"), ("x-forwarded-host", "shop.test")],
            200,
        ),
        ("OPTIONS", "/api/1", "https://app.test", vec![(asks, "POST")], 200),
        ("OPTIONS", "/api/1", "https://app.test", vec![(asks, "PUT")], 403),
        (
            "OPTIONS",
            "/api/1",
            "https://app.test",
            vec![(asks, "GET"), ("access-control-request-headers", "x-a")],
            403,
        ),
        ("GET", "/other", "https://evil.test", vec![], 200),
        ("OPTIONS", "/other", "https://app.test", vec![(asks, "GET")], 403),
    ] {
        let call = sidecar.request(method, &format!("/svc{path}")).header("origin", origin);
        let got =
            more.iter().fold(call, |call, (name, value)| call.header(name, value)).send().await;
        assert_eq!(got.status, status, "{method} {path} from {origin} with {more:?}");
    }
    assert_eq!(app.requests(), 4);
}
