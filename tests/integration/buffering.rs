//! Chunked request bodies: short ones get a length, and streams stay streams.

use http::Response;
use hyper::body::Frame;

use crate::support::*;

/// What the app saw of a body that is sent in these chunks.
async fn seen(call: Call, chunks: &[&str]) -> Value {
    let (sender, body) = feed();
    let sending = async move {
        for chunk in chunks {
            sender.send(data(chunk.to_string())).await.unwrap();
        }
    };
    tokio::join!(call.stream(body).send(), sending).0.json()
}

fn framing(seen: &Value) -> (Option<&str>, Option<&str>) {
    (seen["headers"]["content-length"].as_str(), seen["headers"]["transfer-encoding"].as_str())
}

#[tokio::test]
async fn a_body_of_unknown_length_gets_one_up_to_the_limit() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "buffer_body_bytes: 11").await;
    let post = || sidecar.request("POST", "/svc/");
    for call in [post(), post().http2()] {
        let seen = seen(call, &["hello", " ", "world"]).await;
        assert_eq!((framing(&seen), &seen["body"]), ((Some("11"), None), &json!("hello world")));
    }
    assert_eq!(framing(&seen(post(), &[]).await), (Some("0"), None));

    let longer = seen(post(), &["hello", " world!", " and more"]).await;
    assert_eq!(framing(&longer), (None, Some("chunked")));
    assert_eq!(longer["body"], "hello world! and more");
}

#[tokio::test]
async fn a_rule_or_the_kind_of_call_keeps_the_chunks() {
    let app = App::echo().await;
    let routes = "routes: [{match: {path: /raw}, buffer_body_bytes: 0}]";
    let sidecar = Process::before(&[app.address], routes).await;
    let post = |path| sidecar.request("POST", path);
    for call in [post("/svc/raw"), post("/svc/").header("expect", "100-continue")] {
        assert_eq!(framing(&seen(call, &["a"]).await), (None, Some("chunked")));
    }
    assert_eq!(framing(&seen(post("/svc/").grpc(), &["a"]).await), (None, None));

    let (sender, body) = feed();
    sender.send(data("a")).await.unwrap();
    sender.send(Frame::trailers(headers(&[("sum", "1")]))).await.unwrap();
    drop(sender);
    let seen = post("/svc/").header("trailer", "sum").stream(body).send().await.json();
    assert_eq!((&seen["body"], &seen["trailers"]), (&json!("a"), &json!({"sum": "1"})));
}

#[tokio::test]
async fn a_caller_that_waits_for_answers_before_it_ends_its_body_gets_them() {
    let app = App::new(async |request| {
        Response::new(request.into_body().map_err(|error| panic!("{error}")).boxed())
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    for speaks_first in [true, false] {
        let (sender, body) = feed();
        if speaks_first {
            sender.send(data("one")).await.unwrap();
        }
        let (mut response, _connection) =
            sidecar.request("POST", "/svc/").stream(body).open().await;
        if speaks_first {
            assert_eq!(next_chunk(response.body_mut()).await, "one");
        }
        sender.send(data("two")).await.unwrap();
        assert_eq!(next_chunk(response.body_mut()).await, "two");
        drop(sender);
        assert!(soon(response.frame()).await.is_none());
    }
}

#[tokio::test]
async fn a_buffered_body_is_retried_whole_and_a_broken_one_never_arrives_as_whole() {
    let (failing, app) = (App::answering(503, "no").await, App::echo().await);
    let sidecar = Process::before(&[failing.address, app.address], "balancer: round_robin").await;
    for _ in 0..2 {
        let seen = seen(sidecar.request("PUT", "/svc/"), &["a", "b"]).await;
        assert_eq!((framing(&seen).0, &seen["body"]), (Some("2"), &json!("ab")));
    }
    assert!(failing.requests() > 0);

    let sidecar = Process::before(&[app.address], "").await;
    let broken =
        "POST /svc/ HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\nzz\r\n";
    assert!(read_head(&mut raw(sidecar.proxy(), broken).await).await.starts_with("HTTP/1.1 400"));
}
