//! Connections to instances.

use crate::support::*;

#[tokio::test]
async fn one_connection_serves_one_caller_after_another() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "").await;
    for method in ["GET", "HEAD", "DELETE"].repeat(10) {
        sidecar.request(method, "/svc/").send().await.ok();
    }
    assert_eq!(app.connections(), 1);
}

/// A server for which a request near its idle timeout always crosses its close on the wire.
async fn closing_after(idle: Duration) -> App {
    App::raw(move |mut stream| async move {
        loop {
            let since = std::time::Instant::now();
            let request =
                tokio::time::timeout(idle + ms(100), read_until(&mut stream, "body")).await;
            let is_first = since.elapsed() < ms(100);
            if !request.is_ok_and(|r| r.ends_with("body"))
                || (!is_first && since.elapsed() > idle - ms(100))
            {
                return;
            }
            stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await.unwrap();
        }
    })
    .await
}

#[tokio::test]
async fn posts_at_the_pace_of_the_servers_idle_timeout_never_fail() {
    let paced = |(seconds, calls)| async move {
        let idle = Duration::from_secs(seconds);
        let app = closing_after(idle).await;
        let sidecar = Process::before(&[app.address], "retry: {attempts: 1}").await;
        for call in 0..calls {
            sleep(if call == 0 { Duration::ZERO } else { idle }).await;
            sidecar.request("POST", "/svc/").body("body").send().await.ok();
        }
    };
    all([(2, 6), (5, 3)].map(paced)).await;
}

#[tokio::test]
async fn once_a_close_is_seen_the_sidecar_closes_first() {
    let closed_by_sidecar = Shared::<Vec<bool>>::default();
    let closes = closed_by_sidecar.clone();
    let app = App::raw(move |mut stream| {
        let closes = closes.clone();
        async move {
            read_head(&mut stream).await;
            stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
            let by_sidecar = tokio::time::timeout(ms(3000), stream.read_u8()).await.is_ok();
            closes.with(|closes| closes.push(by_sidecar));
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    for calls in 1..=2 {
        sidecar.get("/svc/").await;
        eventually!(closed_by_sidecar.get().len() == calls && app.open_connections() == 0);
    }
    assert_eq!(closed_by_sidecar.get(), [false, true]);
}

#[tokio::test]
async fn connections_close_when_their_instance_leaves() {
    let (leaving, staying) = (App::named("a").await, App::named("b").await);
    let sidecar =
        Process::before(&[leaving.address, staying.address], "balancer: round_robin").await;
    sidecar.bodies(2, "/svc/").await;
    sidecar.change_rules(&svc(&[staying.address], "")).await;
    eventually!(leaving.open_connections() == 0);
    sidecar.get("/svc/").await.ok();
    assert_eq!(staying.connections(), 1);
}
