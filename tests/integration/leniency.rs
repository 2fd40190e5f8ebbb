//! What works without a sidecar works through one, and what is refused says why.

use crate::support::*;

const TARGETS: [(&[u8], &str); 5] = [
    (br#"/s?filter={"a":1}"#, "/s?filter={%22a%22:1}"),
    (b"/s?where=age>30", "/s?where=age%3E30"),
    (b"/s?where=age<30", "/s?where=age%3C30"),
    (b"/<`>/\"?`", "/%3C%60%3E/\"?`"),
    (b"/s?name=caf\xe9&\xc3\xa9", "/s?name=caf%E9&é"),
];

async fn seen(stream: &mut TcpStream) -> Value {
    let (head, body) = read_response(stream).await;
    serde_json::from_str(&body).unwrap_or_else(|_| panic!("{head}{body}"))
}

#[tokio::test]
async fn odd_targets_arrive_on_every_request_of_a_connection_and_bodies_stay_as_they_are() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "").await;
    let body = "GET /<\"> HTTP/1.1\r\n\r\n";
    let (mut stream, mut pipelined) = (raw(sidecar.proxy(), "").await, Vec::new());
    let rests = [
        format!("content-length: 21\r\n\r\n{body}\r\n"),
        format!("transfer-encoding: chunked\r\n\r\n15\r\n{body}\r\n0\r\n\r\n"),
        format!("connection: upgrade\r\nupgrade: h2c\r\ncontent-length: 21\r\n\r\n{body}"),
    ];
    for ((sent, arrived), rest) in TARGETS.into_iter().zip(rests.iter().cycle()) {
        let request = [b"POST /svc", sent, b" HTTP/1.1\r\n", rest.as_bytes()].concat();
        stream.write_all(&request).await.unwrap();
        let seen = seen(&mut stream).await;
        assert_eq!((&seen["target"], &seen["body"]), (&json!(arrived), &json!(body)));
        pipelined.extend(request);
    }
    stream.write_all(&pipelined).await.unwrap();
    for (_, arrived) in TARGETS {
        assert_eq!(seen(&mut stream).await["target"], arrived);
    }
    stream.write_all(b"GET http://svc?a=<b> HTTP/1.1\r\n\r\n").await.unwrap();
    assert_eq!(seen(&mut stream).await["target"], "/?a=%3Cb%3E");
    let url = r#"/svc/s?filter={"a":1}"#;
    let explained = sidecar.admin_post("/explain", &json!({"url": url}).to_string()).await;
    assert_eq!(explained.json()["path"], TARGETS[0].1);
}

#[tokio::test]
async fn many_headers_pass_both_ways() {
    let app = App::raw(async |mut stream| {
        let head = read_head(&mut stream).await;
        let own =
            head.lines().filter(|line| line.starts_with("x-")).collect::<Vec<_>>().join("\r\n");
        let response = format!("HTTP/1.1 204 No Content\r\nconnection: close\r\n{own}\r\n\r\n");
        stream.write_all(response.as_bytes()).await.unwrap();
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    for count in [120, 1999] {
        let headers: String = (0..count).map(|n| format!("x-{n}: {n}\r\n")).collect();
        let mut stream = raw(sidecar.proxy(), format!("GET /svc/ HTTP/1.1\r\n{headers}\r\n")).await;
        let head = read_head(&mut stream).await;
        assert!(headers.lines().all(|line| head.contains(line)), "{count}: {head:.200}");
    }
}

#[tokio::test]
async fn responses_that_clients_tolerate_are_repaired() {
    let sound = "content-length: 2\r\n\r\nhi";
    let cases = [
        (format!("HTTP/1.1 200 OK\r\nExpires : -1\r\n{sound}"), "expires: -1"),
        (format!("HTTP/1.1 200 OK\r\nX-A: one\r\n\ttwo\r\n{sound}"), "x-a: one two"),
        (format!("HTTP/1.1 200 OK\r\nno colon\r\nX(y): 1\r\nX-A: 1\r\n{sound}"), "x-a: 1"),
        (format!("HTTP/1.1  200  OK\r\n{sound}"), "200 OK"),
        (format!("\r\nHTTP/1.1 200\nX-A: 1\n{sound}\r\n"), "x-a: 1"),
        (format!("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n{sound}"), "content-length: 2"),
        ("HTTP/1.1 200 OK\r\nContent-Length : 2\r\n\r\nhi".into(), "content-length: 2"),
        ("HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n".into(), "chunked"),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding : chunked\r\nContent-Length: 9\r\n\r\n2\r\nhi\r\n0\r\n\r\n".into(), "chunked"),
    ];
    let answers = cases.clone();
    let app = App::raw(move |mut stream| {
        let answers = answers.clone();
        async move {
            while let Some(Ok(n)) = read_head(&mut stream).await.get(5..6).map(str::parse::<usize>)
            {
                stream.write_all(answers[n].0.as_bytes()).await.unwrap();
            }
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "retry: {attempts: 1}").await;
    let mut stream = raw(sidecar.proxy(), "").await;
    for (number, (sent, part)) in cases.iter().enumerate() {
        stream.write_all(format!("GET /svc/{number} HTTP/1.1\r\n\r\n").as_bytes()).await.unwrap();
        let (head, body) = read_response(&mut stream).await;
        assert!(head.starts_with("HTTP/1.1 200 ") && head.contains(part), "{sent:?}: {head}");
        assert!(
            body == "hi" && !head.contains(" :") && !head.contains("no colon"),
            "{sent:?}: {head}{body}"
        );
    }
    assert!(app.connections() < 4, "repairs hold on a connection's later responses");
}

#[tokio::test]
async fn a_refused_request_is_told_why_in_its_turn_and_is_counted() {
    let app = App::named("fine").await;
    let sidecar = Process::before(&[app.address], "").await;
    let post = |rest: &str| format!("POST /svc/ HTTP/1.1\r\n{rest}\r\n\r\n0\r\n\r\n");
    let mut counts = std::collections::HashMap::<_, f64>::new();
    for (request, status, reason, words) in [
        ("GET /svc/a b HTTP/1.1\r\n\r\n".into(), 400, "request_line", "%20"),
        ("GET /svc/ HTTP/3.0\r\n\r\n".into(), 400, "request_line", "first line"),
        ("\x16\x03\x01\x02\0".into(), 400, "tls", "http://"),
        ("GET /svc/\x01 HTTP/1.1\r\n\r\n".into(), 400, "target", "control character"),
        ("GET svc/a HTTP/1.1\r\n\r\n".into(), 400, "target", "no path"),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(70_000)), 414, "target_too_long", "65534"),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "<".repeat(30_000)), 414, "target_too_long", "65534"),
        (post(&format!("x: {}", "a".repeat(8 << 20))), 431, "head_too_large", "128 KiB"),
        (post(&["x: a"; 2001].join("\r\n")), 431, "head_too_large", "2000 headers"),
        (post("Transfer-Encoding : chunked"), 400, "header", "space"),
        (post("Transfer-Encoding:\r\n chunked"), 400, "header", "folded"),
        (post("Content-Length: 1\r\nContent-Length: 2"), 400, "content_length", "one plain number"),
        (post("Content-Length: +5"), 400, "content_length", "one plain number"),
        (post("Transfer-Encoding: chunked, x"), 400, "transfer_encoding", "end in chunked"),
    ] {
        for earlier in ["", "GET /svc/ HTTP/1.1\r\n\r\n"] {
            let mut stream = raw(sidecar.proxy(), format!("{earlier}{request}")).await;
            if !earlier.is_empty() {
                assert_eq!(read_response(&mut stream).await.1, "fine");
            }
            let (head, body) = read_response(&mut stream).await;
            let has_status = head.starts_with(&format!("HTTP/1.1 {status} "));
            assert!(
                has_status && head.contains("x-outrigger-error: bad_request"),
                "{request:.60}: {head}"
            );
            assert!(body.contains(words), "{request:.60}: {body}");
            assert_eq!(read_to_close(&mut stream).await, "");
            *counts.entry(reason).or_default() += 1.0;
        }
    }
    for (reason, count) in counts {
        assert_eq!(
            sidecar.metric(&format!("requests_refused_total{{reason=\"{reason}\"}}")).await,
            count
        );
    }
    assert_eq!(app.requests(), 14);
}

#[tokio::test]
async fn a_head_is_timed_wherever_it_comes_but_not_while_it_waits_its_turn() {
    let app = App::new(async |request| {
        sleep(ms(if request.uri() == "/long" { 10_500 } else { 0 })).await;
        respond(200, "fine")
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    let (quick, half) = ("GET /svc/ HTTP/1.1\r\n", "GET /svc/ HTTP/1.1\r\nx: ");
    let mut queued =
        raw(sidecar.proxy(), format!("GET /svc/long HTTP/1.1\r\n\r\n{quick}\r\n{half}")).await;
    let mut stalled = Vec::new();
    for rest in ["\r\n", "content-length: 1\r\n\r\nx", "connection: upgrade\r\nupgrade: x\r\n\r\n"]
    {
        stalled.push(raw(sidecar.proxy(), format!("{quick}{rest}{half}")).await);
    }
    queued.write_all(b"y\r\n\r\n").await.unwrap();
    for stream in &mut stalled {
        assert_eq!(read_response(stream).await.1, "fine");
        let (head, body) = read_response(stream).await;
        assert!(head.starts_with("HTTP/1.1 408 ") && body.contains("over 10 s"), "{head}");
    }
    for _ in 0..3 {
        assert_eq!(read_response(&mut queued).await.1, "fine");
    }
}
