//! Rules over the stream.

use crate::support::*;

#[tokio::test]
async fn rules_reach_every_sidecar_and_bad_ones_reach_none() {
    let (old, new) = (App::named("old").await, App::named("new").await);
    let control = Process::control("", &svc(&[old.address], "")).await;
    let flag = format!("--control http://{}", control.address("listen"));
    let sidecars = [Process::sidecar(&flag).await, Process::sidecar(&flag).await];

    control.write_rules("services: {svc: {balancer: nonsense}}");
    eventually!(control.logged("rules.yaml:1: services.svc.balancer"));
    for sidecar in sidecars.iter().chain([&Process::sidecar(&flag).await]) {
        assert_eq!(sidecar.get("/svc/").await.ok(), "old");
    }
    control.write_rules(&svc(&[new.address], ""));
    for sidecar in &sidecars {
        eventually!(sidecar.get("/svc/").await.ok() == "new");
    }
}

#[tokio::test]
async fn a_sidecar_outlives_its_control_plane_and_catches_up_with_the_next() {
    let (old, new) = (App::named("old").await, App::named("new").await);
    let first = Process::control("", &svc(&[old.address], "")).await;
    let target = Shared::new(first.address("listen"));
    let relay = App::relay(target.clone()).await;
    let sidecar = Process::sidecar(&format!("--control {}", relay.address)).await;
    eventually!(sidecar.metric("control_connected").await == 1.0);

    let (nowhere, second) = (dead(), Process::control("", &svc(&[new.address], "")).await);
    target.set(nowhere.address);
    drop(first);
    eventually!(sidecar.metric("control_connected").await == 0.0);
    assert_eq!(sidecar.get("/svc/").await.ok(), "old");
    target.set(second.address("listen"));
    eventually!(sidecar.get("/svc/").await.ok() == "new");
}

#[tokio::test]
async fn the_streams_keys_are_laid_over_the_files() {
    let control = Process::control("", "services: {SVC: {retry: {attempts: 5}}}").await;
    let flag = format!("--control {}", control.address("listen"));
    let sidecar =
        Process::with_rules(&flag, "services: {svc: {retry: {attempts: 2, backoff: 1s}}}").await;
    eventually!(
        sidecar.admin("/rules").await["rules"]["services"]["svc"]
            == json!({"retry": {"attempts": 5, "backoff": "1s"}})
    );
}

#[tokio::test]
async fn rules_that_a_sidecar_cannot_apply_are_rejected_with_the_reason() {
    let app = App::named("old").await;
    let control = Process::control("", &svc(&[app.address], "")).await;
    let sidecar = Process::sidecar(&format!("--control {}", control.address("listen"))).await;
    eventually!(sidecar.get("/svc/").await.status == 200);
    control.write_rules("services: {other: {tls: {ca_file: /no/such.pem}}}");
    eventually!(control.logged("services.other.tls.ca_file: /no/such.pem: cannot read it"));
    assert_eq!(sidecar.get("/svc/").await.ok(), "old");
}

#[tokio::test]
async fn the_control_plane_shows_who_runs_which_version_and_who_rejected_it() {
    let control = Process::control("", "{}").await;
    let _sidecar = Process::sidecar(&control.control_flag()).await;
    let shown = async || control.http("/sidecars").await.json();
    let first = shown().await["rules_version"].clone();
    eventually!(shown().await["sidecars"][0]["rules_version"] == first);

    control.write_rules("defaults: {tls: {ca_file: /no/such.pem}}");
    eventually!(!shown().await["sidecars"][0]["rejected"].is_null());
    let shown = shown().await;
    assert_eq!(shown["sidecars"][0]["rules_version"], first);
    assert_eq!(shown["sidecars"][0]["rejected"]["version"], shown["rules_version"]);
}

#[tokio::test]
async fn rules_come_from_a_directory_whose_files_may_not_clash() {
    let directory = tempfile::TempDir::new().unwrap();
    let write = |name: &str, text: &str| std::fs::write(directory.path().join(name), text).unwrap();
    write("00-defaults.YAML", "defaults: {hash: {header: x}}");
    write("a.json", r#"{"services": {"a": {"balancer": "hash"}}}"#);
    write(".a.json.swp", "junk");
    write("a.json~", "junk");
    let control = Process::start(&format!(
        "control --listen 0 --http-listen 0 --rules {}",
        directory.path().display()
    ))
    .await;
    let sidecar = Process::sidecar(&control.control_flag()).await;
    let names = async || {
        sidecar
            .admin("/services")
            .await
            .as_array()
            .unwrap()
            .iter()
            .map(|s| s["name"].clone())
            .collect::<Vec<_>>()
    };

    write("b.yml", "services: {b: {}}");
    eventually!(names().await == ["a", "b"]);
    for (text, error) in [
        ("services:\n  A: {}", "b.yml:2: services.A: "),
        ("services:\n  b:\n    retry: {attempts: 0}", "b.yml:3: services.b.retry.attempts"),
        ("", "b.yml: it is empty"),
    ] {
        write("b.yml", text);
        eventually!(control.http("/rules").await.json()["error"].to_string().contains(error));
        assert_eq!(names().await, ["a", "b"]);
    }
    std::fs::remove_file(directory.path().join("b.yml")).unwrap();
    eventually!(names().await == ["a"]);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn half_a_file_is_not_taken_even_when_it_is_valid() {
    use std::io::Write;
    let control = Process::control("", "services:\n  a: {}\n  b: {}\n").await;
    let services = async || control.http("/rules").await.json()["rules"]["services"].clone();
    let mut file = std::fs::File::create(control.rules_path()).unwrap();
    file.write_all(b"services:\n  a: {}\n").unwrap();
    sleep(ms(1500)).await;
    assert_eq!(services().await, json!({"a": {}, "b": {}}));
    file.write_all(b"  c: {}\n").unwrap();
    drop(file);
    eventually!(services().await == json!({"a": {}, "c": {}}));
}

#[tokio::test]
async fn a_sidecar_that_fails_over_to_a_lagging_replica_does_not_step_back() {
    let apps = all(["v1", "v2", "v3"].map(App::named)).await;
    let lagging = Process::control("", &svc(&[apps[0].address], "")).await;
    sleep(ms(20)).await;
    let ahead = Process::control("", &svc(&[apps[1].address], "")).await;
    let sidecar =
        Process::sidecar(&format!("{},{}", ahead.control_flag(), lagging.address("listen"))).await;
    eventually!(sidecar.get("/svc/").await.body == "v2");

    drop(ahead);
    eventually!(lagging.http("/sidecars").await.body.contains("older than those in force"));
    assert_eq!(sidecar.get("/svc/").await.ok(), "v2");
    lagging.write_rules(&svc(&[apps[2].address], ""));
    eventually!(sidecar.get("/svc/").await.ok() == "v3");
}

#[tokio::test]
async fn keep_alives_notice_a_control_plane_that_vanishes_without_closing() {
    let (old, new) = (App::named("old").await, App::named("new").await);
    let frozen = Process::control("", &svc(&[old.address], "")).await;
    let spare = Process::control("", &svc(&[new.address], "")).await;
    let sidecar = Process::sidecar(&format!(
        "{},localhost:{}",
        frozen.control_flag(),
        spare.address("listen").port()
    ))
    .await;
    eventually!(sidecar.get("/svc/").await.body == "old");
    frozen.signal(rustix::process::Signal::STOP);
    eventually!(sidecar.get("/svc/").await.ok() == "new");
}

#[tokio::test]
async fn a_sidecar_that_does_not_read_holds_up_nobody_and_skips_to_the_latest() {
    let rules = |number: usize| {
        format!("services: {{s{number}: {{fallback: {{body: {}}}}}}}", "x".repeat(200_000))
    };
    let control = Process::control("", &rules(0)).await;
    let mut stalled = Impostor::connect(&control, proto::Hello::default()).await;
    let sidecar = Process::sidecar(&control.control_flag()).await;
    for number in 1..=20 {
        control.write_rules(&rules(number));
        eventually!(sidecar.admin("/services").await[0]["name"] == format!("s{number}"));
    }
    let mut received = 0;
    while !matches!(stalled.next().await, proto::control_message::Kind::Rules(update) if String::from_utf8_lossy(&update.rules).contains("s20"))
    {
        received += 1;
    }
    assert!(received <= 6, "{received} were queued for it");
}

#[tokio::test]
async fn a_control_plane_that_starts_on_an_empty_file_wipes_nobodys_rules() {
    let app = App::named("ok").await;
    let (first, second) =
        (Process::control("", &svc(&[app.address], "")).await, Process::control("", "").await);
    let sidecar =
        Process::sidecar(&format!("{},{}", first.control_flag(), second.address("listen"))).await;
    eventually!(sidecar.get("/svc/").await.status == 200);
    drop(first);
    eventually!(second.http("/sidecars").await.json()["sidecars"][0]["rules_version"].is_string());
    assert!(sidecar.get("/svc/").await.ok() == "ok" && second.logged("it is empty"));
}
