//! `rate_limit.key`.

use crate::support::*;

#[tokio::test]
async fn each_value_has_a_limit_of_its_own_and_calls_without_one_share_another() {
    let app = App::named("ok").await;
    for (key, header, query) in [
        ("header: x-key", "x-key", ""),
        ("cookie: user", "cookie", ""),
        ("query: user", "x-other", "?"),
    ] {
        // The key counts as the caller sent it, also where no instance may see it.
        let keys = format!(
            "rate_limit: {{per_second: 0.01, burst: 2, key: {{{key}}}}},
            filters: [{{request_headers: {{remove: [x-key, cookie]}}}}, {{query: {{remove: user}}}}]"
        );
        let sidecar = Process::before(&[app.address], &keys).await;
        let mut statuses = Vec::new();
        for user in ["a", "a", "a", "b", "b", "a"] {
            let pair = format!("user={user}");
            let call = sidecar.request("GET", &format!("/svc/{query}{pair}")).header(header, &pair);
            statuses.push(call.send().await.status);
        }
        for _ in 0..3 {
            statuses.push(sidecar.get("/svc/").await.status);
        }
        assert_eq!(statuses, [200, 200, 429, 200, 200, 429, 200, 200, 429], "{key}");
    }
}

#[tokio::test]
async fn one_callers_address_does_not_use_up_anothers_limit() {
    let app = App::named("ok").await;
    let keys = "rate_limit: {per_second: 0.01, burst: 1, key: {client_address: true}}";
    let sidecar = Process::before(&[app.address], keys).await;
    for (from, status) in [(2, "200"), (2, "429"), (3, "200")] {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, from], 0).into()).unwrap();
        let mut stream = socket.connect(sidecar.proxy()).await.unwrap();
        stream.write_all(b"GET / HTTP/1.1\r\nhost: svc\r\n\r\n").await.unwrap();
        assert_eq!(&read_head(&mut stream).await[9..12], status);
    }
}
