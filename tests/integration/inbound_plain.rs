//! `--inbound-plain`: what is registered, what the app sees, and who gets in.

use http::Response;
use tempfile::TempDir;

use crate::support::*;

#[tokio::test]
async fn the_inbound_port_is_registered_with_pages_that_lead_to_the_app() {
    let (fleet, app) = (Fleet::start("").await, App::named("up").await);
    let [sidecar] =
        fleet.join([(&app, "--health-url /health?token=hush --status-page /about")]).await;
    let (record, own) = (fleet.registry.first("orders").await, sidecar.inbound());
    assert_eq!(
        (&record["port"]["$"], &record["securePort"]["@enabled"]),
        (&json!(own.port()), &json!("false"))
    );
    assert_eq!(record["metadata"]["outrigger.inbound.plain"], "true");
    assert!(record["metadata"]["outrigger.mtls.port"].is_null());
    for (key, path) in
        [("homePageUrl", "/"), ("healthCheckUrl", "/health"), ("statusPageUrl", "/about")]
    {
        assert_eq!(record[key], format!("http://{own}{path}"));
        assert_eq!(sidecar.plain("GET", path).send().await.ok(), "up");
    }
}

#[tokio::test]
async fn the_app_sees_the_call_without_an_h2c_offer_and_with_its_length_and_caller() {
    let (fleet, app) = (
        Fleet::start("routes: [{match: {path: /raw}, buffer_body_bytes: 0}]").await,
        App::echo().await,
    );
    let [sidecar] = fleet.join([(&app, "--inbound-proxy-from 127.0.0.0/8")]).await;
    let offer = "connection: Upgrade, HTTP2-Settings\r\nupgrade: h2c\r\nhttp2-settings: AAMAAABk";
    let chunks = "transfer-encoding: chunked\r\n\r\n5\r\nhello\r\n6\r\n world\r\n0\r\n\r\n";
    let request =
        |path| format!("POST {path} HTTP/1.1\r\nhost: orders.shop:80\r\n{offer}\r\n{chunks}");
    let relayed = format!("PROXY TCP4 10.9.9.9 10.0.0.1 1 2\r\n{}", request("/a"));
    for (request, client, framing) in [
        (request("/a"), "127.0.0.1", ("content-length", "11")),
        (relayed, "10.9.9.9", ("content-length", "11")),
        (request("/raw"), "127.0.0.1", ("transfer-encoding", "chunked")),
    ] {
        let (_, seen) = read_response(&mut raw(sidecar.inbound(), request).await).await;
        let seen: Value = serde_json::from_str(&seen).unwrap();
        assert_eq!(
            seen["headers"],
            json!({"host": "orders.shop:80", "x-forwarded-for": client, framing.0: framing.1})
        );
        assert_eq!(seen["body"], "hello world");
    }

    // Only a sibling's address may name the caller.
    let forged = sidecar.plain("GET", "/").header("x-outrigger-hop", "handover");
    let seen = forged.header("x-forwarded-for", "10.0.0.1").send().await.json();
    assert_eq!(seen["headers"]["x-forwarded-for"], "10.0.0.1, 127.0.0.1");
}

#[tokio::test]
async fn streams_and_websockets_pass_also_when_they_are_handed_over() {
    let echo_body = async |request: http::Request<hyper::body::Incoming>| {
        Response::new(request.into_body().map_err(|error| panic!("{error}")).boxed())
    };
    let switching = |mut stream: TcpStream| async move {
        read_head(&mut stream).await;
        let head = "HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
        let _ = stream.write_all(head.as_bytes()).await;
        let (mut from, mut to) = stream.split();
        let _ = tokio::io::copy(&mut from, &mut to).await;
    };
    for (app, is_websocket) in
        [(App::new(echo_body).await, false), (App::raw(switching).await, true)]
    {
        let (fleet, other) = (Fleet::start("").await, App::hung().await);
        let [own, draining] = fleet.join([(&app, "--app-concurrency 1"), (&other, "")]).await;
        draining.admin_post("/drain", "").await;
        let mut sockets = Vec::new();
        for sidecar in [&own, &draining] {
            if is_websocket {
                let request = "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
                let mut socket = raw(sidecar.inbound(), request).await;
                assert!(read_head(&mut socket).await.starts_with("HTTP/1.1 101"));
                socket.write_all(b"ping.").await.unwrap();
                assert_eq!(read_until(&mut socket, ".").await, "ping.");
                sockets.push(socket);
                continue;
            }
            for call in [sidecar.plain("POST", "/"), sidecar.plain("POST", "/").grpc()] {
                let (sender, body) = feed();
                sender.send(data("one")).await.unwrap();
                let (mut response, _connection) = call.stream(body).open().await;
                assert_eq!(next_chunk(response.body_mut()).await, "one");
                sender.send(data("two")).await.unwrap();
                assert_eq!(next_chunk(response.body_mut()).await, "two");
                drop(sender);
                soon(response.collect()).await.unwrap();
            }
        }
    }
}

#[tokio::test]
async fn allow_rules_keep_plain_callers_out_unless_they_name_them() {
    let (fleet, app) = (Fleet::start("").await, App::named("in").await);
    let [sidecar] = fleet.join([(&app, "--health-url /health")]).await;
    for (keys, expected) in [
        ("allow: ['*']", [403, 403]),
        ("allow: [anonymous, orders]", [403, 403]),
        ("inbound: {deny_by_default: true}", [403, 403]),
        ("allow: [{anonymous: true, methods: [GET], paths: [/health]}]", [200, 403]),
        ("allow: [{anonymous: true}]", [200, 200]),
        ("allow: [], inbound: {report_only: true}", [200, 200]),
    ] {
        sidecar.change_rules(&format!("services: {{orders: {{{keys}}}}}")).await;
        for (path, status) in ["/health", "/orders"].into_iter().zip(expected) {
            for hop in ["", "handover", "handover-last", "routed"] {
                let forged = sidecar.plain("GET", path).header("x-outrigger-hop", hop);
                let forged =
                    forged.header("x-forwarded-client-cert", "URI=spiffe://mesh.local/orders");
                assert_eq!(forged.send().await.status, status, "{keys} {path} {hop}");
            }
        }
    }
    sidecar.write_rules("services: {orders: {allow: [{anonymous: true, identity: cart}]}}");
    eventually!(sidecar.logged("an anonymous caller has none"));
}

#[tokio::test]
async fn no_plain_call_reaches_the_app_before_the_control_planes_rules() {
    let (app, away) = (App::named("in").await, dead());
    let own = format!(
        "{PLAIN} {} --register false --control {}",
        as_service("orders", &app),
        away.address
    );
    let sidecar = Process::with_rules(&own, "defaults: {retry: {wait_for_instance: 100ms}}").await;
    assert_eq!(
        (sidecar.plain("GET", "/").send().await.error(), app.requests()),
        ((403, "denied"), 0)
    );
    let control = Process::control("", "{}").await;
    let _revived = away.revive(control.address("listen"));
    eventually!(sidecar.plain("GET", "/").send().await.status == 200);
}

#[tokio::test]
async fn strict_mode_still_refuses_plain_calls_and_gets_no_handover() {
    let (fleet, authority, files) =
        (Fleet::start("").await, Authority::new(), TempDir::new().unwrap());
    let (app, own) = (App::named("in").await, authority.identify("orders", files.path()));
    let [strict, other] =
        fleet.join([(&app, &format!("{own} --inbound-strict")), (&app, "")]).await;
    let mut plain = raw(strict.inbound(), "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    assert!(!read_to_close(&mut plain).await.contains("HTTP") && app.requests() == 0);
    assert_eq!(other.admin("/status").await["inbound"]["siblings"], 0);
}

#[tokio::test]
async fn mutual_tls_from_the_control_plane_is_kept_and_is_not_needed() {
    let (app, directory) = (App::named("in").await, TempDir::new().unwrap());
    let ca = directory.path().join("mesh").display().to_string();
    assert_eq!(finished(outrigger(&format!("ca {ca} --service orders"))).await.0, 0);
    for (of_control, token, more, has_identity) in [
        (format!("--ca-dir {ca}"), format!("--control-token-file {ca}/tokens/orders"), "", true),
        (
            format!("--ca-dir {ca}"),
            format!("--control-token-file {ca}/tokens/orders"),
            "--mtls=false",
            false,
        ),
        (
            "--token a-shared-token-of-all".into(),
            "--control-token a-shared-token-of-all".into(),
            "",
            false,
        ),
    ] {
        let registry = Registry::of(Process::control(&of_control, "{}").await);
        let sources = format!("{} {} {token}", registry.flag(), registry.process.control_flag());
        let sidecar =
            Process::sidecar(&format!("{PLAIN} {} {sources} {more}", as_service("orders", &app)))
                .await;
        eventually!(registry.first("orders").await["status"] == "UP");
        let metadata = &registry.first("orders").await["metadata"];
        assert_eq!(
            metadata["outrigger.mtls.port"].is_string(),
            has_identity,
            "{of_control} {more}"
        );
        assert_eq!(sidecar.plain("GET", "/").send().await.ok(), "in");
    }
}

#[tokio::test]
async fn the_limits_on_a_request_hold_on_this_port() {
    let (fleet, app) = (Fleet::start("inbound: {max_concurrent: 1}").await, App::hung().await);
    let [sidecar] = fleet.join([(&app, "")]).await;
    for (request, status) in [
        (format!("GET / HTTP/1.1\r\na: {}\r\n\r\n", "a".repeat(200_000)), "431"),
        ("POST / HTTP/1.1\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab".into(), "400"),
        ("\x16\x03\x01\x02\x00\x01".into(), "400"),
    ] {
        let head = read_head(&mut raw(sidecar.inbound(), request).await).await;
        assert!(head.starts_with(&format!("HTTP/1.1 {status}")), "{head}");
    }
    let _held = raw(sidecar.inbound(), "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    eventually!(app.requests() == 1);
    assert_eq!(sidecar.plain("GET", "/").send().await.error(), (503, "overloaded"));
}

#[tokio::test]
async fn flags_that_cannot_work_together_say_why() {
    for (flags, expected) in [
        ("--inbound-plain", "needs --name and --app-port"),
        ("--name a --app-port 1 --app-concurrency 1", "needs --inbound-plain or --inbound-listen"),
        ("--name a --app-port 1 --inbound-listen 0 --app-concurrency 1", "add --inbound-plain"),
        ("--name a --app-port 15006 --inbound-plain", "the same as --app-port"),
        ("--name a --app-port 1 --secure-port 2 --inbound-plain", "prefer --secure-port"),
        ("--name a --app-port 1 --inbound-plain --inbound-protocol tcp", "is for HTTP and gRPC"),
        ("--name a --app-port 1 --inbound-plain --inbound-strict", "mutual TLS needs"),
    ] {
        let (code, _, error) = finished(outrigger(&format!("run {ANY_PORTS} {flags}"))).await;
        assert!(code == 1 && error.contains(expected), "{flags}: {error}");
    }
}
