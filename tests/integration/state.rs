//! `--state-dir`.

use tempfile::TempDir;

use crate::support::*;

#[tokio::test]
async fn a_sidecar_that_restarts_during_a_total_outage_still_routes() {
    let (app, nowhere) = (App::echo().await, dead());
    for source in ["--control ADDRESS", "--eureka http://ADDRESS/eureka"] {
        let streams = source.starts_with("--control");
        let registry = Registry::of(
            Process::control("", "defaults: {request_headers: {set: {x-rule: kept}}}").await,
        );
        registry.register(&instance("SVC", app.address)).await;
        let directory = TempDir::new().unwrap();
        let flags = |address: SocketAddr| {
            format!(
                "{} --state-dir {}/new",
                source.replace("ADDRESS", &address.to_string()),
                directory.path().display()
            )
        };
        let first = Process::sidecar(&flags(if streams {
            registry.process.address("listen")
        } else {
            registry.address
        }))
        .await;
        eventually!(first.get("/svc/").await.status == 200);
        let saved = || {
            String::from_utf8_lossy(
                &std::fs::read(directory.path().join("new/state")).unwrap_or_default(),
            )
            .into_owned()
        };
        eventually!(saved().contains("127.0.0.1"));
        drop((first, registry));

        let seen = Process::sidecar(&flags(nowhere.address)).await.get("/svc/").await.json();
        assert_eq!(seen["headers"]["x-rule"] == "kept", streams);
    }
}

#[tokio::test]
async fn a_rules_file_that_broke_meanwhile_does_not_prevent_a_restart() {
    let (app, directory) = (App::named("ok").await, TempDir::new().unwrap());
    let flags = format!("--drain 0 --state-dir {}", directory.path().display());
    let mut first = Process::with_rules(&flags, &svc(&[app.address], "")).await;
    first.terminate();
    assert_eq!(first.exit_code().await, Some(0));
    let second = Process::with_rules(&flags, "services: [").await;
    assert!(second.get("/svc/").await.ok() == "ok" && second.logged("rules rejected"));
}

const FORMAT_1: &[u8] = include_bytes!("../fixtures/state-format-1");

async fn start_from(bytes: &[u8], nowhere: &Dead) -> (Process, TempDir) {
    let directory = TempDir::new().unwrap();
    std::fs::write(directory.path().join("state"), bytes).unwrap();
    let flags = format!("--control {} --state-dir {}", nowhere.address, directory.path().display());
    (Process::sidecar(&flags).await, directory)
}

/// The fixture must never be written again: it stands for the files that users have.
#[tokio::test]
async fn a_state_file_of_format_1_opens_whole() {
    let nowhere = dead();
    let (sidecar, _directory) = start_from(FORMAT_1, &nowhere).await;
    let orders = sidecar.admin("/services/orders").await;
    assert_eq!(orders["balancer"], "round_robin");
    let instance = &orders["instances"][0];
    assert_eq!(
        (&instance["id"], &instance["address"]),
        (&json!("orders-1"), &json!("localhost:8443"))
    );
    assert_eq!(
        (&instance["secure"], &instance["weight"], &instance["zone"]),
        (&json!(true), &json!(3.0), &json!("b"))
    );
}

#[tokio::test]
async fn a_damaged_state_file_is_reported_and_set_aside() {
    let (nowhere, mut flipped, mut later) = (dead(), FORMAT_1.to_vec(), FORMAT_1.to_vec());
    flipped[60] ^= 1;
    later[16] = b'9';
    for (bytes, cause) in [
        (&flipped[..], "checksum"),
        (&FORMAT_1[..70], "checksum"),
        (&later, "format 9"),
        (b"", "no state file"),
    ] {
        let (sidecar, directory) = start_from(bytes, &nowhere).await;
        assert!(sidecar.logged(cause) && sidecar.admin("/services").await == json!([]));
        assert_eq!(std::fs::read(directory.path().join("state.damaged")).unwrap(), bytes);
    }
}
