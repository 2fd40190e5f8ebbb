//! A stop with `--inbound-plain`, under callers that go on calling.

use tempfile::TempDir;

use crate::support::*;

/// A sidecar that has started a process in the app's stead. The process ends on SIGTERM or when the
/// file `exit` appears.
async fn supervising(fleet: &Fleet, app: &App, flags: &str, directory: &TempDir) -> Process {
    let own = fleet.flags(app.address.port());
    let mut command = outrigger(&format!("--tied run {ANY_PORTS} {own} {flags} -- /bin/sh -c"));
    let script = "trap 'touch stopped; exit 0' TERM; touch began; until [ -e exit ]; do sleep 0.05; done; exit 7";
    command.arg(script).current_dir(directory).env("PATH", "/usr/bin:/bin");
    let sidecar = Process::spawn(command).await;
    eventually!(directory.path().join("began").exists());
    sidecar
}

#[tokio::test]
async fn a_sidecar_outlasts_its_app_until_callers_have_gone_quiet() {
    let (fleet, a, b) = (Fleet::start("").await, App::named("a").await, App::named("b").await);
    let [mut first, _second] = fleet.join([(&a, "--drain 0 --health-url /health"), (&b, "")]).await;
    let load = Load::at(first.inbound(), "/");
    load.carries_on(50).await;
    first.terminate();
    eventually!(first.logged("lingering") && first.handovers("draining").await > 20.0);
    kill(a).await;
    load.carries_on(500).await;
    assert_eq!(fleet.registry.first("orders").await["app"], "ORDERS");
    drop(load);

    // Health checks are no callers.
    let (address, check) = (first.inbound(), "GET /health HTTP/1.1\r\nhost: a\r\n\r\n");
    eventually!({
        if let Ok(mut stream) = TcpStream::connect(address).await {
            let _ = stream.write_all(check.as_bytes()).await;
            read_head(&mut stream).await;
        }
        !first.is_running()
    });
    assert_eq!(first.exit_code().await, Some(0));
}

#[tokio::test]
async fn it_does_not_linger_without_callers_or_beyond_what_it_is_told() {
    let (fleet, app) = (Fleet::start("").await, App::named("a").await);
    let [mut quiet, mut busy] =
        fleet.join([(&app, "--drain 0"), (&app, "--drain 0 --linger 300ms")]).await;
    quiet.terminate();
    assert!(quiet.exit_code().await == Some(0) && !quiet.logged("lingering"));
    let load = Load::at(busy.inbound(), "/");
    load.carries_on(10).await;
    busy.terminate();
    assert_eq!(busy.exit_code().await, Some(0));
}

#[tokio::test]
async fn its_own_app_is_stopped_once_a_sibling_takes_the_calls_and_its_last_call_has_ended() {
    let (fleet, directory, b) =
        (Fleet::start("").await, TempDir::new().unwrap(), App::named("b").await);
    let (entered, released) = (Shared::new(false), Shared::new(false));
    let flags = (entered.clone(), released.clone());
    let a = App::new(move |request| {
        let (entered, released) = flags.clone();
        async move {
            if request.uri().path() == "/slow" {
                entered.set(true);
                eventually!(released.get());
            }
            respond(200, "a")
        }
    })
    .await;
    let first = supervising(&fleet, &a, "--drain 1h", &directory).await;
    let (load, is_stopped) =
        (Load::at(first.inbound(), "/"), || directory.path().join("stopped").exists());
    let slow = tokio::spawn(first.plain("POST", "/slow").send());
    eventually!(entered.get());

    first.terminate();
    eventually!(first.logged("draining"));
    load.carries_on(200).await;
    let _second = fleet.sidecar(b.address, "").await;
    eventually!(b.requests() > 200);
    assert!(!is_stopped());
    released.set(true);
    assert_eq!(slow.await.unwrap().ok(), "a");
    eventually!(is_stopped());
    kill(a).await;
    load.carries_on(200).await;
}

#[tokio::test]
async fn its_own_app_is_kept_while_it_is_the_only_one_in_its_lane() {
    let (fleet, directory, app) =
        (Fleet::start("").await, TempDir::new().unwrap(), App::named("a").await);
    let mut sidecar = supervising(&fleet, &app, "", &directory).await;
    let gray = App::named("gray").await;
    let _in_lane = fleet.sidecar(gray.address, "--metadata lane=gray").await;
    sidecar.until_listing(2).await;
    let load = Load::at(sidecar.inbound(), "/");
    load.carries_on(10).await;
    sidecar.terminate();
    eventually!(sidecar.logged("draining"));
    drop(load);
    let marked = sidecar.plain("GET", "/").header("x-outrigger-lane", "gray");
    assert_eq!(marked.send().await.ok(), "gray");
    sleep(ms(300)).await;
    let load = Load::at(sidecar.inbound(), "/");
    load.carries_on(200).await;
    assert!(!directory.path().join("stopped").exists());
    drop(load);
    assert_eq!(sidecar.exit_code().await, Some(0));
}

#[tokio::test]
async fn after_a_crash_it_lingers_only_while_there_is_a_sibling() {
    let (fleet, directory) = (Fleet::start("").await, TempDir::new().unwrap());
    let (a, b) = (App::named("a").await, App::named("b").await);
    let [second] = fleet.join([(&b, "")]).await;
    let mut first = supervising(&fleet, &a, "", &directory).await;
    first.until_listing(2).await;
    let load = Load::at(first.inbound(), "/");
    load.carries_on(10).await;
    std::fs::write(directory.path().join("exit"), "").unwrap();
    eventually!(first.handovers("dead").await > 100.0);
    first.terminate();
    load.carries_on(100).await;
    second.admin_post("/drain", "").await;
    assert_eq!(first.exit_code().await, Some(7));
}
