//! The app's health check, where it follows a pod's probes.

use std::time::Instant;

use tokio::net::{TcpListener, TcpSocket};

use crate::support::*;

const APP: &str = "--name a --register false --fetch false --health-interval 20ms";

async fn checking(port: u16, flags: &str) -> Process {
    Process::sidecar(&format!("{APP} --app-port {port} --health-like-kubelet {flags}")).await
}

async fn health(sidecar: &Process) -> Value {
    sidecar.admin("/status").await["app"]["health"].clone()
}

/// Answers each check with the next of these statuses, and the last for ever.
async fn answering(statuses: &'static [u16]) -> App {
    let count = Arc::new(AtomicUsize::new(0));
    App::new(move |_| {
        let status = statuses[count.fetch_add(1, SeqCst).min(statuses.len() - 1)];
        async move { respond(status, "") }
    })
    .await
}

#[tokio::test]
async fn a_check_looks_like_the_kubelets_and_its_code_alone_counts() {
    let seen = Shared::<http::HeaderMap>::default();
    let kept = seen.clone();
    let app = App::new(move |request| {
        kept.set(request.headers().clone());
        async { respond(200, r#"{"status":"DOWN"}"#) }
    });
    let (app, url) = (app.await, "--health-url /");
    let port = app.address.port();
    for (flags, host, agent) in [
        ("--advertise 192.0.2.7", format!("192.0.2.7:{port}"), "kube-probe/"),
        ("--advertise 2001:db8::7", format!("[2001:db8::7]:{port}"), "kube-probe/"),
        (
            "--advertise 192.0.2.7 --health-header host=shop --health-header User-Agent=own",
            "shop".into(),
            "own",
        ),
    ] {
        let sidecar = checking(port, &format!("{url} {flags}")).await;
        eventually!(health(&sidecar).await == "UP");
        assert_eq!([&seen.get()["host"], &seen.get()["accept"]], [&*host, "*/*"]);
        assert!(seen.get()["user-agent"].as_bytes().starts_with(agent.as_bytes()));
    }
}

#[tokio::test]
async fn a_redirect_is_followed_within_the_host_and_passes_if_it_leaves() {
    let app = App::new(|request| async move {
        let to = |location| with_headers(respond(302, ""), &[("location", location)]);
        match request.uri().path() {
            "/to-good" => to("good"),
            "/to-bad" => to("/bad"),
            "/loop" => to("/loop"),
            "/away" => to("http://login.example/bad"),
            "/good" => respond(200, ""),
            _ => respond(503, ""),
        }
    })
    .await;
    for (path, logged) in [
        ("/to-good", "the app is UP"),
        ("/away", "the app is UP"),
        ("/to-bad", "it answered 503"),
        ("/loop", "redirected 10 times"),
    ] {
        let sidecar = checking(app.address.port(), &format!("--health-url {path}")).await;
        eventually!(sidecar.logged(logged));
    }
}

#[tokio::test]
async fn the_status_changes_only_after_so_many_results_in_a_row() {
    let flags = "--health-url / --health-failures 4 --health-successes 3";
    for (statuses, is_ever_up, is_ever_down) in [
        (&[200, 200, 500, 200, 200, 500][..], false, false),
        (&[200, 200, 200, 500, 500, 500, 200], true, false),
        (&[200, 200, 200, 500, 500, 500, 500, 200], true, true),
    ] {
        let app = answering(statuses).await;
        let sidecar = checking(app.address.port(), flags).await;
        eventually!(app.requests() > 12);
        let changes = ["the app is UP", "the app is DOWN"].map(|line| sidecar.logged(line));
        assert_eq!(changes, [is_ever_up, is_ever_down]);
    }
}

#[tokio::test]
async fn checks_begin_after_the_delay_and_the_startup_check_which_then_ends() {
    let (app, startup) = (answering(&[200]).await, answering(&[503, 503, 200, 503]).await);
    let flags = format!(
        "--health-url / --health-delay 1s --health-startup-url http://{}/",
        startup.address
    );
    let started = Instant::now();
    let sidecar = checking(app.address.port(), &flags).await;
    eventually!(startup.requests() > 0);
    assert!(started.elapsed() >= ms(1000));
    eventually!(app.requests() > 0);
    assert_eq!(startup.requests(), 3);
    eventually!(app.requests() > 5);
    assert_eq!((startup.requests(), health(&sidecar).await), (3, json!("UP")));
}

/// An app whose port can close and open again.
async fn listen(address: SocketAddr) -> tokio_util::task::AbortOnDropHandle<()> {
    let listener = TcpListener::bind(address).await.unwrap();
    tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            drop(listener.accept().await);
        }
    }))
}

#[tokio::test]
async fn a_port_that_stays_closed_is_a_restart_and_the_pod_stays_the_kubelets_to_judge() {
    // This keeps the port from others, and does not stop a listener.
    let (holder, startup) = (TcpSocket::new_v4().unwrap(), answering(&[200, 503]).await);
    holder.set_reuseaddr(true).and(holder.bind(([127, 0, 0, 1], 0).into())).unwrap();
    let address = holder.local_addr().unwrap();
    let flags =
        format!("--health-failures 100000 --health-startup-url http://{}/", startup.address);
    let sidecar = checking(address.port(), &flags).await;
    let codes = async || {
        [sidecar.status("/health").await.status, sidecar.status("/health?latched").await.status]
    };
    assert_eq!(codes().await, [503, 503]);
    let app = listen(address).await;
    eventually!(codes().await == [200, 200]);

    // As for a server that loads new settings.
    drop(app);
    sleep(ms(100)).await;
    let app = listen(address).await;
    sleep(ms(2500)).await;
    assert!(!sidecar.logged("the app is DOWN"));

    drop(app);
    eventually!(codes().await == [503, 200]);
    let _app = listen(address).await;
    eventually!(startup.requests() > 5);
    assert_eq!(health(&sidecar).await, "DOWN");
    sidecar.admin_post("/drain", "").await.ok();
    assert_eq!(codes().await, [503, 503]);
}

#[tokio::test]
async fn the_first_candidate_that_is_open_is_the_only_port_that_callers_see() {
    let (registry, stale) = (Registry::start().await, dead());
    let (probed, other) = (App::named("probed").await, App::named("other").await);
    let ports = [stale.address, probed.address, other.address].map(|address| address.port());
    for (name, given, declared, expected) in
        [("a", 0, 0, 1), ("b", 1, 0, 1), ("c", 1, 2, 2), ("d", 2, 2, 2)]
    {
        let flags = format!(
            "{QUICK} {} --name {name} --instance-id it --app-port {} --app-port-candidates {},{} --health-url http://{}/",
            registry.flag(),
            ports[given],
            ports[declared],
            ports[1],
            probed.address
        );
        let _sidecar = Process::sidecar(&flags).await;
        let mut listed;
        eventually!({
            listed = registry.first(name).await;
            listed["status"] == "UP"
        });
        assert_eq!(listed["port"]["$"], ports[expected]);
    }
}

#[tokio::test]
async fn a_declared_port_that_opens_after_the_probes_still_wins() {
    let (registry, late, probed) = (Registry::start().await, dead(), App::named("ok").await);
    let (declared, other) = (late.address.port(), probed.address.port());
    let ports = format!("--app-port {other} --app-port-candidates {declared},{other}");
    let flags = format!("{QUICK} {} --name a --instance-id it {ports}", registry.flag());
    let _sidecar = Process::sidecar(&flags).await;
    let is_up_at = async |port: u16| {
        let listed = registry.first("a").await;
        listed["status"] == "UP" && listed["port"]["$"] == port
    };
    eventually!(is_up_at(other).await);
    let app = late.revive(probed.address);
    eventually!(is_up_at(declared).await);
    drop(app);
    eventually!(registry.first("a").await["status"] == "DOWN");
}
