//! The three ways of naming a service, and what is not proxied.

use crate::support::*;

#[tokio::test]
async fn path_host_and_absolute_form_all_name_a_service_in_any_case() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "").await;
    let own = sidecar.proxy();
    for (call, target) in [
        (sidecar.request("GET", "/SVC/a/b?c=1"), "/a/b?c=1"),
        (sidecar.request("GET", "/svc"), "/"),
        (sidecar.request("GET", "/svc/a").header("host", "Svc:8080"), "/svc/a"),
        (sidecar.request("GET", "/svc/a").header("host", &format!("svc:{}", own.port())), "/a"),
        (sidecar.request("GET", "/svc/a").header("host", "gateway.example"), "/a"),
        (sidecar.request("GET", "http://SVC/a?b"), "/a?b"),
        (sidecar.request("GET", "http://svc?b"), "/?b"),
        (sidecar.request("GET", &format!("http://{own}/svc/a")), "/a"),
        (sidecar.request("GET", "http://svc/svc/a").http2(), "/svc/a"),
    ] {
        let seen = call.send().await.json();
        assert_eq!(
            (&seen["target"], &seen["headers"]["host"]),
            (&json!(target), &json!(app.address))
        );
    }
}

#[tokio::test]
async fn it_is_no_open_proxy() {
    let app = App::echo().await;
    let sidecar = Process::before(&[app.address], "").await;
    let direct = app.address.to_string();
    for call in [
        sidecar.request("GET", &format!("http://{direct}/svc/")),
        sidecar.request("GET", &format!("/{direct}/")),
        sidecar.request("GET", "/").header("host", &direct),
        sidecar.request("CONNECT", &direct),
    ] {
        assert_eq!(call.send().await.error(), (404, "unknown_service"));
    }
    assert_eq!(app.connections(), 0);
}

#[tokio::test]
async fn an_unknown_name_gets_a_problem_that_helps_and_never_becomes_a_label() {
    let sidecar = Process::with_rules("", "services: {orders: {}}").await;
    let got = sidecar.get("/ordrs/1").await;
    assert_eq!(got.header("content-type"), "application/problem+json");
    assert_eq!(
        (&got.json()["service"], &got.json()["hint"]),
        (&json!("ordrs"), &json!("did you mean \"orders\"?"))
    );
    assert_eq!(sidecar.get("/%22%0D%0Ax/").await.json()["service"], "\"\r\nx");
    assert_eq!(sidecar.get("/orders/1").await.error(), (503, "no_endpoints"));

    assert_eq!(sidecar.metric("unknown_service_total").await, 2.0);
    assert!(!sidecar.status("/metrics").await.body.contains("ordrs"));
}

#[tokio::test]
async fn a_host_outside_the_mesh_passes_only_while_a_rule_lists_it() {
    let (listed, other) = (App::echo().await, App::echo().await);
    let host = format!("localhost:{}", listed.address.port());
    let sidecar = Process::with_rules("", &format!("external_hosts: ['{host}']")).await;

    let seen = sidecar.get(&format!("http://{host}/a")).await.json();
    assert_eq!((&seen["target"], &seen["headers"]["host"]), (&json!("/a"), &json!(host)));
    let mut tunnel = raw(sidecar.proxy(), format!("CONNECT {host} HTTP/1.1\r\n\r\n")).await;
    assert!(read_head(&mut tunnel).await.starts_with("HTTP/1.1 200"));
    let unlisted = sidecar.get(&format!("http://localhost:{}/", other.address.port())).await;
    assert_eq!(unlisted.error(), (404, "unknown_service"));

    sidecar.change_rules("{}").await;
    assert_eq!(sidecar.get(&format!("http://{host}/a")).await.error(), (404, "unknown_service"));
}

#[tokio::test]
async fn an_endpoint_may_be_a_host_name() {
    let app = App::echo().await;
    let host = format!("localhost:{}", app.address.port());
    let sidecar =
        Process::with_rules("", &format!("services: {{svc: {{endpoints: ['{host}']}}}}")).await;
    assert_eq!(sidecar.get("/svc/").await.json()["headers"]["host"], host);
}
