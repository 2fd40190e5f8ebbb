//! The sidecar's own settings from a server, and its start while that server is down.

use crate::support::*;

const OWN: &str = "--spring-config .";

fn with_route(app: &App) -> Value {
    json!({"orders.ribbon.listOfServers": app.address.to_string(), "eureka.client.enabled": false})
}

fn importing(server: &ConfigServer, more: &str) -> Files {
    Files::importing(&format!("configserver:{}", server.url()), more)
}

#[tokio::test]
async fn even_the_registry_and_the_apps_port_come_from_a_config_server() {
    let (registry, app) = (Registry::start().await, App::named("shop").await);
    let eureka = format!("http://{}/eureka/", registry.address);
    let keys =
        json!({"eureka.client.serviceUrl.defaultZone": eureka, "sidecar.port": app.address.port()});
    let server = ConfigServer::with(keys).await;
    let files = importing(&server, "sidecar: {port: 1, hostname: 127.0.0.1}");
    let sidecar = files.sidecar(&format!("{OWN} {QUICK}")).await;
    eventually!(sidecar.get("/shop/").await.body == "shop");
    assert_eq!(server.paths(), ["/shop/default"]);

    let (output, _) = files.import("").await;
    assert_shows(&output, &[&eureka, &format!("app_port: {}", app.address.port())]);
}

#[tokio::test]
async fn a_sidecar_starts_from_its_saved_copy_and_only_from_its_own() {
    let app = App::named("orders").await;
    let server = ConfigServer::with(with_route(&app)).await;
    let files = importing(&server, "spring.cloud.config: {fail-fast: true, retry.max-attempts: 1}");
    let flags = format!("{OWN} --state-dir state");
    drop(files.sidecar(&flags).await);
    assert_eq!(files.mode("state/spring-imports"), 0o600);
    assert!(!files.read("state/spring-imports").contains("git-Secret"));

    server.fail();
    let sidecar = files.sidecar(&flags).await;
    assert_eq!(sidecar.get("/orders/").await.ok(), "orders");
    assert!(sidecar.logged("starting with the saved copy"));
    assert_eq!(sidecar.app_config().await["eureka.client.enabled"], "false");
    assert_shows(&sidecar.ask("status").await.1, &["FAILED", "500"]);

    let (code, error) = files.refusal(&format!("{flags} --spring-profiles other")).await;
    assert!(code == 1 && error.contains("/shop/other: it answered 500"), "{error}");
}

#[tokio::test]
async fn a_value_that_the_sidecar_cannot_use_never_replaces_its_copy() {
    let app = App::named("orders").await;
    let server = ConfigServer::with(with_route(&app)).await;
    let (files, flags) = (importing(&server, ""), format!("{OWN} --state-dir state"));
    let running = files.sidecar(&flags).await;
    server.set(json!({"sidecar.port": "many"}));
    assert_shows(&running.refresh().await.body, &["502", "sidecar.port: expected a number"]);
    drop(running);

    let sidecar = files.sidecar(&flags).await;
    assert_eq!(sidecar.get("/orders/").await.ok(), "orders");
    assert_eq!(files.refusal(OWN).await.0, 2);

    server.set(json!({"eureka.client.enabled": false}));
    assert_eq!(sidecar.refresh().await.status, 200);
    assert!(!files.read("state/spring-imports").contains("listOfServers"));
    assert_shows(&sidecar.ask("status").await.1, &["apply after a restart"]);
}

#[tokio::test]
async fn a_change_for_the_app_alone_asks_for_no_restart() {
    let server = ConfigServer::with(json!({"word": "old"})).await;
    let files = importing(&server, "info.lucky: ${random.int(1000000)}");
    let sidecar = files.sidecar(&format!("{OWN} {ALONE}")).await;
    server.set(json!({"word": "new"}));
    assert_eq!(sidecar.refresh().await.json(), json!({"changed": ["word"]}));
    assert_eq!(sidecar.config_status().await["needs_restart"], false);
}

/// The fixture must never be written again: it stands for the files that users have.
#[tokio::test]
async fn a_copy_of_format_1_opens_and_a_damaged_one_is_set_aside() {
    let (fixture, nowhere) = (include_str!("../fixtures/spring-imports-format-1"), dead());
    let files =
        Files::importing("optional:configserver:", "spring.cloud.config.discovery.enabled: true");
    let flags = format!("{OWN} {ALONE} --state-dir state {}", eureka_flag(nowhere.address));
    files.write("state/spring-imports", fixture);
    let sidecar = files.sidecar(&flags).await;
    assert_eq!(sidecar.app_config().await["greeting"], "grüß dich, shop");
    drop(sidecar);

    for (damaged, cause) in [
        (fixture.replace("dich", "mich"), "checksum"),
        (fixture[..fixture.len() - 9].into(), "checksum"),
        (fixture.replace("config 1", "config 2"), "format 2"),
        (String::new(), "no spring-imports file"),
    ] {
        files.write("state/spring-imports", &damaged);
        let sidecar = files.sidecar(&flags).await;
        assert!(sidecar.logged("file is damaged") && sidecar.logged(cause), "{cause}");
        assert_eq!(sidecar.app_config().await["greeting"], Value::Null);
        assert_eq!(files.read("state/spring-imports.damaged"), damaged);
    }
}

#[tokio::test]
async fn without_a_copy_a_start_needs_what_is_not_optional() {
    let (nowhere, registry) = (dead(), Registry::start().await);
    let source = format!("configserver:http://me:pw-Secret@{}", nowhere.address);
    let (code, error) = Files::importing(&source, "").refusal(OWN).await;
    assert_eq!(code, 1);
    assert_shows(&error, &[&format!("http://{}/shop/default: cannot connect", nowhere.address)]);
    assert!(!error.contains("Secret"), "{error}");

    let optional = Files::importing(&format!("optional:{source}"), "word: local");
    let sidecar = optional.sidecar(&format!("{OWN} --register=false {}", registry.flag())).await;
    assert_eq!(sidecar.app_config().await["word"], "local");

    let fast = Files::importing(&format!("optional:{source}?fail-fast=true&max-attempts=1"), "");
    assert_eq!(fast.refusal(&format!("{OWN} {}", registry.flag())).await.0, 1);
}

#[tokio::test]
async fn a_file_that_names_its_registry_still_needs_its_imports_unless_they_are_turned_off() {
    let (nowhere, registry, app) = (dead(), Registry::start().await, App::named("shop").await);
    let own = format!(
        "sidecar: {{port: {}, hostname: 127.0.0.1}}\neureka.client.service-url.defaultZone: http://{}/eureka",
        app.address.port(),
        registry.address
    );
    for location in [format!("http://{}", nowhere.address), "${UNSET}".into()] {
        let files = Files::importing(&format!("configserver:{location}"), &own);
        let (code, error) = files.refusal(OWN).await;
        assert!(code == 1 && error.contains("--spring-imports=false"), "{error}");
        let sidecar = files.sidecar(&format!("{OWN} {QUICK} --spring-imports=false")).await;
        eventually!(sidecar.get("/shop/").await.body == "shop");
        assert_shows(&files.import("").await.1, &["its settings are missing from the output"]);
    }
}

#[tokio::test]
async fn nothing_is_fetched_where_that_is_turned_off_or_not_asked_for() {
    let server = ConfigServer::with(json!({})).await;
    let uri = format!("spring.cloud.config.uri: {}", server.url());
    for (files, flag) in [
        (importing(&server, ""), "--spring-imports=false"),
        (Files::new(&[("bootstrap.yml", &uri)]), "--spring-imports=false"),
        (importing(&server, "spring.cloud.config.enabled: false"), ""),
        (
            Files::new(&[("bootstrap.yml", &uri)]).with("SPRING_CLOUD_BOOTSTRAP_ENABLED", "false"),
            "",
        ),
        (Files::new(&[("application.yml", &uri)]), ""),
    ] {
        let sidecar = files.sidecar(&format!("{OWN} {ALONE} {flag}")).await;
        assert_eq!(sidecar.app_config().await["title"], "no_app_config");
    }
    assert_eq!(server.app.requests(), 0);
}

#[tokio::test]
async fn fail_fast_tries_as_often_as_it_is_told_and_a_signal_ends_the_wait() {
    let server = ConfigServer::with(json!({})).await;
    let retry = |attempts| {
        format!(
            "spring.cloud.config: {{uri: '{}', fail-fast: true, retry: {{max-attempts: {attempts}, initial-interval: 5, max-interval: 10}}}}",
            server.url()
        )
    };
    server.fail();
    assert_eq!(Files::new(&[("bootstrap.yml", &retry(3))]).refusal(OWN).await.0, 1);
    assert_eq!(server.app.requests(), 3);

    let (files, flags) =
        (Files::new(&[("bootstrap.yml", &retry(100_000))]), format!("{OWN} {ALONE}"));
    let recover = async {
        eventually!(server.app.requests() > 6);
        server.set(json!({"word": "late"}));
    };
    assert_eq!(tokio::join!(files.sidecar(&flags), recover).0.app_config().await["word"], "late");

    server.fail();
    let (before, mut command) =
        (server.app.requests(), files.command(&format!("--tied run {flags}")));
    let quiet = command.stdin(std::process::Stdio::piped()).stderr(std::process::Stdio::null());
    let mut waiting = quiet.spawn().unwrap();
    eventually!(server.app.requests() > before);
    rustix::process::kill_process(
        rustix::process::Pid::from_child(&waiting),
        rustix::process::Signal::TERM,
    )
    .unwrap();
    eventually!(waiting.try_wait().unwrap().is_some());
    assert_eq!(waiting.wait().unwrap().code(), Some(0));
}

#[tokio::test]
async fn bootstraps_settings_beat_the_environment_unless_they_allow_otherwise() {
    let server = ConfigServer::with(json!({})).await;
    let bootstrap =
        format!("spring.cloud.config: {{uri: '{}', override-none: true}}", server.url());
    let files = Files::new(&[("bootstrap.yml", &bootstrap), ("application.yml", "a: file")]);
    let files = files.with("B", "variable");
    let sidecar = files.sidecar(&format!("{OWN} {ALONE}")).await;
    for (keys, expected) in [
        (&[][..], "remote remote variable"),
        (&[("override-system-properties", false)], "remote variable variable"),
        (&[("override-none", true)], "file variable variable"),
        (&[("override-none", true), ("allow-override", false)], "remote remote variable"),
    ] {
        let mut all = json!({"a": "remote", "b": "remote", "all": "${a} ${b} ${B}"});
        keys.iter()
            .for_each(|(key, value)| all[format!("spring.cloud.config.{key}")] = json!(value));
        server.set(all);
        sidecar.refresh().await.ok();
        assert_eq!(sidecar.app_config().await["all"], expected);
    }
}

#[tokio::test]
async fn a_server_cannot_make_the_sidecar_read_a_file_or_give_up_its_token() {
    let keys = json!({
        "spring.config.import": "file:private.yml",
        "where": "private",
        "stolen": "${OUTRIGGER_CONSUL_TOKEN:none} ${password:none}",
        "outrigger.consul.token": "remote",
    });
    let server = ConfigServer::with(keys).await;
    let locations = format!("optional:${{where:none}}.yml,configserver:{}", server.url());
    let files = Files::importing(&locations, "").with("OUTRIGGER_CONSUL_TOKEN", "own-Secret");
    files.write("private.yml", "password: file-Secret");
    let sidecar = files.sidecar(&format!("{OWN} {ALONE}")).await;
    let settings = sidecar.app_config().await;
    assert!(
        settings["stolen"] == "none none" && !settings.to_string().contains("Secret"),
        "{settings}"
    );
    assert!(sidecar.logged("a server's settings cannot import others"));
}

#[tokio::test]
async fn no_error_or_note_shows_a_servers_value() {
    let server = ConfigServer::with(json!({})).await;
    let files = importing(&server, "sidecar.port: 1\nribbon.ReadTimeout: ${indirect:1}");
    for key in [
        "indirect",
        "sidecar.port",
        "sidecar.health-uri",
        "server.port",
        "server.address",
        "spring.application.name",
        "eureka.client.enabled",
        "eureka.client.service-url.defaultZone",
        "eureka.instance.hostname",
        "spring.cloud.inetutils.ignored-interfaces",
        "orders.ribbon.listOfServers",
        "ribbon.retryableStatusCodes",
    ] {
        server.set(json!({key: "a, (pw-\"Secret\" 1"}));
        let (code, _, error) = finished(files.command("import .")).await;
        assert!(code == 1 && !error.to_lowercase().contains("secret"), "{key}: {error}");
        assert_shows(&error, &[if key == "indirect" { "ReadTimeout" } else { key }]);
    }
}

#[tokio::test]
async fn a_location_that_is_mistyped_shows_no_password_and_is_not_passed_over() {
    let (server, nowhere) = (ConfigServer::with(json!({"server.port": "1234"})).await, dead());
    let files =
        Files::importing(&format!("configserver:http://me:Hush,Hush@{}", nowhere.address), "");
    for flags in [OWN.into(), format!("--app-config m_e:Hush@{}", nowhere.address)] {
        let (code, error) = files.refusal(&flags).await;
        assert!(code != 0 && !error.contains("Hush"), "{error}");
    }

    let uri = format!("spring.cloud.config.uri: {}\n", server.url());
    let files = Files::new(&[("application.yml", &uri)]);
    assert_shows(&files.import("").await.1, &["uri: no settings are fetched from it"]);
    files.write(
        "application.yml",
        format!("{uri}spring.config.import:\n- optional:configserver:\n"),
    );
    assert_shows(&files.import("").await.0, &["127.0.0.1:1234"]);
}
