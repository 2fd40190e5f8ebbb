//! Bodies that take their time.

use http::Response;

use crate::support::*;

/// Sends each chunk of the request's body straight back.
async fn mirror() -> App {
    App::new(async |request| {
        let (sender, body) = feed();
        tokio::spawn(async move {
            let mut incoming = request.into_body();
            while let Some(Ok(frame)) = incoming.frame().await
                && sender.send(frame).await.is_ok()
            {}
        });
        Response::builder().header("content-type", "text/event-stream").body(body).unwrap()
    })
    .await
}

#[tokio::test]
async fn each_chunk_passes_at_once_both_ways_and_only_silence_ends_a_stream() {
    let app = mirror().await;
    let scenario = |(http2, protocol): (bool, &'static str)| {
        let address = app.address;
        async move {
            let keys = format!("timeout: 500ms, idle_timeout: 1500ms, protocol: {protocol}");
            let sidecar = Process::before(&[address], &keys).await;
            let (sender, body) = feed();
            let call = sidecar.request("POST", "/svc/").stream(body);
            let (mut response, _connection) = if http2 { call.http2() } else { call }.open().await;
            for event in 0..20 {
                sender.send(data(format!("data: {event}\n\n"))).await.unwrap();
                assert_eq!(next_chunk(response.body_mut()).await, format!("data: {event}\n\n"));
                sleep(ms(100)).await;
            }
            assert!(soon(response.frame()).await.unwrap().is_err());
            assert_eq!(sidecar.outcomes("timeout").await, 1.0);
        }
    };
    all([(false, "http1"), (false, "http2"), (true, "http1"), (true, "http2")].map(scenario)).await;
}

#[tokio::test]
async fn a_caller_that_leaves_mid_stream_ends_it_at_the_instance() {
    let app = mirror().await;
    let sidecar = Process::before(&[app.address], "").await;
    let (_sender, body) = feed();
    drop(sidecar.request("POST", "/svc/").stream(body).open().await);
    eventually!(
        app.open_connections() == 0 && sidecar.svc_metric("requests_in_flight").await == 0.0
    );
}

/// Writes until the other side has stopped taking bytes, and returns how many it took.
async fn flood(stream: &mut TcpStream) -> usize {
    let (chunk, mut written) = (vec![b'x'; 1 << 16], 0);
    while written < 1 << 30
        && let Ok(Ok(bytes)) = tokio::time::timeout(ms(500), stream.write(&chunk)).await
    {
        written += bytes;
    }
    written
}

/// Above what the kernel's socket buffers hold on the way, and far below the body.
const HELD_BACK_BY: usize = 48 << 20;

#[tokio::test]
async fn many_uploads_to_an_instance_that_does_not_read_are_held_back() {
    let app = App::raw(async |stream| {
        std::future::pending::<()>().await;
        drop(stream);
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    let proxy = sidecar.proxy();
    let upload = |_| async move {
        flood(&mut raw(proxy, "PUT /svc/ HTTP/1.1\r\ncontent-length: 2000000000\r\n\r\n").await)
            .await
    };
    assert!(all((0..16).map(upload)).await.iter().all(|taken| (1..HELD_BACK_BY).contains(taken)));
}

#[tokio::test]
async fn a_caller_that_does_not_read_holds_the_instance_back_and_is_cut_off() {
    let sent = Shared::new(0);
    let flooded = sent.clone();
    let app = App::raw(move |mut stream| {
        let flooded = flooded.clone();
        async move {
            read_head(&mut stream).await;
            stream
                .write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2000000000\r\n\r\n")
                .await
                .unwrap();
            flooded.set(flood(&mut stream).await);
            read_to_close(&mut stream).await;
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "idle_timeout: 1s").await;
    let _caller = raw(sidecar.proxy(), "GET /svc/ HTTP/1.1\r\n\r\n").await;
    eventually!(sent.get() > 0 && sidecar.svc_metric("requests_in_flight").await == 0.0);
    assert!(sent.get() < HELD_BACK_BY);
}

#[tokio::test]
async fn an_upload_that_stands_still_times_out_without_blaming_the_service() {
    let app = App::echo().await;
    let sidecar =
        Process::before(&[app.address], "idle_timeout: 300ms, circuit_breaker: {minimum_calls: 1}")
            .await;
    let mut stream =
        raw(sidecar.proxy(), "POST /svc/ HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf").await;
    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 504"));
    assert_eq!(sidecar.admin("/services/svc").await["circuit"], "closed");
}

#[tokio::test]
async fn an_upload_is_finished_even_if_the_instance_has_already_accepted_it() {
    let received = Shared::<String>::default();
    let bodies = received.clone();
    let app = App::raw(move |mut stream| {
        let bodies = bodies.clone();
        async move {
            read_head(&mut stream).await;
            stream.write_all(b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\n\r\n").await.unwrap();
            bodies.set(read_until(&mut stream, "end").await);
        }
    })
    .await;
    let sidecar = Process::before(&[app.address], "").await;
    let mut stream =
        raw(sidecar.proxy(), "POST /svc/ HTTP/1.1\r\ncontent-length: 9\r\n\r\nstart ").await;
    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 202"));
    stream.write_all(b"end").await.unwrap();
    eventually!(received.get() == "start end");
}
