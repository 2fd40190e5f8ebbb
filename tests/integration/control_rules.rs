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
