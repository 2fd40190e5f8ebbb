//! TLS to instances.

use crate::support::*;

#[tokio::test]
async fn an_instances_certificate_is_verified() {
    let (authority, stranger, app) = (Authority::new(), Authority::new(), App::echo().await);
    let secure = authority.terminate("orders.internal", app.address).await;
    let tls =
        |ca: &Authority, name| json!({"enabled": true, "ca_file": ca.path(), "server_name": name});
    for (protocol, version) in [("http1", "HTTP/1.1"), ("http2", "HTTP/2.0")] {
        let keys = |tls| format!("protocol: {protocol}, tls: {tls}");
        let sidecar =
            Process::before(&[secure.address], &keys(tls(&authority, "orders.internal"))).await;
        assert_eq!(sidecar.get("/svc/").await.json()["version"], version);

        // The connection in the pool must not outlive the trust that it was made under.
        for wrong in [tls(&stranger, "orders.internal"), tls(&authority, "other.internal")] {
            sidecar.change_rules(&svc(&[secure.address], &keys(wrong))).await;
            let got = sidecar.get("/svc/").await;
            assert_eq!(got.error(), (502, "connect_failed"));
            assert!(got.body.contains("TLS failed: invalid peer certificate"), "{got:?}");
        }
    }
    assert_eq!(app.requests(), 2);
}

#[tokio::test]
async fn an_https_endpoint_is_checked_against_the_systems_roots() {
    let (authority, app) = (Authority::new(), App::named("ok").await);
    let secure = authority.terminate("localhost", app.address).await;
    let rules = tempfile::NamedTempFile::new().unwrap();
    let endpoint = format!("https://localhost:{}", secure.address.port());
    std::fs::write(&rules, json!({"services": {"svc": {"endpoints": [endpoint]}}}).to_string())
        .unwrap();
    let line = format!("run {ANY_PORTS} --rules {}", rules.path().display());

    assert_eq!(Process::start(&line).await.get("/svc/").await.error(), (502, "connect_failed"));
    let mut command = outrigger(&line);
    command.env("SSL_CERT_FILE", authority.path());
    assert_eq!(Process::spawn(command).await.get("/svc/").await.ok(), "ok");
}
