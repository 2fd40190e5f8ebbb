//! Endpoints and status reports over the stream.

use proto::sidecar_message::Kind;

use crate::support::*;

/// A registry whose listings never change, as within the life of Eureka's cache.
struct Cached {
    origin: Registry,
    front: App,
    listings: Arc<AtomicUsize>,
}

impl Cached {
    async fn start() -> Self {
        let (origin, listings) = (Registry::start().await, Arc::new(AtomicUsize::new(0)));
        let (address, counted, cache) =
            (origin.address, Arc::clone(&listings), Shared::<Option<String>>::default());
        let front = App::new(move |request| {
            let (counted, cache) = (Arc::clone(&counted), cache.clone());
            async move {
                let (head, body) = request.into_parts();
                let is_listing = ["/eureka/apps/", "/eureka/apps/delta"].contains(&head.uri.path());
                let call = Call::new(address, head.method.as_str(), &head.uri.to_string())
                    .header("accept", "application/json");
                let got = call.body(body.collect().await.unwrap().to_bytes()).send().await;
                if is_listing {
                    counted.fetch_add(1, SeqCst);
                    return respond(200, cache.with(|cache| cache.get_or_insert(got.body).clone()));
                }
                respond(got.status, got.body)
            }
        });
        Self { front: front.await, origin, listings }
    }

    fn flag(&self) -> String {
        eureka_flag(self.front.address)
    }
}

async fn hosts(sidecar: &Process) -> usize {
    sidecar.admin("/hosts/svc").await.as_array().unwrap().len()
}

#[tokio::test]
async fn a_sidecar_follows_what_it_calls_until_it_is_long_idle() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    for name in ["SVC", "UNUSED"] {
        registry.register(&instance(name, app.address)).await;
    }
    let sidecar =
        Process::sidecar(&format!("{} --unsubscribe-after 1s", registry.process.control_flag()))
            .await;
    let subscriptions = async || {
        registry.process.http("/sidecars").await.json()["sidecars"][0]["subscriptions"].clone()
    };
    eventually!(sidecar.admin("/services").await[1]["name"] == "unused");
    assert_eq!(sidecar.get("/made-up/").await.error(), (404, "unknown_service"));
    assert_eq!(subscriptions().await, json!([]));

    for _ in 0..2 {
        sidecar.get("/svc/").await.ok();
        eventually!(
            sidecar.get("/svc/").await.ok() == "ok" && subscriptions().await == json!(["svc"])
        );
        eventually!(subscriptions().await == json!([]));
    }
}

#[tokio::test]
async fn a_subscription_brings_a_snapshot_and_then_only_changes() {
    let registry = Registry::start().await;
    let at = |port| instance("SVC", ([127, 0, 0, 1], port).into());
    let mut sidecar = Impostor::connect(&registry.process, proto::Hello::default()).await;
    sidecar
        .send(Kind::Interest(proto::Interest {
            subscribe: vec!["Svc".into()],
            unsubscribe: vec![],
        }))
        .await;
    let mut next = async || {
        let message = sidecar.next_endpoints().await;
        let ports =
            |all: &[proto::Instance]| all.iter().map(|instance| instance.port).collect::<Vec<_>>();
        (message.snapshot, ports(&message.updated), ports(&message.removed))
    };
    assert_eq!(next().await, (true, vec![], vec![]));
    for port in [1, 2] {
        registry.register(&instance("OTHER", ([127, 0, 0, 1], port).into())).await;
        registry.register(&at(port)).await;
        assert_eq!(next().await, (false, vec![port.into()], vec![]));
    }
    registry.call("DELETE", "/apps/SVC/1").send().await.ok();
    assert_eq!(next().await, (false, vec![], vec![1]));
}

#[tokio::test]
async fn a_sidecar_asks_the_registry_only_while_the_control_plane_is_away() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    registry.register(&instance("SVC", app.address)).await;
    let control = Process::control(&registry.flag(), "{}").await;
    eventually!(control.http("/metrics").await.body.contains("registry_fetches_total"));
    let own_way = App::relay(Shared::new(registry.address)).await;
    let sidecar = Process::sidecar(&format!(
        "{QUICK} {} {}",
        control.control_flag(),
        eureka_flag(own_way.address)
    ))
    .await;
    sidecar.bodies(20, "/svc/").await;
    assert_eq!(own_way.connections(), 0);

    drop(control);
    registry.register(&instance("LATER", app.address)).await;
    eventually!(sidecar.get("/later/").await.status == 200);
}

#[tokio::test]
async fn a_control_plane_with_only_its_embedded_registry_does_not_hide_the_fleets() {
    let (registry, app, control) =
        (Registry::start().await, App::named("ok").await, Process::control("", "{}").await);
    registry.register(&instance("SVC", app.address)).await;
    let sidecar =
        Process::sidecar(&format!("{} {}", control.control_flag(), registry.flag())).await;
    sidecar.get("/svc/").await.ok();
    eventually!(sidecar.logged("only rules come from it"));
}

#[tokio::test]
async fn status_and_drain_reach_the_callers_on_every_replica_ahead_of_the_registrys_cache() {
    let (registry, (app, health)) = (Cached::start().await, App::switchable(200, "").await);
    let replicas = [
        Process::control(&registry.flag(), "{}").await,
        Process::control(&registry.flag(), "{}").await,
    ];
    eventually!(registry.listings.load(SeqCst) >= 2);
    let callers = [
        Process::sidecar(&replicas[0].control_flag()).await,
        Process::sidecar(&replicas[1].control_flag()).await,
    ];
    let both = format!("{},{}", replicas[0].control_flag(), replicas[1].address("listen"));
    let flags = format!(
        "{both} {} {} --health-url / --health-interval 50ms --drain 1h",
        registry.flag(),
        as_service("svc", &app)
    );
    let provider = Process::sidecar(&flags).await;

    let seen_by_all = async |count| {
        for caller in &callers {
            eventually!(hosts(caller).await == count);
        }
    };
    seen_by_all(1).await;
    for (status, count) in [(500, 0), (200, 1)] {
        health.set((status, ""));
        seen_by_all(count).await;
    }
    provider.terminate();
    seen_by_all(0).await;
}

#[tokio::test]
async fn a_sidecar_speaks_only_for_itself_and_a_broken_stream_says_nothing() {
    let (registry, app) = (Cached::start().await, App::named("ok").await);
    let control = Process::control(&registry.flag(), "{}").await;
    let flags = format!("{} {}", control.control_flag(), registry.flag());
    let (provider, caller) = (
        Process::sidecar(&format!("{flags} {}", as_service("svc", &app))).await,
        Process::sidecar(&flags).await,
    );
    eventually!(hosts(&caller).await == 1);

    // It knows all that the registry shows, the key's digest included.
    let victim = registry.origin.first("svc").await;
    let secret = victim["metadata"]["outrigger.key"].as_str().unwrap().into();
    let hello = proto::Hello {
        service: "svc".into(),
        instance_id: victim["instanceId"].as_str().unwrap().into(),
        secret,
        ..Default::default()
    };
    let impostor = Impostor::connect(&control, hello).await;
    impostor
        .send(Kind::Report(proto::Report {
            status: proto::Status::Down.into(),
            changed_at: u64::MAX,
        }))
        .await;
    drop(provider);
    eventually!(
        control.http("/metrics").await.body.contains(r#"reports_total{result="unproven"}"#)
    );
    eventually!(value_of(&control.http("/metrics").await.body, "control_streams") == 2.0);
    assert_eq!(caller.get("/svc/").await.ok(), "ok");
}

#[tokio::test]
async fn a_control_plane_that_cannot_read_the_registry_is_passed_over() {
    let (registry, app, nowhere) = (Registry::start().await, App::named("ok").await, dead());
    registry.register(&instance("SVC", app.address)).await;
    let blind = Process::control(&eureka_flag(nowhere.address), "{}").await;
    let failing_over = Process::sidecar(&format!(
        "{},{}",
        blind.control_flag(),
        registry.process.address("listen")
    ))
    .await;
    eventually!(failing_over.get("/svc/").await.status == 200);

    let target = Shared::new(registry.address);
    let door = App::relay(target.clone()).await;
    let control =
        Process::control(&format!("{} --fetch-interval 50ms", eureka_flag(door.address)), "{}")
            .await;
    let sidecar =
        Process::sidecar(&format!("{QUICK} {} {}", control.control_flag(), registry.flag())).await;
    eventually!(sidecar.get("/svc/").await.status == 200);
    target.set(nowhere.address);
    registry.register(&instance("SVC", nowhere.address)).await;
    eventually!(hosts(&sidecar).await == 2);
}

#[tokio::test]
async fn an_instance_that_restarts_while_the_registry_is_away_is_called_again() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    let control =
        Process::control(&format!("{} --fetch-interval 50ms", registry.flag()), "{}").await;
    let flags = format!(
        "{QUICK} {} {} {}",
        control.control_flag(),
        registry.flag(),
        as_service("svc", &app)
    );
    let (mut provider, caller) =
        (Process::sidecar(&flags).await, Process::sidecar(&control.control_flag()).await);
    eventually!(registry.first("svc").await["status"] == "UP" && hosts(&caller).await == 1);
    let fetches = async || {
        value_of(
            &control.http("/metrics").await.body,
            r#"registry_fetches_total{result="success"}"#,
        )
    };
    let before = fetches().await;
    eventually!(fetches().await > before + 1.0);

    registry.process.signal(rustix::process::Signal::STOP);
    provider.terminate();
    eventually!(hosts(&caller).await == 0);
    provider.exit_code().await;
    let _successor = Process::sidecar(&flags).await;
    eventually!(hosts(&caller).await == 1);
}
