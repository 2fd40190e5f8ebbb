//! WebSocket, CONNECT and plain TCP.

use crate::support::*;

/// Speaks first, and answers in upper case once the caller has closed its half.
async fn shouter() -> App {
    App::raw(async |mut stream| {
        stream.write_all(b"hello\n").await.unwrap();
        let text = read_to_close(&mut stream).await;
        let _ = stream.write_all(text.to_uppercase().as_bytes()).await;
    })
    .await
}

async fn converse(mut stream: TcpStream) {
    assert_eq!(read_until(&mut stream, "\n").await, "hello\n");
    stream.write_all(b"goodbye").await.unwrap();
    stream.shutdown().await.unwrap();
    assert_eq!(read_to_close(&mut stream).await, "GOODBYE");
}

#[tokio::test]
async fn a_tcp_listener_and_connect_reach_a_service_past_a_dead_instance() {
    let (app, gone) = (shouter().await, dead());
    let rules = svc(&[gone.address, app.address], "balancer: round_robin");
    let sidecar = Process::with_rules("--tcp-listen 0=SVC", &rules).await;
    for _ in 0..3 {
        converse(raw(sidecar.address("tcp-listen"), "").await).await;
        let mut tunnel = raw(sidecar.proxy(), "CONNECT svc:5432 HTTP/1.1\r\n\r\n").await;
        assert_eq!(read_head(&mut tunnel).await, "HTTP/1.1 200 OK\r\n\r\n");
        converse(tunnel).await;
    }
    eventually!(sidecar.outcomes("success").await == 6.0);
}

#[tokio::test]
async fn a_tunnel_that_cannot_be_made_is_refused() {
    let gone = dead();
    let sidecar = Process::with_rules("--tcp-listen 0=svc", &svc(&[gone.address], "")).await;
    assert_eq!(sidecar.request("CONNECT", "svc:1").send().await.error(), (502, "connect_failed"));
    assert_eq!(read_to_close(&mut raw(sidecar.address("tcp-listen"), "").await).await, "");
    eventually!(sidecar.logged("closed a TCP connection"));
}

#[tokio::test]
async fn only_silence_ends_a_tunnel() {
    let app = shouter().await;
    let rules = svc(&[app.address], "timeout: 100ms, idle_timeout: 1s");
    let sidecar = Process::with_rules("--tcp-listen 0=svc", &rules).await;
    let mut stream = raw(sidecar.address("tcp-listen"), "").await;
    for _ in 0..15 {
        sleep(ms(100)).await;
        stream.write_all(b".").await.unwrap();
    }
    assert_eq!(app.open_connections(), 1);
    assert_eq!(read_to_close(&mut stream).await, "hello\n");
}

#[tokio::test]
async fn an_upgrade_joins_the_two_connections() {
    let app = App::raw(async |mut stream| {
        let head = read_head(&mut stream).await.to_lowercase();
        assert!(head.contains("upgrade: websocket") && head.contains("connection: upgrade"), "{head}");
        let response = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\nhello\n";
        stream.write_all(response.as_bytes()).await.unwrap();
        let text = read_to_close(&mut stream).await;
        stream.write_all(text.to_uppercase().as_bytes()).await.unwrap();
    })
    .await;
    let sidecar = Process::before(&[app.address], "protocol: http2").await;
    let request =
        "GET /svc/ws HTTP/1.1\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\n";
    let mut stream = raw(sidecar.proxy(), request).await;
    let head = read_head(&mut stream).await;
    assert!(head.starts_with("HTTP/1.1 101") && head.contains("upgrade: websocket"), "{head}");
    converse(stream).await;
}

#[tokio::test]
async fn tunnels_have_a_limit_of_their_own_unless_only_the_one_on_calls_is_set() {
    let app = App::named("ok").await;
    for (limits, call) in [
        ("max_tunnels: 2", 200),
        ("max_tunnels: 2, max_concurrent: 1", 200),
        ("max_concurrent: 2", 503),
    ] {
        let sidecar = Process::before(&[app.address], &format!("limits: {{{limits}}}")).await;
        let mut tunnels = Vec::new();
        for status in [200, 200, 503] {
            let mut tunnel = raw(sidecar.proxy(), "CONNECT svc:1 HTTP/1.1\r\n\r\n").await;
            assert!(
                read_head(&mut tunnel).await.starts_with(&format!("HTTP/1.1 {status}")),
                "{limits}"
            );
            tunnels.push(tunnel);
        }
        assert_eq!(sidecar.svc_metric("requests_in_flight").await, 2.0);
        assert_eq!(sidecar.get("/svc/").await.status, call, "{limits}");
    }
}
