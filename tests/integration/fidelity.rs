//! Traffic is not altered.

use crate::support::*;

/// Answers each request with `response`, and keeps the last request's head.
async fn scripted(response: &'static str) -> (App, Shared<String>) {
    let seen = Shared::<String>::default();
    let heads = seen.clone();
    let app = App::raw(move |mut stream| {
        let heads = heads.clone();
        async move {
            heads.set(read_head(&mut stream).await);
            stream.write_all(response.as_bytes()).await.unwrap();
        }
    });
    (app.await, seen)
}

#[tokio::test]
async fn path_and_query_arrive_byte_for_byte() {
    let (app, seen) = scripted("HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    for target in
        ["/a%2Fb%20c+d//e;x=1/./../f?k=1&k=2&q=a+b%2B&&e=", "//x", "/a?", "/%zz/é?{%22a%22}|[]"]
    {
        let mut stream = raw(sidecar.proxy(), format!("GET /svc{target} HTTP/1.1\r\n\r\n")).await;
        assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 204"), "{target}");
        assert_eq!(seen.get().lines().next().unwrap(), format!("GET {target} HTTP/1.1"));
    }
}

#[tokio::test]
async fn credentials_and_cookies_pass_and_nothing_is_added() {
    let response = "HTTP/1.1 418 Short And Stout\r\nset-cookie: a=1\r\nset-cookie: b=2\r\ncontent-length: 0\r\n\r\n";
    let (app, seen) = scripted(response).await;
    let sidecar = Process::before(&[app.address], "").await;
    let rest = "authorization: Bearer secret\r\ncookie: a=1; b=2\r\nx-a: 1\r\nx-a: \r\n\r\n";
    let mut stream = raw(sidecar.proxy(), format!("GET /svc/ HTTP/1.1\r\nhost: x\r\n{rest}")).await;
    assert_eq!(read_head(&mut stream).await, response);
    assert_eq!(seen.get(), format!("GET / HTTP/1.1\r\nhost: {}\r\n{rest}", app.address));
    assert!(!sidecar.logged("secret"));
}

#[tokio::test]
async fn hop_by_hop_headers_stop_at_the_sidecar_both_ways() {
    let response = "HTTP/1.1 200 OK\r\nConnection: close, x-hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nx-end: 1\r\ncontent-length: 0\r\n\r\n";
    let (app, seen) = scripted(response).await;
    let sidecar = Process::before(&[app.address], "").await;
    let got = sidecar
        .request("GET", "/svc/")
        .header("connection", "X-Hop, Upgrade, HTTP2-Settings")
        .header("x-hop", "1")
        .header("upgrade", "h2c")
        .header("http2-settings", "AAEAAEAA")
        .header("proxy-authorization", "Basic eDp5")
        .header("proxy-connection", "keep-alive")
        .header("te", "gzip")
        .send()
        .await;
    assert_eq!(seen.get(), format!("GET / HTTP/1.1\r\nhost: {}\r\n\r\n", app.address));
    assert_eq!(got.headers, headers(&[("x-end", "1"), ("content-length", "0")]));
}

#[tokio::test]
async fn a_rule_keeps_the_case_of_header_names() {
    let (app, seen) =
        scripted("HTTP/1.1 204 No Content\r\nX-rePLY: 1\r\nConnection: close\r\n\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    let request = "GET /svc/ HTTP/1.1\r\nHost: x\r\nSOAPAction: go\r\n\r\n";
    let mut early = raw(sidecar.proxy(), request).await;
    assert!(read_head(&mut early).await.contains("x-reply"));

    sidecar.change_rules(&svc(&[app.address], "preserve_header_case: true")).await;
    early.write_all(request.as_bytes()).await.unwrap();
    assert!(read_to_close(&mut early).await.contains("Connection: close"));
    assert!(read_head(&mut raw(sidecar.proxy(), request).await).await.contains("X-rePLY: 1"));
    assert_eq!(
        seen.get(),
        format!("GET / HTTP/1.1\r\nHost: {}\r\nSOAPAction: go\r\n\r\n", app.address)
    );
}

#[tokio::test]
async fn an_http_1_0_caller_gets_a_body_without_chunks() {
    let (app, _) =
        scripted("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    let mut stream = raw(sidecar.proxy(), "GET /svc/ HTTP/1.0\r\n\r\n").await;
    assert_eq!(read_to_close(&mut stream).await, "HTTP/1.0 200 OK\r\n\r\nhi");
}

#[tokio::test]
async fn an_http_1_0_instance_does_not_close_the_callers_connection() {
    let (app, _) = scripted("HTTP/1.0 200 OK\r\n\r\nuntil the end").await;
    let sidecar = Process::before(&[app.address], "").await;
    let mut stream = raw(sidecar.proxy(), "GET /svc/ HTTP/1.1\r\n\r\n".repeat(2)).await;
    for _ in 0..2 {
        assert!(read_until(&mut stream, "\r\n0\r\n\r\n").await.contains("until the end"));
    }
}

#[tokio::test]
async fn a_head_response_keeps_its_length() {
    let (app, _) = scripted("HTTP/1.1 200 OK\r\ncontent-length: 12345\r\n\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    assert_eq!(sidecar.request("HEAD", "/svc/").send().await.header("content-length"), "12345");
}

#[tokio::test]
async fn a_chunked_body_arrives_with_its_trailers_even_on_a_get() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "").await;
    let request = "GET /svc/ HTTP/1.1\r\nconnection: close\r\ntransfer-encoding: chunked\r\ntrailer: x-sum\r\n\r\n\
                   2\r\nab\r\n1\r\nc\r\n0\r\nx-sum: 3\r\n\r\n";
    let response = read_to_close(&mut raw(sidecar.proxy(), request).await).await;
    let seen: Value = serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap();
    assert_eq!((&seen["body"], &seen["trailers"]), (&json!("abc"), &json!({"x-sum": "3"})));
}

#[tokio::test]
async fn a_response_that_breaks_off_breaks_off_for_the_caller_too() {
    let (app, _) =
        scripted("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    let response =
        read_to_close(&mut raw(sidecar.proxy(), "GET /svc/ HTTP/1.1\r\n\r\n").await).await;
    assert!(!response.ends_with("0\r\n\r\n"), "{response}");
    assert_eq!(sidecar.outcomes("upstream_reset").await, 1.0);
}

#[tokio::test]
async fn the_instance_decides_whether_a_caller_continues() {
    let app = App::new(async |request| match request.uri().path() {
        "/refuse" => respond(413, "too large"),
        _ => echo(request).await,
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    let ask = |path| {
        format!("POST /svc{path} HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 4\r\n\r\n")
    };

    assert!(
        read_head(&mut raw(sidecar.proxy(), ask("/refuse")).await)
            .await
            .starts_with("HTTP/1.1 413")
    );
    let mut stream = raw(sidecar.proxy(), ask("/")).await;
    assert_eq!(read_head(&mut stream).await, "HTTP/1.1 100 Continue\r\n\r\n");
    stream.write_all(b"data").await.unwrap();
    assert!(read_until(&mut stream, r#""body":"data"}"#).await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn a_caller_continues_even_if_the_instance_never_says_so() {
    let app = App::raw(async |mut stream| {
        read_until(&mut stream, "data").await;
        stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    let ask = "PUT /svc/ HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 4\r\n\r\n";
    let mut stream = raw(sidecar.proxy(), ask).await;
    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 100"));
    stream.write_all(b"data").await.unwrap();
    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 204"));
}

#[tokio::test]
async fn a_caller_that_is_still_sending_gets_to_read_its_error() {
    let sidecar = Process::sidecar("").await;
    let request = format!(
        "POST /nobody/ HTTP/1.1\r\ncontent-length: 8000000\r\n\r\n{}",
        "x".repeat(8_000_000)
    );
    assert!(read_head(&mut raw(sidecar.proxy(), request).await).await.starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn a_malformed_body_is_the_callers_fault() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "circuit_breaker: {minimum_calls: 1}").await;
    let request = "POST /svc/ HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\nnot a size\r\n";
    let response = read_head(&mut raw(sidecar.proxy(), request).await).await;
    assert!(response.starts_with("HTTP/1.1 400") && response.contains("bad_request"), "{response}");
    sidecar.get("/svc/").await.ok();
}

#[tokio::test]
async fn an_instance_that_refuses_an_upload_and_closes_is_heard() {
    let (app, _) =
        scripted("HTTP/1.1 413 Too Large\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    for _ in 0..10 {
        assert_eq!(
            sidecar.request("POST", "/svc/").body(vec![0; 4 << 20]).send().await.error(),
            (413, "")
        );
    }
}

#[tokio::test]
async fn an_http_1_0_caller_sees_a_break_as_a_reset() {
    let (app, _) =
        scripted("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
    let sidecar = Process::before(&[app.address], "").await;
    let mut stream = raw(sidecar.proxy(), "GET /svc/ HTTP/1.0\r\n\r\n").await;
    assert!(soon(stream.read_to_end(&mut Vec::new())).await.is_err());
}

#[tokio::test]
async fn a_caller_that_sends_its_body_after_an_early_answer_keeps_its_connection() {
    let app = login_app("a").await;
    let sidecar = Process::before(&[app.address], "").await;
    let head = "POST /svc/ HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 300000\r\n";
    let mut stream = raw(sidecar.proxy(), "").await;
    for (credentials, who) in
        [("Bearer x", "nobody"), ("NTLM hello", "nobody"), ("NTLM ann", "ann")]
    {
        stream
            .write_all(format!("{head}authorization: {credentials}\r\n\r\n").as_bytes())
            .await
            .unwrap();
        assert_eq!(read_response(&mut stream).await.1, format!("{who} at a"));
        stream.write_all(&vec![b'x'; 300_000]).await.unwrap();
    }
    assert_eq!(ask(&mut stream, "/svc/", "").await, "ann at a");
}

#[tokio::test]
async fn a_wrong_length_on_a_response_without_a_body_is_dropped() {
    for (response, length) in [
        ("HTTP/1.1 204 X\r\ncontent-length: 5\r\n\r\n", ""),
        ("HTTP/1.1 304 X\r\ncontent-length: -1\r\n\r\n", ""),
        ("HTTP/1.1 204 X\r\ncontent-length: 0\r\n\r\n", "0"),
    ] {
        let (app, _) = scripted(response).await;
        let sidecar = Process::before(&[app.address], "").await;
        let got = sidecar.request("GET", "/svc/").http2().send().await;
        assert_eq!(got.header("content-length"), length, "{response}");
    }
}
