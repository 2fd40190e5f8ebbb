//! The sidecar as a Eureka client: of the embedded registry, and of stand-ins that misbehave. The
//! interop suite has the real server.

use std::io::Write;

use crate::support::*;

fn listing(hash: &str, instances: &[Value]) -> String {
    let application = json!([{"name": "SVC", "instance": instances}]);
    json!({"applications": {"apps__hashcode": hash, "application": application}}).to_string()
}

/// Serves whatever its two listings hold, gzipped, and counts full fetches.
struct Scripted {
    app: App,
    full: Shared<(u16, String)>,
    delta: Shared<(u16, String)>,
    full_fetches: Shared<usize>,
}

impl Scripted {
    async fn start(hash: &str, instances: &[Value]) -> Self {
        let (full, delta) =
            (Shared::new((200, listing(hash, instances))), Shared::new((200, listing(hash, &[]))));
        let full_fetches = Shared::new(0);
        let state = (full.clone(), delta.clone(), full_fetches.clone());
        let app = App::new(move |request| {
            let is_delta = request.uri().path().ends_with("/delta");
            let (status, text) = if is_delta { state.1.get() } else { state.0.get() };
            state.2.with(|count| *count += usize::from(!is_delta));
            let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packer.write_all(text.as_bytes()).unwrap();
            std::future::ready(with_headers(
                respond(status, packer.finish().unwrap()),
                &[("content-encoding", "gzip")],
            ))
        });
        Self { app: app.await, full, delta, full_fetches }
    }

    async fn sidecar(&self) -> Process {
        Process::sidecar(&format!("{QUICK} {}", eureka_flag(self.app.address))).await
    }

    async fn await_fetches(&self, more: usize) {
        let before = self.app.requests();
        eventually!(self.app.requests() >= before + more);
    }
}

fn with(mut instance: Value, key: &str, value: impl Into<Value>) -> Value {
    instance[key] = value.into();
    instance
}

#[tokio::test]
async fn an_app_is_registered_as_spring_expects_and_called_through_another_sidecar() {
    let (registry, app) = (Registry::start().await, App::named("hello").await);
    let flags =
        format!("--name Orders --app-port {} --zone b --metadata version=v2", app.address.port());
    let _provider = Process::sidecar(&format!("{QUICK} {} {flags}", registry.flag())).await;
    let caller = Process::sidecar(&format!("{QUICK} {}", registry.flag())).await;
    eventually!(caller.get("/orders/").await.body == "hello");

    let instance = registry.first("ORDERS").await;
    for (key, expected) in [
        ("instanceId", json!(format!("127.0.0.1:orders:{}", app.address.port()))),
        ("hostName", json!("127.0.0.1")),
        ("vipAddress", json!("orders")),
        ("securePort", json!({"$": 443, "@enabled": "false"})),
        ("metadata", json!({"version": "v2", "zone": "b"})),
    ] {
        assert_eq!(instance[key], expected);
    }
    let renewed = |instance: &Value| instance["leaseInfo"]["lastRenewalTimestamp"].as_u64();
    eventually!(renewed(&registry.first("orders").await) > renewed(&instance));
    assert_eq!(
        registry.first("orders").await["lastDirtyTimestamp"],
        instance["lastDirtyTimestamp"]
    );
}

#[tokio::test]
async fn names_are_vips_or_app_names_and_only_instances_that_are_up_are_called() {
    let (registry, apps) = (Registry::start().await, all(["up", "down"].map(App::named)).await);
    registry
        .register(&with(instance("CART-APP", apps[0].address), "vipAddress", "Cart,basket"))
        .await;
    registry
        .register(&with(instance("CART-APP", apps[1].address), "status", "OUT_OF_SERVICE"))
        .await;
    registry.register(&with(instance("CART", apps[1].address), "vipAddress", "other")).await;
    let sidecar = Process::sidecar(&format!("{QUICK} {}", registry.flag())).await;
    for name in ["cart", "BASKET"] {
        assert_eq!(count(&sidecar.bodies(6, &format!("/{name}/")).await, "up"), 6);
    }

    registry
        .call("DELETE", &format!("/apps/CART-APP/{}", apps[1].address.port()))
        .send()
        .await
        .ok();
    eventually!(sidecar.get("/Cart-App/").await.body == "up");
    registry
        .call("DELETE", &format!("/apps/CART-APP/{}", apps[0].address.port()))
        .send()
        .await
        .ok();
    eventually!(sidecar.get("/basket/").await.error() == (503, "no_endpoints"));
}

#[tokio::test]
async fn a_registry_that_is_down_at_start_or_returns_empty_stops_nothing() {
    let (nowhere, app) = (dead(), App::named("ok").await);
    let target = Shared::new(nowhere.address);
    let relay = App::relay(target.clone()).await;
    let sidecar = Process::sidecar(&format!(
        "{QUICK} {} {}",
        eureka_flag(relay.address),
        as_service("svc", &app)
    ))
    .await;
    eventually!(sidecar.logged("cannot register") && sidecar.logged("cannot fetch"));
    for _ in 0..2 {
        let registry = Registry::start().await;
        target.set(registry.address);
        eventually!(registry.first("svc").await["status"] == "UP");
        eventually!(sidecar.get("/svc/").await.status == 200);

        target.set(nowhere.address);
        let failures = async || sidecar.metric(r#"registry_fetches_total{result="failure"}"#).await;
        let before = failures().await;
        eventually!(failures().await > before);
        sidecar.get("/svc/").await.ok();
    }
    eventually!(sidecar.logged("the registry has forgotten this instance"));
}

#[tokio::test]
async fn dead_failing_and_hung_servers_are_passed_over() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    let (gone, failing, hung) = (dead(), App::answering(500, "").await, App::hung().await);
    let urls = [gone.address, failing.address, app.address, hung.address, registry.address];
    let urls = urls.map(|address| format!("http://{address}/eureka/")).join(",");
    let sidecar =
        Process::sidecar(&format!("{QUICK} --eureka {urls} {}", as_service("svc", &app))).await;
    eventually!(sidecar.get("/svc/").await.status == 200);
}

#[tokio::test]
async fn credentials_in_an_https_url_are_sent_and_never_logged() {
    let (authority, app) = (Authority::new(), App::named("ok").await);
    let answer = listing("UP_1_", &[instance("SVC", app.address)]);
    let server = App::new(move |request| {
        // "me:p@ss"
        let admitted = request.headers()["authorization"] == "Basic bWU6cEBzcw==";
        std::future::ready(respond(if admitted { 200 } else { 401 }, answer.clone()))
    });
    let server = server.await;
    let secure = authority.terminate("localhost", server.address).await;
    let start = async |password: &str| {
        let port = secure.address.port();
        let mut command = outrigger(&format!(
            "run {ANY_PORTS} --eureka https://me:{password}@localhost:{port}/eureka"
        ));
        command.env("SSL_CERT_FILE", authority.path());
        Process::spawn(command).await
    };
    start("p%40ss").await.get("/svc/").await.ok();
    let refused = start("hunter2").await;
    eventually!(refused.logged("401 Unauthorized; put the credentials in the URL"));
    assert!(!refused.logged("hunter2") && !refused.logged("bWU6"));
}

#[tokio::test]
async fn deltas_are_applied_and_a_wrong_hash_brings_a_full_fetch() {
    let apps = all(["a", "b", "c"].map(App::named)).await;
    let [a, b, c] = [0, 1, 2].map(|i| instance("SVC", apps[i].address));
    let broken = json!({"instanceId": "broken", "status": "DOWN", "port": "none"});
    let server = Scripted::start("DOWN_1_UP_1_", &[a.clone(), broken]).await;
    let sidecar = server.sidecar().await;
    assert_eq!(sidecar.get("/svc/").await.ok(), "a");

    let changes = [with(a, "actionType", "DELETED"), with(b, "actionType", "ADDED")];
    server.delta.set((200, listing("DOWN_1_UP_1_", &changes)));
    eventually!(sidecar.get("/svc/").await.ok() == "b");
    server.await_fetches(3).await;
    assert_eq!(
        (server.full_fetches.get(), sidecar.metric("registry_skipped_instances_total").await),
        (1, 1.0)
    );

    server.full.set((200, listing("UP_1_", &[c])));
    server.delta.set((200, listing("UP_1_", &[])));
    eventually!(sidecar.get("/svc/").await.ok() == "c");
}

#[tokio::test]
async fn a_server_without_deltas_is_fetched_whole_and_garbage_replaces_nothing() {
    let (old, new) = (App::named("old").await, App::named("new").await);
    let server = Scripted::start("UP_1_", &[instance("SVC", old.address)]).await;
    server.delta.set((403, String::new()));
    let sidecar = server.sidecar().await;
    sidecar.get("/svc/").await.ok();
    for garbage in ["<html>Log in</html>", "{}"] {
        server.full.set((200, garbage.into()));
        server.await_fetches(3).await;
        assert_eq!(sidecar.get("/svc/").await.ok(), "old");
    }
    server.full.set((200, listing("UP_1_", &[instance("SVC", new.address)])));
    eventually!(sidecar.get("/svc/").await.ok() == "new");
}

#[tokio::test]
async fn a_first_call_waits_for_the_registry_but_not_for_ever() {
    let (registry, app, nowhere) = (Registry::start().await, App::named("ok").await, dead());
    registry.register(&instance("LISTED", app.address)).await;
    let target = Shared::new(nowhere.address);
    let relay = App::relay(target.clone()).await;
    let sidecar = Process::with_rules(&eureka_flag(relay.address), &svc(&[app.address], "")).await;
    let early = tokio::spawn(sidecar.request("GET", "/listed/").send());
    sidecar.get("/svc/").await.ok();
    assert_eq!(sidecar.status("/ready").await.status, 503);
    target.set(registry.address);
    early.await.unwrap().ok();

    let alone = Process::sidecar(&eureka_flag(nowhere.address)).await;
    assert!(alone.get("/listed/").await.body.contains("the registry has not answered yet"));
    assert_eq!(alone.status("/ready").await.status, 200);
}

#[tokio::test]
async fn an_instance_that_is_gone_but_still_listed_costs_callers_nothing() {
    let (registry, app, gone) = (Registry::start().await, App::named("ok").await, dead());
    registry.register(&instance("SVC", app.address)).await;
    registry.register(&instance("SVC", gone.address)).await;
    let sidecar = Process::sidecar(&registry.flag()).await;
    for method in ["GET", "POST"].repeat(20) {
        sidecar.request(method, "/svc/").send().await.ok();
    }
}

#[tokio::test]
async fn an_instance_whose_host_name_does_not_resolve_is_called_by_its_address() {
    let (registry, app) = (Registry::start().await, App::echo().await);
    // No resolver is asked about this domain (RFC 6761).
    registry.register(&with(instance("SVC", app.address), "hostName", "container.invalid.")).await;
    let seen = Process::sidecar(&registry.flag()).await.get("/svc/").await.json();
    assert_eq!(seen["headers"]["host"], format!("container.invalid.:{}", app.address.port()));
}

#[tokio::test]
async fn another_regions_instances_are_backups() {
    let (near, far, plain) =
        (App::named("near").await, App::named("far").await, App::named("plain").await);
    let in_zone = |app: &App, zone: &str| {
        let place = json!({"name": "Amazon", "metadata": {"availability-zone": zone}});
        with(instance("SVC", app.address), "dataCenterInfo", place)
    };
    let all = [
        in_zone(&near, "eu-west-10a"),
        in_zone(&far, "eu-west-1a"),
        instance("SVC", plain.address),
    ];
    let server = Scripted::start("UP_3_", &all).await;
    let flags = format!(
        "{QUICK} {} --fetch-regions eu-west-1 --fetch-deltas false",
        eureka_flag(server.app.address)
    );
    let sidecar = Process::sidecar(&flags).await;
    let bodies = sidecar.bodies(40, "/svc/").await;
    assert_eq!(count(&bodies, "near") + count(&bodies, "plain"), 40);
    let at_home_there = Process::sidecar(&format!("{flags} --zone eu-west-1a")).await;
    eventually!(at_home_there.get("/svc/").await.body == "far");

    server.full.set((200, listing("UP_1_", &all[1..2])));
    drop((near, plain));
    eventually!(sidecar.get("/svc/").await.body == "far");
}

#[tokio::test]
async fn an_oversized_record_hides_no_other() {
    let app = App::named("ok").await;
    let huge = with(instance("SVC", dead().address), "metadata", json!({"a": "x".repeat(2 << 20)}));
    let server = Scripted::start("UP_2_", &[huge, instance("SVC", app.address)]).await;
    let sidecar = server.sidecar().await;
    eventually!(sidecar.admin("/hosts/svc").await.as_array().unwrap().len() == 1);
    eventually!(sidecar.logged("skipped an instance"));
}
