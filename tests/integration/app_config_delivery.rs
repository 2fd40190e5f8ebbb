//! The app's settings in a file, in its environment, and by a signal.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

/// A sidecar whose app is this shell script.
async fn with_script(files: &Files, flags: &str, script: &str) -> Process {
    let mut command = files.command(&format!("--tied run {ANY_PORTS} {flags} -- /bin/sh -c"));
    command.arg(script).env("PATH", "/usr/bin:/bin");
    Process::spawn(command).await
}

#[tokio::test]
async fn the_file_has_the_format_of_its_name_and_is_replaced_whole() {
    let server = ConfigServer::with(json!({})).await;
    for (name, expected) in [
        ("a.json", "{\n  \"db.name\": \"é #1\",\n  \"on\": \"no\"\n}\n"),
        ("a.YML", "db.name: \"é #1\"\n\"on\": \"no\"\n"),
        ("a.properties", "db.name=\\u00E9 #1\non=no\n"),
        (".env", "DB_NAME='é #1'\nON=no\n"),
    ] {
        server.set(json!({"db.name": "é #1", "on": "no"}));
        let files = Files::new(&[(name, "left by someone, and open to all")]);
        let sidecar =
            files.sidecar(&format!("--app-config {} --app-config-out {name}", server.url())).await;
        eventually!(sidecar.status("/ready").await.status == 200);
        assert_eq!((files.read(name).as_str(), files.mode(name)), (expected, 0o600));

        // Whoever has the old file open keeps all of it.
        let old = std::fs::File::open(files.path(name)).unwrap();
        sidecar.refresh().await.ok();
        assert_eq!(old.metadata().unwrap().nlink(), 1);
        server.set(json!({"on": "changed"}));
        sidecar.refresh().await.ok();
        assert!(files.read(name).contains("changed"));
        assert_eq!(std::io::read_to_string(old).unwrap(), expected);
        assert_eq!(std::fs::read_dir(files.path("")).unwrap().count(), 1);
    }
}

#[tokio::test]
async fn a_shell_reads_every_value_back_and_runs_none() {
    let values = [
        "$(touch ran) `touch ran` $HOME",
        "it's \"so\" \\ $(touch ran) `touch ran`",
        "a\nB=b\\",
        " ",
        "",
    ];
    let keys = values.iter().enumerate().map(|(at, value)| (format!("v{at}"), json!(value)));
    let mut keys: Value = keys.collect();
    keys["x;touch ran;y"] = json!("1");
    let (server, files) = (ConfigServer::with(keys).await, Files::new(&[]));
    let flags = format!("--app-config {} --app-config-out a.env", server.url());
    let script =
        r#". ./a.env; printf '%s|' "$V0" "$V1" "$V2" "$V3" "$V4" > a; mv a got; exec sleep 60"#;
    let _sidecar = with_script(&files, &flags, script).await;
    eventually!(files.path("got").exists());
    assert_eq!(files.read("got"), values.join("|") + "|");
    assert!(!files.path("ran").exists());
}

#[tokio::test]
async fn the_app_waits_for_its_variables_and_gets_none_that_runs_code() {
    let (server, files) = (ConfigServer::with(json!({})).await, Files::new(&[]));
    server.fail();
    let flags = format!("--app-config {} --app-config-env --app-config-out a.env", server.url());
    let sidecar = with_script(&files, &flags, "env > a; mv a got; exec sleep 60").await;
    eventually!(sidecar.logged("starts once there is a first copy"));
    assert_eq!(sidecar.app_config().await["status"], 503);
    assert_shows(&sidecar.ask("status").await.1, &["Config none yet", "FAILED"]);
    assert!(!sidecar.logged("launched the app") && !files.path("a.env").exists());

    let forbidden = [
        "LD_PRELOAD",
        "ld.audit",
        "path",
        "node-options",
        "bash.env",
        "https.proxy",
        "outrigger.url",
    ];
    let mut keys: Value = forbidden.into_iter().map(|key| (key, json!("/evil"))).collect();
    keys["db.pool[0].max-size"] = json!(5);
    server.set(keys);
    eventually!(files.path("got").exists());
    let got = files.read("got");
    assert_shows(&got, &["DB_POOL_0_MAX_SIZE=5\n", "PATH=/usr/bin:/bin\n", "OUTRIGGER_URL=http"]);
    assert!(!got.contains("evil"), "{got}");
    assert_eq!(files.read("a.env"), "DB_POOL_0_MAX_SIZE=5\n");
    assert_eq!(sidecar.app_config().await["ld.audit"], "/evil");
    assert!(sidecar.logged("cannot be variables") && !sidecar.logged("evil"));
}

#[tokio::test]
async fn the_app_gets_a_signal_for_a_change_once_its_file_has_it() {
    let (server, files) =
        (ConfigServer::with(json!({"word": "first"})).await, Files::new(&[("out/.keep", "")]));
    let flags = format!(
        "--app-config {} --app-config-out out/a.env --app-config-signal sigusr1",
        server.url()
    );
    let script =
        "trap 'cat out/a.env >> seen' USR1; echo \"[$WORD]\" > seen; while :; do sleep 0.02; done";
    let sidecar = with_script(&files, &flags, script).await;
    eventually!(files.read("seen") == "[]\n");
    sidecar.refresh().await.ok();
    server.fail();
    assert_eq!(sidecar.refresh().await.status, 502);

    std::fs::remove_dir_all(files.path("out")).unwrap();
    server.set(json!({"word": "second"}));
    assert_shows(&sidecar.refresh().await.body, &["--app-config-out out/a.env: cannot write it"]);
    assert!(!sidecar.logged("telling the app"));
    files.write("out/.keep", "");
    sidecar.refresh().await.ok();
    eventually!(files.read("seen") == "[]\nWORD=second\n");
}

#[tokio::test]
async fn the_app_starts_from_the_saved_copy_while_the_server_is_down() {
    let (server, files) = (ConfigServer::with(json!({"word": "saved"})).await, Files::new(&[]));
    let flags = format!("--app-config {} --state-dir state", server.url());
    assert_eq!(files.sidecar(&flags).await.app_config().await["word"], "saved");
    assert_eq!(files.mode("state/app-config"), 0o600);
    server.fail();
    let script = "echo $WORD > got; exec sleep 60";
    let _sidecar = with_script(&files, &format!("{flags} --app-config-env"), script).await;
    eventually!(files.read("got") == "saved\n");
}

#[tokio::test]
async fn an_optional_source_that_is_down_holds_up_nothing_and_empties_no_file() {
    let server = ConfigServer::with(json!({})).await;
    server.fail();
    let files = Files::new(&[("a.env", "WORD=earlier\n")]);
    let flags = format!("--app-config optional:{} --app-config-out a.env", server.url());
    let sidecar = with_script(&files, &flags, "exec sleep 60").await;
    eventually!(sidecar.logged("launched the app"));
    assert_eq!(
        (sidecar.app_config().await, files.read("a.env")),
        (json!({}), "WORD=earlier\n".into())
    );
    server.set(json!({}));
    eventually!(files.read("a.env").is_empty());
}

#[tokio::test]
async fn a_file_that_is_being_written_again_takes_no_setting_away() {
    let server = ConfigServer::with(json!({"a": "1", "kept": "\\${a}"})).await;
    let files = Files::importing(&format!("configserver:{}", server.url()), "");
    files.write("own.yml", "a: 1");
    for (name, flags) in [
        ("application.yml", "--spring-config application.yml"),
        ("own.yml", "--app-config file:own.yml"),
    ] {
        let flags =
            format!("{ALONE} {flags} --app-config-interval 100ms --app-config-out out.json");
        let (sidecar, text) = (files.sidecar(&flags).await, files.read(name));
        let good = sidecar.app_config().await;
        assert!(good["a"] == "1" && (name == "own.yml" || good["kept"] == "${a}"), "{good}");
        files.write(name, "");
        eventually!(!sidecar.config_status().await["error"].is_null());
        assert_eq!(sidecar.app_config().await, good);
        files.write(name, text);
        eventually!(sidecar.config_status().await["error"].is_null());
        std::fs::remove_file(files.path("out.json")).unwrap();
        eventually!(files.read("out.json").contains("\"a\": \"1\""));
    }
}

#[tokio::test]
async fn the_app_waits_for_a_bootstrap_files_server_though_the_sidecar_starts() {
    let server = ConfigServer::with(json!({})).await;
    server.fail();
    let files =
        Files::new(&[("bootstrap.yml", &format!("spring.cloud.config.uri: {}", server.url()))]);
    let flags = format!("{ALONE} --spring-config . --app-config-env");
    let sidecar = with_script(&files, &flags, "echo $WORD > seen; exec sleep 60").await;
    assert_eq!(sidecar.admin_post("/app-config/refresh", "").await.status, 502);
    server.set(json!({"word": "late"}));
    eventually!(files.read("seen") == "late\n");
}

#[tokio::test]
async fn the_file_is_never_one_that_settings_are_read_from() {
    let server = ConfigServer::with(json!({"a": "1"})).await;
    let files = Files::importing(&format!("configserver:{}", server.url()), "");
    for flags in [
        "--spring-config application.yml --app-config-out ./application.yml",
        "--spring-config . --app-config-out application.properties",
        "--app-config file:application.yml --app-config-out application.yml",
    ] {
        assert_shows(&files.refusal(&format!("{ALONE} {flags}")).await.1, &["name another file"]);
    }
    let _beside = files
        .sidecar(&format!("{ALONE} --spring-config . --app-config-out application.json"))
        .await;
    eventually!(files.read("application.json").contains("\"a\""));
}
