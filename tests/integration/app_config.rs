//! The app's settings on the admin port.

use crate::support::*;

async fn following(server: &ConfigServer, flags: &str) -> Process {
    Process::sidecar(&format!("--app-config {} {flags}", server.url())).await
}

#[tokio::test]
async fn sources_are_merged_and_placeholders_filled_in() {
    let server = ConfigServer::with(json!({})).await;
    let body = r#"{"propertySources": [
        {"name": "shop-prod.yml", "source": {"list[0]": "x", "who": "prod", "errors[404]": "a", "codes.a": 1, "codes.A": 2}},
        {"name": "shop.yml", "source": {
            "list[0]": "a", "list[1]": "b", "who": "plain", "errors[500]": "b", "max-size": 1, "host.name": "h",
            "text": "${who} ${spring.application.name} ${PLACE} ${none:${host.name}}", "open": "${none}", "loop": "${loop}",
            "number": 1.0E10, "on": true, "nothing": null, "told": {"value": "v", "origin": "1:2"}}}]}"#;
    server.answer.set((200, body.into()));
    let files =
        Files::new(&[]).with("PLACE", "Paris").with("MAX_SIZE", "2").with("HOSTNAME", "pod");
    let flags = format!("--app-config {} --name Shop --spring-profiles prod {ALONE}", server.url());
    let sidecar = files.sidecar(&flags).await;
    let expected = json!({
        "list[0]": "x", "who": "prod", "errors[404]": "a", "errors[500]": "b", "codes.a": "1", "codes.A": "2",
        "max-size": "2", "host.name": "h", "text": "prod Shop Paris h", "open": "${none}", "loop": "${loop}",
        "number": "1.0E10", "on": "true", "nothing": "", "told": "v",
    });
    assert_eq!(sidecar.app_config().await, expected);
    assert_eq!(server.paths(), ["/Shop/prod"]);
    assert_shows(
        &sidecar.ask("status").await.1,
        &["Config 15 keys from configserver:", "loop, open"],
    );
}

#[tokio::test]
async fn a_spring_files_keys_count_but_for_the_sidecars_own() {
    let server = ConfigServer::with(json!({"a": "remote", "server.shutdown": "graceful"})).await;
    let other = ConfigServer::with(json!({"c": "${b}"})).await;
    let own = "a: local\nb: local\nserver.port: 0\nspring.cloud.config.password: pw\nx.ribbon.ReadTimeout: 1";
    let files =
        Files::importing(&format!("configserver:{}", server.url()), own).with("UNUSED", "1");
    let flags = format!("--spring-config . {ALONE}");
    let expected = json!({"a": "remote", "b": "local", "server.shutdown": "graceful", "spring.application.name": "shop"});
    assert_eq!(files.sidecar(&flags).await.app_config().await, expected);

    let sidecar =
        files.sidecar(&format!("{flags} --app-config configserver:{}", other.url())).await;
    assert_eq!(sidecar.app_config().await, json!({"c": "local"}));
    assert_eq!(other.paths(), ["/shop/default"]);
}

#[tokio::test]
async fn polling_notices_a_change_in_a_server_or_a_file_and_keeps_random_values() {
    let keys = |word| json!({"word": word, "id": "${random.uuid}", "ip": "${spring.cloud.client.ip-address}"});
    let (server, files) = (ConfigServer::with(keys("old")).await, Files::new(&[("a.yml", "a: 1")]));
    let flags = format!("--app-config {},file:a.yml --app-config-interval 20ms", server.url());
    let sidecar = files.sidecar(&format!("{flags} --advertise-ip 127.0.0.9")).await;
    let first = sidecar.app_config().await;
    assert_eq!((first["id"].as_str().unwrap().len(), &first["ip"]), (36, &json!("127.0.0.9")));
    server.set(keys("new"));
    eventually!(sidecar.app_config().await["word"] == "new");
    files.write("a.yml", "a: 2");
    eventually!(sidecar.app_config().await["a"] == "2");
    assert_eq!(sidecar.app_config().await["id"], first["id"]);
}

#[tokio::test]
async fn a_bad_answer_never_replaces_good_settings_and_an_empty_one_does() {
    let good = json!({"a": "1", "b": "2"});
    let server = ConfigServer::with(good.clone()).await;
    let sidecar = following(&server, "").await;
    assert_eq!(sidecar.app_config().await, good);
    let whole = environment(&json!({"a": "new"}));
    for (status, body, cause) in [
        (500, whole.clone(), "500"),
        (401, String::new(), "spring.cloud.config.username"),
        (404, String::new(), "label"),
        (200, "<html>Please log in</html>".into(), "not a Config Server's JSON"),
        (200, r#"{"status": "UP"}"#.into(), "not a Config Server's JSON"),
        (200, String::new(), "not a Config Server's JSON"),
        (200, whole[..whole.len() - 2].into(), "cut short"),
        (200, environment(&json!({"a": "x".repeat(9 << 20)})), "larger"),
        (200, environment(&json!({"invalid.a": "<n/a>"})), "no longer decrypts"),
        (200, environment(&json!({"a": "{cipher}00"})), "no longer decrypts"),
    ] {
        server.answer.set((status, body));
        assert_eq!(sidecar.refresh().await.status, 502, "{cause}");
        assert_eq!(sidecar.app_config().await, good);
        assert_shows(&sidecar.ask("status").await.1, &["2 keys", "FAILED", cause]);
        assert_eq!(sidecar.metric("app_config_up").await, 0.0);
    }

    server.set(json!({"a": "1"}));
    eventually!(sidecar.app_config().await == json!({"a": "1"}));
    server.answer.set((200, r#"{"propertySources": []}"#.into()));
    assert_eq!(sidecar.refresh().await.json(), json!({"changed": ["a"]}));
    assert_eq!(sidecar.app_config().await, json!({}));
    assert!(!sidecar.ask("status").await.1.contains("FAILED"));
    assert_eq!(sidecar.metric("app_config_up").await, 1.0);
}

#[tokio::test]
async fn what_nobody_has_decrypted_is_left_out_and_named() {
    let keys = json!({"a": "{cipher}00", "invalid.b": "<n/a>", "url": "db://${b}@h", "invalid.login": "Try again"});
    let server = ConfigServer::with(keys).await;
    let files = Files::importing(&format!("configserver:{}", server.url()), "b: for-development");
    let sidecar = files.sidecar(&format!("--spring-config . {ALONE}")).await;
    let expected = json!({"invalid.login": "Try again", "spring.application.name": "shop"});
    assert_eq!(sidecar.app_config().await, expected);
    assert_shows(&sidecar.ask("status").await.1, &["left out as encrypted: a, b, url"]);

    server.set(json!({"invalid.sidecar.port": "<n/a>"}));
    assert_shows(&files.refusal("--spring-config .").await.1, &["sidecar.port: it is encrypted"]);
}

#[tokio::test]
async fn values_are_shown_nowhere_else() {
    let keys = json!({"db.password": "db-Secret", "info.key": "info-Secret", "zuul.unknown": "note-Secret"});
    let server = ConfigServer::with(keys).await;
    let location = format!("configserver:http://me:url-Secret@{}", server.app.address);
    let files = Files::importing(&location, "info: {own: shown, indirect: '${db.password}'}");
    let sidecar = files.sidecar(&format!("--spring-config . {ALONE}")).await;
    assert_eq!(sidecar.app_config().await["db.password"], "db-Secret");
    server.answer.set((200, r#"{"propertySources": "body-Secret"}"#.into()));

    let mut shown = sidecar.refresh().await.body + &sidecar.ask("status").await.1;
    for path in ["/status", "/rules", "/services", "/info"] {
        shown += &sidecar.admin(path).await.to_string();
    }
    for path in ["/metrics", "/actuator/info", "/app-config", "/health", "/ready"] {
        shown += &(sidecar.status(path).await.body + &sidecar.get(path).await.body);
    }
    assert!(!shown.contains("Secret") && !sidecar.logged("Secret"), "{shown}");
    assert_eq!(sidecar.status("/actuator/info").await.json(), json!({"own": "shown"}));
    eventually!(sidecar.logged("info.indirect: it is not shown"));
    assert_eq!(sidecar.status("/app-config").await.status, 404);
}

#[tokio::test]
async fn a_web_page_cannot_read_or_refresh_them() {
    let server = ConfigServer::with(json!({"a": "1"})).await;
    let sidecar = following(&server, "").await;
    let call = |method, path| Call::new(sidecar.address("admin-listen"), method, path);
    for (method, path) in [("GET", "/app-config"), ("POST", "/app-config/refresh")] {
        for (name, value) in [("host", "evil.test"), ("origin", "http://evil.test")] {
            assert_eq!(call(method, path).header(name, value).send().await.status, 403);
        }
    }
    assert_eq!(call("GET", "/app-config").send().await.header("cache-control"), "no-store");
    assert_eq!(server.app.requests(), 1);
}

#[tokio::test]
async fn flags_that_cannot_work_are_refused() {
    for (flags, code, cause) in [
        ("--app-config vault://me:Secret@host", 2, "configserver:, nacos:"),
        ("--app-config file:a.yml --app-config-out a.txt", 2, "must end in .json"),
        ("--app-config file:a.yml --app-config-signal HOP -- true", 2, "HUP"),
        ("--app-config file:a.yml --app-config-out none/a.json", 1, "cannot write it"),
        ("--app-config file:a.yml --app-config-env", 1, "after --"),
        ("--app-config-out a.json", 1, "need a source"),
    ] {
        let (got, error) = Files::new(&[]).refusal(flags).await;
        assert!(
            got == code && error.contains(cause) && !error.contains("Secret"),
            "{flags}: {error}"
        );
    }
}
