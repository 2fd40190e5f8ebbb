//! Certificates from the control plane.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::*;

const ONLY_CART: &str = "services: {orders: {allow: [cart], mtls: {required: true}}}";

async fn create(directory: &Path) {
    let line = format!("ca {} --service orders,cart --control-name 127.0.0.1", directory.display());
    assert_eq!(finished(outrigger(&line)).await.0, 0);
}

async fn control(directory: &Path, flags: &str) -> Process {
    let at = directory.display();
    Process::control(
        &format!("--ca-dir {at} --tls-cert {at}/control.crt --tls-key {at}/control.key {flags}"),
        ONLY_CART,
    )
    .await
}

/// The flags of a sidecar that shows the control plane the token of `service`.
fn as_holder(directory: &Path, service: &str, control: SocketAddr) -> String {
    let at = directory.display();
    format!(
        "{QUICK} --control https://{control} --control-ca {at}/ca.crt --control-token-file {at}/tokens/{service}"
    )
}

async fn pair(directory: &Path, control: &Process, app: &App) -> [Process; 2] {
    let flags = |service| {
        format!(
            "{} {}",
            as_holder(directory, service, control.address("listen")),
            eureka_flag(control.address("http-listen"))
        )
    };
    let provider = Process::sidecar(&format!(
        "{} {} --inbound-listen 127.0.0.1:0",
        flags("orders"),
        as_service("orders", app)
    ))
    .await;
    let caller =
        Process::sidecar(&format!("{} --name cart --register false --mtls", flags("cart"))).await;
    eventually!(caller.get("/orders/").await.status == 200);
    [provider, caller]
}

#[tokio::test]
async fn short_certificates_are_renewed_under_load_and_outlast_the_control_plane() {
    let (directory, app) = (TempDir::new().unwrap(), App::named("ok").await);
    create(directory.path()).await;
    let control = control(directory.path(), "--cert-lifetime 9s").await;
    let sidecars = pair(directory.path(), &control, &app).await;
    let load = Load::on(&sidecars[1], "/orders/");
    for sidecar in &sidecars {
        eventually!(sidecar.metric("certificate_loads_total{result=\"applied\"}").await >= 5.0);
    }
    drop(control);
    load.carries_on(100).await;
}

#[tokio::test]
async fn a_connection_is_replaced_once_the_certificate_that_opened_it_has_expired() {
    let (directory, app) = (TempDir::new().unwrap(), App::named("ok").await);
    create(directory.path()).await;
    for (lifetime, is_replaced) in [("4s", true), ("1h", false)] {
        let control = control(directory.path(), &format!("--cert-lifetime {lifetime}")).await;
        let [provider, _] = &pair(directory.path(), &control, &app).await;
        let relay = App::relay(Shared::new(provider.address("inbound-listen"))).await;
        let holder = as_holder(directory.path(), "cart", control.address("listen"));
        let rules = json!({"services": {"orders": {"endpoints": [relay.address], "mtls": {"required": true}}}});
        let flags = format!("{holder} --name cart --register false --mtls");
        let caller = Process::with_rules(&flags, &rules.to_string()).await;
        eventually!(caller.get("/orders/").await.status == 200);

        // One call at a time, of both protocols, and none that could be sent again.
        let calls = async || {
            assert_eq!(caller.request("POST", "/orders/").body("x").send().await.ok(), "ok");
            let grpc = caller.request("POST", "/orders/shop.Orders/Add").grpc();
            assert_eq!(grpc.body("x").send().await.ok(), "ok");
        };
        calls().await;
        let first = relay.connections();
        if is_replaced {
            eventually!({
                calls().await;
                relay.connections() >= 3 * first && relay.open_connections() <= first
            });
        } else {
            for _ in 0..50 {
                calls().await;
            }
            assert_eq!(relay.connections(), first);
        }
        assert!(!provider.logged("refused an inbound connection"));
    }
}

#[tokio::test]
async fn a_directory_that_an_earlier_release_wrote_still_works_and_running_ca_again_keeps_it() {
    let fixture = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/ca-format-1");
    let (directory, app) = (TempDir::new().unwrap(), App::named("ok").await);
    std::fs::create_dir(directory.path().join("tokens")).unwrap();
    let names = ["ca.crt", "ca.key", "service-tokens", "tokens/cart", "tokens/orders"];
    names.iter().for_each(|name| {
        assert!(std::fs::copy(fixture.join(name), directory.path().join(name)).is_ok())
    });
    create(directory.path()).await;
    for name in names {
        assert_eq!(
            std::fs::read(directory.path().join(name)).unwrap(),
            std::fs::read(fixture.join(name)).unwrap()
        );
    }
    pair(directory.path(), &control(directory.path(), "").await, &app).await;
}

#[tokio::test]
async fn one_services_token_gets_no_others_certificate_and_reports_for_none() {
    let (directory, app) = (TempDir::new().unwrap(), App::named("ok").await);
    create(directory.path()).await;
    std::fs::write(directory.path().join("tokens/fleet"), "shared").unwrap();
    let control = control(directory.path(), "--token shared").await;
    let posing = async |token, more| {
        let flags = as_holder(directory.path(), token, control.address("listen"));
        Process::sidecar(&format!(
            "{flags} {} {} {more}",
            eureka_flag(control.address("http-listen")),
            as_service("orders", &app)
        ))
        .await
    };
    for (token, cause) in [("cart", "and no other service"), ("fleet", "bound to no service")] {
        let sidecar = posing(token, "--inbound-listen 127.0.0.1:0").await;
        eventually!(sidecar.logged(cause));
        assert_eq!(sidecar.admin("/service-registry").await["status"], "STARTING");
    }
    let reports = async |result: &str| {
        value_of(
            &control.http("/metrics").await.body,
            &format!("control_reports_total{{result=\"{result}\"}}"),
        )
    };
    eventually!(reports("foreign").await > 0.0);

    let tokens = directory.path().join("service-tokens");
    std::fs::write(&tokens, "outrigger-service-tokens 1\n").unwrap();
    sleep(ms(1100)).await;
    let revoked = posing("orders", "--mtls").await;
    eventually!(revoked.logged("the token is missing or wrong"));
}

#[tokio::test]
async fn a_sidecar_that_expects_rules_refuses_everyone_until_it_has_them() {
    let (files, authority, app, gone) =
        (TempDir::new().unwrap(), Authority::new(), App::named("ok").await, dead());
    let (control, target) = (Process::control("", "{}").await, Shared::new(gone.address));
    let relay = App::relay(target.clone()).await;
    let own = format!(
        "{} --register false --fetch false --inbound-listen 127.0.0.1:0",
        as_service("svc", &app)
    );
    let provider = Process::sidecar(&format!(
        "{own} --control {} {}",
        relay.address,
        authority.identify("svc", files.path())
    ))
    .await;
    let rules = svc(&[provider.address("inbound-listen")], "mtls: {required: true}");
    let caller = Process::with_rules(&authority.identify("cart", files.path()), &rules).await;
    let refused = caller.get("/svc/").await;
    assert!(refused.status == 403 && refused.body.contains("no rules"), "{refused:?}");
    target.set(control.address("listen"));
    eventually!(caller.get("/svc/").await.status == 200);
}

#[tokio::test]
async fn a_service_accounts_token_proves_the_service_of_its_name() {
    let (directory, cluster) = (TempDir::new().unwrap(), Cluster::start().await);
    create(directory.path()).await;
    let line = format!(
        "control --listen 0 --http-listen 0 --ca-dir {} --service-accounts shop,*",
        directory.path().display()
    );
    let control = cluster.run(&line).await;
    for (token, name, expected) in [
        ("shop.orders.outrigger", "orders", "spiffe://mesh.local/orders"),
        ("other.orders.outrigger", "orders.other", "spiffe://mesh.local/orders.other"),
        ("other.orders.outrigger", "orders", "and no other service"),
        ("shop.orders.kubernetes", "orders", "the token is missing or wrong"),
    ] {
        let sidecar = Process::sidecar(&format!(
            "{} --control-token {token} --name {name} --register false --mtls",
            control.control_flag()
        ))
        .await;
        eventually!(sidecar.logged(expected));
        assert!(!control.logged(token));
    }
}

#[tokio::test]
async fn apps_that_have_joined_get_their_tokens_certificates_and_no_other_name() {
    let (directory, app) = (TempDir::new().unwrap(), App::echo().await);
    create(directory.path()).await;
    let control = control(directory.path(), "").await;
    let registry = Eureka { address: control.address("http-listen") };
    let start = async |service, flags| {
        let holder = as_holder(directory.path(), service, control.address("listen"));
        let eureka = eureka_flag(registry.address);
        Process::sidecar(&format!("{holder} {eureka} --eureka-listen 0 {flags}")).await
    };
    let provider = start("orders", "--inbound-listen 127.0.0.1:0 --inbound-strict").await;
    eventually!(provider.metric("certificate_loads_total{result=\"applied\"}").await >= 1.0);
    let refused = provider.eureka().try_register(&instance("CART", app.address)).await;
    assert_shows(&refused.body, &["token is for spiffe://mesh.local/orders"]);

    provider.eureka().register(&instance("ORDERS", app.address)).await;
    let listed = registry.until_status("orders", "UP").await;
    assert_eq!(listed["securePort"]["$"], provider.inbound().port());
    assert_eq!(listed["port"]["@enabled"], "false");
    let caller = start("cart", "--mtls").await;
    let address = caller.eureka().address_of("orders").await;
    eventually!(get(address, "/").await.status == 200);
    let seen = get(address, "/").await.json();
    assert_shows(
        &seen["headers"]["x-forwarded-client-cert"].to_string(),
        &["spiffe://mesh.local/cart"],
    );
}

#[tokio::test]
async fn an_app_that_has_joined_before_its_certificate_came_stays_only_under_the_tokens_name() {
    let (directory, app) = (TempDir::new().unwrap(), App::echo().await);
    create(directory.path()).await;
    let (control, away) = (control(directory.path(), "").await, dead());
    let registry = Eureka { address: control.address("http-listen") };
    let mut sidecars = Vec::new();
    for name in ["ORDERS", "CART"] {
        let holder = as_holder(directory.path(), "orders", away.address);
        let own = format!(
            "--eureka-listen 0 --inbound-listen 127.0.0.1:0 {}",
            eureka_flag(registry.address)
        );
        let sidecar = Process::sidecar(&format!("{holder} {own}")).await;
        sidecar.eureka().register(&instance(name, app.address)).await;
        registry.until_status(name, "STARTING").await;
        sidecars.push(sidecar);
    }
    let _back = away.revive(control.address("listen"));
    registry.until_status("orders", "UP").await;
    eventually!(registry.first("cart").await.is_null());
    eventually!(sidecars[1].logged("token is for spiffe://mesh.local/orders"));
}
