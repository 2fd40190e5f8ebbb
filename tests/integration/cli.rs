//! Flags, the environment, config files, `check` and `demo`.

use std::process::Command;

use tempfile::NamedTempFile;

use crate::support::*;

fn file(content: impl AsRef<[u8]>) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let path = file.path().display().to_string();
    (file, path)
}

/// The exit code, and all that it printed.
fn finish(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn check_run_and_control_give_the_same_message_for_bad_rules() {
    let (_file, path) = file("services:\r\n  orders:\r\n    balancer: round_robbin\r\n");
    let message = format!(
        "error: {path}:3: services.orders.balancer: unknown \"round_robbin\"; did you mean \"round_robin\"?\n"
    );
    for line in
        ["check", &format!("run {ANY_PORTS} --rules"), "control --listen 0 --http-listen 0 --rules"]
    {
        assert_eq!(finish(outrigger(line).arg(&path)), (1, message.clone()));
    }
}

#[test]
fn check_takes_a_file_as_windows_saves_it() {
    let text = "\u{FEFF}Services:\r\n  Orders:\r\n    Timeout: 5S\r\n";
    let (_file, path) = file(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(
        finish(outrigger("check").arg(&path)),
        (0, format!("{path}: valid, with rules for 1 service\n"))
    );
}

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    let (_file, config) = file(format!(
        "name: from-file\nzone: from-file\napp-port: {}\nhealthUrl: /from-file\nadvertise: 127.0.0.1\n\
         eureka: ['http://{}/eureka']\nmetadata: {{source: file}}\n",
        app.address.port(),
        registry.address,
    ));
    let mut command = outrigger(&format!("run {ANY_PORTS} --name from-flag"));
    command
        .env("OUTRIGGER_CONFIG", config)
        .env("OUTRIGGER_NAME", "from-env")
        .env("OUTRIGGER_ZONE", "from-env");
    command.env("OUTRIGGER_HEALTH_URL", "").env("OUTRIGGER_METADATA", "tags=a,b,v=2");
    let _sidecar = Process::spawn(command).await;
    eventually!(!registry.first("from-flag").await.is_null());
    let instance = registry.first("from-flag").await;
    assert_eq!(instance["metadata"], json!({"zone": "from-env", "tags": "a,b", "v": "2"}));
    assert_eq!(instance["healthCheckUrl"], format!("http://{}/from-file", app.address));
}

#[test]
fn a_bad_setting_is_named_with_its_source_and_never_with_its_password() {
    let in_file = |text: &str| {
        let (_file, path) = file(format!("zone: a\n{text}"));
        let (code, output) = finish(outrigger("run --config").arg(&path));
        (code, output.replace(&path, "FILE"))
    };
    let url = "http://user:secret#1@host/eureka";
    for ((code, output), expected) in [
        (
            in_file("app_prot: 80"),
            "FILE:2: app_prot: unknown key \"app_prot\"; did you mean \"app_port\"?",
        ),
        (in_file("drain: 10"), "FILE:2: drain: \"10\" needs a unit"),
        (
            in_file("log_format: jsno"),
            "FILE:2: log_format: unknown \"jsno\"; did you mean \"json\"?",
        ),
        (in_file(&format!("eureka:\n  - '{url}'")), "FILE:3: eureka: invalid value for --eureka"),
        (
            finish(outrigger("run").env("OUTRIGGER_APP_PORT", "70000")),
            "OUTRIGGER_APP_PORT: 70000 is not in 1..=65535",
        ),
        (finish(outrigger("run --eureka").arg(url)), "invalid value for --eureka"),
        (finish(&mut outrigger("run --drian 1s")), "--drain"),
        (finish(&mut outrigger("run --name orders")), "--name needs --app-port"),
    ] {
        assert!(code != 0 && output.contains(expected) && !output.contains("secret"), "{output}");
    }
}

#[test]
fn a_taken_port_is_named_with_its_flag() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    for (line, flag) in [
        ("demo --once", "--listen"),
        ("demo --once --listen 0 --status-listen 0", "--admin-listen"),
        ("run --listen 0 --admin-listen 0", "--status-listen"),
        ("control --listen 0", "--http-listen"),
    ] {
        let (code, output) = finish(&mut outrigger(&format!("{line} {flag} {port}")));
        assert!(
            code == 1 && output.contains(&format!("port {port} is taken")) && output.contains(flag),
            "{output}"
        );
    }
}

#[tokio::test]
async fn a_newcomers_mistakes_are_met_with_the_way_out() {
    let control = Process::control("", "defaults: {timeout: 1s}").await;
    let (web, closed) = (control.address("http-listen"), dead());
    let sidecar = Process::sidecar(&format!(
        "--control http://{web} --eureka http://{web}/eureka --name a --app-port {}",
        closed.address.port()
    ))
    .await;
    let (calls, admin) = (sidecar.proxy(), sidecar.address("admin-listen"));
    let said = async |line: String| {
        let (_, out, error) = finished(outrigger(&line)).await;
        out + &error
    };
    eventually!(
        said(format!("status --admin {admin}"))
            .await
            .contains(&format!("NO STREAM: {web}: it does not speak gRPC"))
    );
    assert!(!sidecar.logged("connected to the control plane"));
    eventually!(sidecar.logged(&format!("tcp://localhost:{}", closed.address.port())));
    for (line, advice) in [
        (format!("status --admin {calls}"), "is the port for calls"),
        (
            format!("run --listen {calls} --admin-listen {admin}"),
            "--admin-listen and --status-listen",
        ),
        (format!("run --config {}", control.rules_path().display()), "with --rules"),
    ] {
        let said = said(line).await;
        assert!(said.contains(advice), "{said}");
    }
}

#[test]
fn the_demo_shows_its_four_scenes_without_a_failed_call() {
    let (code, output) = finish(&mut outrigger(&format!("demo --once {ANY_PORTS}")));
    assert_eq!((code, output.matches(" calls, 0 failed").count()), (0, 5), "{output}");
    assert!(
        output.contains("   30  ####") && output.contains("curl http://127.0.0.1:"),
        "{output}"
    );
}

#[test]
fn a_registrys_flag_is_refused_with_what_to_write_instead() {
    for (flags, expected) in [
        ("--zookeeper me:secret@zk", "give a login with --zookeeper-auth"),
        ("--zookeeper zk/a/../b", "cannot be a node's name"),
        ("--nacos me:secret#1@nacos", "percent-encoded"),
        ("--dns-service db", "SERVICE=HOST:PORT"),
        ("--dns-service db=10.0.0.1:80", "under `endpoints`"),
        ("--registry-order nacso", "did you mean \"nacos\""),
        ("--name a --app-port 1 --register-in consul", "--register-in consul needs --consul"),
    ] {
        let (code, output) = finish(&mut outrigger(&format!("run {ANY_PORTS} {flags}")));
        assert!(code != 0 && output.contains(expected) && !output.contains("secret"), "{output}");
    }
}
