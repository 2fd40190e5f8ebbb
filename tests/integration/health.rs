//! The kinds of check of the local app.

use tonic_health::{ServingStatus, server::health_reporter};

use crate::support::*;

async fn checking(flags: &str) -> Process {
    Process::sidecar(&format!(
        "--name a --register false --fetch false --health-interval 20ms {flags}"
    ))
    .await
}

async fn becomes(sidecar: &Process, status: &str) {
    eventually!(sidecar.admin("/service-registry").await["health"] == status);
}

#[tokio::test]
async fn a_tcp_check_may_be_of_another_port() {
    let (app, other) = (dead(), App::hung().await);
    let sidecar = checking(&format!(
        "--app-port {} --health-url tcp://{}",
        app.address.port(),
        other.address
    ))
    .await;
    becomes(&sidecar, "UP").await;
    drop(other);
    becomes(&sidecar, "DOWN").await;
}

#[tokio::test]
async fn a_grpc_check_asks_about_its_service() {
    let (reporter, service) = health_reporter();
    let app = App::raw(move |stream| {
        let service = hyper_util::service::TowerToHyperService::new(service.clone());
        let builder =
            hyper::server::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new());
        async move {
            drop(builder.serve_connection(hyper_util::rt::TokioIo::new(stream), service).await)
        }
    });
    let app = app.await;
    let sidecar =
        checking(&format!("--app-port {} --health-url grpc:///shop.Cart", app.address.port()))
            .await;
    eventually!(sidecar.logged("it answered NotFound"));
    for (serving, expected) in [(ServingStatus::Serving, "UP"), (ServingStatus::NotServing, "DOWN")]
    {
        reporter.set_service_status("shop.Cart", serving).await;
        becomes(&sidecar, expected).await;
    }
}

#[tokio::test]
async fn a_command_passes_by_its_exit_code_and_is_killed_when_it_hangs() {
    let directory = tempfile::tempdir().unwrap();
    let script = directory.path().join("check");
    let write = |text: &str| std::fs::write(&script, text).unwrap();
    write("exit 4");
    let mut command = outrigger(&format!(
        "--tied run {ANY_PORTS} --name a --app-port 1 --register false --fetch false --health-interval 20ms --health-timeout 1s"
    ));
    command.env("OUTRIGGER_HEALTH_COMMAND", "/bin/sh check").current_dir(&directory);
    let sidecar = Process::spawn(command).await;
    eventually!(sidecar.logged("exited with 4"));
    write("exit 0");
    becomes(&sidecar, "UP").await;

    write("echo $$ >> hung; exec /bin/sleep 60");
    let hung = || std::fs::read_to_string(directory.path().join("hung")).unwrap_or_default();
    eventually!(hung().lines().count() >= 2);
    becomes(&sidecar, "DOWN").await;
    eventually!(!std::path::Path::new("/proc").join(hung().lines().next().unwrap()).exists());
}

#[tokio::test]
async fn an_https_check_trusts_only_what_it_is_told_to() {
    let (authority, stranger, app) = (Authority::new(), Authority::new(), App::named("ok").await);
    let secure = authority.terminate("shop.test", app.address).await;
    let own = format!(
        "--secure-port {} --advertise shop.test --advertise-ip 127.0.0.1 --health-url /",
        secure.address.port()
    );
    becomes(&checking(&format!("{own} --health-ca {}", authority.path())).await, "UP").await;
    becomes(&checking(&format!("{own} --health-insecure")).await, "UP").await;
    let doubting = checking(&format!("{own} --health-ca {}", stranger.path())).await;
    eventually!(doubting.logged("TLS failed"));
    assert_eq!(doubting.status("/health").await.status, 503);
}

#[tokio::test]
async fn an_app_that_is_slow_to_answer_stays_up_unless_a_timeout_is_set_or_it_says_down() {
    let answer = Shared::new((0, "UP"));
    let current = answer.clone();
    let app = App::new(move |_| {
        let (millis, status) = current.get();
        async move {
            sleep(ms(millis)).await;
            respond(200, json!({"status": status}).to_string())
        }
    })
    .await;
    let flags = format!("--app-port {} --health-url /", app.address.port());
    let (patient, strict) =
        (checking(&flags).await, checking(&format!("{flags} --health-timeout 2s")).await);
    becomes(&patient, "UP").await;
    becomes(&strict, "UP").await;

    answer.set((3_600_000, "UP"));
    becomes(&strict, "DOWN").await;
    assert!(!patient.logged("is DOWN"));
    // The check that hangs is still under way.
    answer.set((0, "DOWN"));
    eventually!(patient.logged("it reports DOWN"));
    answer.set((2500, "UP"));
    becomes(&patient, "UP").await;
}

#[tokio::test]
async fn a_sloppy_response_counts_by_its_status() {
    let status = Shared::new(200);
    let current = status.clone();
    let app = App::raw(move |mut stream| {
        let head = format!("HTTP/1.1  {}  X\nExpires : -1\nContent-Length: 0\n\n", current.get());
        async move {
            read_head(&mut stream).await;
            let _ = stream.write_all(head.as_bytes()).await;
        }
    })
    .await;
    let sidecar = checking(&format!("--app-port {} --health-url /", app.address.port())).await;
    becomes(&sidecar, "UP").await;
    status.set(503);
    becomes(&sidecar, "DOWN").await;
    eventually!(sidecar.logged("it answered 503"));
}
