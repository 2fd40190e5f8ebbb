//! What is sent to a Config Server and to Consul. `tests/interop` has the real ones, and Nacos.

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::support::*;

fn basic(login: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(login))
}

/// Whether `outrigger import` got the server's name for the app.
async fn is_read(files: &Files) -> bool {
    files.import("").await.0.contains("name: remote")
}

async fn naming() -> ConfigServer {
    ConfigServer::with(json!({"spring.application.name": "remote"})).await
}

#[tokio::test]
async fn the_name_profiles_and_labels_make_the_path() {
    let server = naming().await;
    for (keys, paths) in [
        ("{}", &["/base/shop/a,b"][..]),
        ("{name: 'x,y z', profile: p, label: feature/x}", &["/base/x,y%20z/p/feature(_)x"]),
        ("{label: 'gone, v1, v2'}", &["/base/shop/a,b/gone", "/base/shop/a,b/v1"]),
        ("{label: 'v1,v2', send-all-labels: true}", &["/base/shop/a,b/v1,v2"]),
    ] {
        let more = format!("spring.profiles.active: a,b\nspring.cloud.config: {keys}");
        assert!(
            is_read(&Files::importing(&format!("configserver:{}/base/", server.url()), &more))
                .await
        );
        assert_eq!(server.paths(), paths);
        server.asked.set(Vec::new());
    }

    server.fail();
    let labels = "spring.cloud.config.label: v1,v2";
    assert!(!is_read(&Files::importing(&format!("configserver:{}", server.url()), labels)).await);
    assert_eq!(server.paths(), ["/shop/default/v1"]);
}

#[tokio::test]
async fn credentials_come_from_the_keys_or_else_the_url() {
    let server = naming().await;
    for (in_url, keys, expected) in [
        ("", "{label: a}", String::new()),
        ("me:p%40ss@", "{label: a}", basic("me:p@ss")),
        ("me:old@", "{password: new}", basic("me:new")),
        ("", "{password: '${PW}'}", basic("user:variable")),
        ("me:old@", "{username: you, password: new}", basic("you:new")),
        ("", "{headers.Authorization: Bearer b, token: vault}", "Bearer b".into()),
    ] {
        let location = format!("configserver:http://{in_url}{}", server.app.address);
        let files = Files::importing(&location, &format!("spring.cloud.config: {keys}"));
        let (_, notes) = files.with("PW", "variable").import("").await;
        assert_eq!(server.header("authorization"), expected);
        assert!(!notes.contains("no effect"), "{notes}");
    }
    assert_eq!(server.header("x-config-token"), "vault");
}

#[tokio::test]
async fn the_next_server_is_asked_when_one_is_dead_hung_or_failing() {
    let (nowhere, hung, failing, good) =
        (dead(), App::hung().await, naming().await, naming().await);
    failing.fail();
    let urls = format!(
        "http://{},http://{},{},{}",
        nowhere.address,
        hung.address,
        failing.url(),
        good.url()
    );
    let keys = "spring.cloud.config.request-read-timeout: 2000\n";
    assert!(is_read(&Files::importing(&format!("configserver:{urls}"), keys)).await);

    let urls = format!("[http://{}, {}, {}]", nowhere.address, failing.url(), good.url());
    let keys = format!(
        "spring.cloud.config: {{uri: {urls}, multiple-uri-strategy: connection-timeout-only}}"
    );
    assert!(!is_read(&Files::importing("configserver:", &keys)).await);
    assert_eq!((failing.app.requests(), good.app.requests()), (2, 1));
}

#[tokio::test]
async fn a_server_over_tls_is_trusted_by_the_trust_store() {
    let (server, authority) = (naming().await, Authority::new());
    let secured = authority.terminate("localhost", server.app.address).await;
    let location = format!("configserver:https://localhost:{}", secured.address.port());
    let files = Files::importing(
        &location,
        "spring.cloud.config.tls: {enabled: true, trust-store: 'classpath:ca.pem'}",
    );
    files.write("ca.pem", authority.pem());
    assert!(is_read(&files).await);
    files.write("ca.pem", Authority::new().pem());
    assert_shows(&files.import("").await.1, &["TLS failed"]);
}

#[tokio::test]
async fn a_config_server_is_found_in_eureka_and_again_when_it_moves() {
    let (registry, first, second) = (Registry::start().await, naming().await, naming().await);
    let listed = |server: &ConfigServer| {
        let mut record = instance("SETTINGS", server.app.address);
        record["metadata"] = json!({"configPath": "/config", "user": "me", "password": "pw"});
        record
    };
    registry.register(&listed(&first)).await;
    let bootstrap = format!(
        "spring.application.name: shop
spring.cloud.config.discovery: {{enabled: true, service-id: SETTINGS}}
eureka.client.service-url.defaultZone: http://{}/eureka",
        registry.address
    );
    let files = Files::new(&[("bootstrap.yml", &bootstrap)]);
    let sidecar = files.sidecar("--spring-config bootstrap.yml").await;
    assert_eq!(first.paths(), ["/config/shop/default"]);
    assert_eq!(first.header("authorization"), basic("me:pw"));

    drop(first);
    second.set(json!({"word": "moved"}));
    registry.register(&listed(&second)).await;
    eventually!(sidecar.refresh().await.status == 200);
    assert_eq!(sidecar.app_config().await["word"], "moved");
}

#[tokio::test]
async fn keys_that_consul_hides_or_garbles_are_no_deleted_keys() {
    let listed =
        json!([{"Key": "app/db/url", "Value": BASE64_STANDARD.encode("here")}]).to_string();
    let index = ("x-consul-index", "7");
    let answer = Shared::new((200, listed, vec![index]));
    let current = answer.clone();
    let agent = App::new(move |request| {
        let (status, body, headers) = current.get();
        async move {
            assert_eq!(request.headers()["x-consul-token"], "token");
            if request.uri().to_string().contains("index=") {
                std::future::pending::<()>().await;
            }
            with_headers(respond(status, body), &headers)
        }
    });
    let agent = agent.await;
    let flags =
        format!("--app-config consul:/app --consul {} --consul-token token {ALONE}", agent.address);
    let sidecar = Process::sidecar(&flags).await;
    assert_eq!(sidecar.app_config().await, json!({"db.url": "here"}));

    let hidden = ("x-consul-results-filtered-by-acls", "true");
    for (status, body, headers, cause) in [
        (404, "", vec![index, hidden], "may no longer read"),
        (404, "<html>", vec![], "no Consul agent"),
        (403, "", vec![], "key:read"),
        (200, r#"[{"Key": "app/a", "Value": "%Secret"}]"#, vec![index], "no list of keys"),
    ] {
        answer.set((status, body.into(), headers));
        assert_shows(&sidecar.refresh().await.body, &[cause]);
        assert_eq!(sidecar.app_config().await, json!({"db.url": "here"}));
    }
    answer.set((404, String::new(), vec![index]));
    sidecar.refresh().await.ok();
    assert_eq!(sidecar.app_config().await, json!({}));
}
