//! An app's own registration, on its way through `--eureka-listen` to the registry.

use crate::support::*;

/// As Spring would register `app`.
fn spring(app: &App) -> Value {
    let port = app.address.port();
    let fields = json!({
        "instanceId": format!("host:Cart:{port}"),
        "hostName": "localhost",
        "vipAddress": "Cart",
        "secureVipAddress": "Cart",
        "appGroupName": "SHOP",
        "asgName": "cart-v1",
        "metadata": {"management.port": port.to_string(), "text": "{self.ip} <&>"},
        "homePageUrl": format!("http://localhost:{port}/"),
        "statusPageUrl": "http://localhost:9/actuator/info",
        "healthCheckUrl": format!("http://localhost:{port}/shop/actuator/health"),
        "lastDirtyTimestamp": "100",
    });
    with(&instance("CART", app.address), fields)
}

/// A registry, and a sidecar whose app is UP there.
async fn joined(flags: &str) -> (Registry, Process, App, Value) {
    let (registry, app) = (Registry::start().await, App::named("cart").await);
    let sidecar = Process::sidecar(&format!("{JOINED} {} {flags}", registry.flag())).await;
    let record = spring(&app);
    sidecar.eureka().register(&record).await;
    registry.until_status("cart", "UP").await;
    (registry, sidecar, app, record)
}

#[tokio::test]
async fn the_record_its_changes_and_its_cancellation_reach_the_registry() {
    let (registry, sidecar, _app, record) = joined("").await;
    let (eureka, listed) = (sidecar.eureka(), registry.first("cart").await);
    for (key, value) in record.as_object().unwrap() {
        assert!(
            ["dataCenterInfo", "lastDirtyTimestamp"].contains(&&**key) || listed[key] == *value,
            "{key}: {listed}"
        );
    }
    assert_shows(&sidecar.ask("status").await.1, &["cart is UP, registered as host:Cart:"]);
    assert_eq!(sidecar.metric("app_up").await, 1.0);
    eventually!(eureka.first("cart").await["instanceId"] == record["instanceId"]);

    for (number, status) in ["DOWN", "STARTING", "UP", "OUT_OF_SERVICE", "UP"].iter().enumerate() {
        let fields = json!({"status": status, "lastDirtyTimestamp": 200 + number});
        eureka.register(&with(&record, fields)).await;
        registry.until_status("cart", status).await;
    }
    assert_eq!(eureka.change("PUT", &record, "/metadata?lane=gray").await, 200);
    eventually!(registry.first("cart").await["metadata"]["lane"] == "gray");
    assert_eq!(registry.first("cart").await["status"], "UP");

    assert_eq!(eureka.change("DELETE", &record, "").await, 200);
    eventually!(registry.first("cart").await.is_null());
    assert_eq!(eureka.change("PUT", &record, "").await, 404);
    assert_eq!(sidecar.status("/health").await.status, 503);
    eureka.register(&record).await;
    registry.until_status("cart", "UP").await;
}

#[tokio::test]
async fn an_override_is_set_read_and_removed_as_springs_actuator_does_it() {
    let (registry, sidecar, _app, record) = joined("").await;
    let eureka = sidecar.eureka();
    let path = format!("/apps/CART/{}", record["instanceId"].as_str().unwrap());
    let own = async || eureka.call("GET", &path).send().await.json()["instance"]["status"].take();
    for (method, rest) in [("DELETE", "/status"), ("PUT", "/status?value=UP")] {
        assert_eq!(eureka.change("PUT", &record, "/status?value=OUT_OF_SERVICE").await, 200);
        assert_eq!(own().await, "OUT_OF_SERVICE");
        registry.until_status("cart", "OUT_OF_SERVICE").await;
        assert_eq!(eureka.change(method, &record, rest).await, 200);
        registry.until_status("cart", "UP").await;
        eventually!(own().await == "UP");
    }
}

#[tokio::test]
async fn the_apps_own_override_ends_with_it_and_an_operators_drain_does_not() {
    let (registry, sidecar, _app, record) = joined("").await;
    let restart = async || {
        sidecar.eureka().change("DELETE", &record, "").await;
        eventually!(registry.first("cart").await.is_null());
        sidecar.eureka().register(&record).await;
        eventually!(sidecar.admin("/service-registry").await["health"] == "UP");
    };
    sidecar.eureka().change("PUT", &record, "/status?value=OUT_OF_SERVICE").await;
    restart().await;
    registry.until_status("cart", "UP").await;
    sidecar.admin_post("/drain", "").await;
    restart().await;
    registry.until_status("cart", "OUT_OF_SERVICE").await;
}

#[tokio::test]
async fn a_killed_app_is_down_long_before_its_lease_ends_and_its_successor_takes_its_place() {
    let (registry, sidecar, app, _) = joined("").await;
    kill(app).await;
    registry.until_status("cart", "DOWN").await;

    let successor = App::named("new").await;
    sidecar.eureka().register(&spring(&successor)).await;
    eventually!(registry.first("cart").await["instanceId"] == spring(&successor)["instanceId"]);
    registry.until_status("cart", "UP").await;
    assert_eq!(registry.list("/apps").await.1, "UP_1_");
}

#[tokio::test]
async fn an_app_is_down_while_its_heartbeats_are_missing_and_up_while_they_come() {
    let (registry, sidecar, _app, record) = joined("").await;
    let brief = json!({"leaseInfo": {"renewalIntervalInSecs": 1, "durationInSecs": 3}});
    sidecar.eureka().register(&with(&record, brief)).await;
    for _ in 0..20 {
        assert_eq!(sidecar.eureka().change("PUT", &record, "?lastDirtyTimestamp=100").await, 200);
        sleep(ms(200)).await;
    }
    assert!(!sidecar.logged("heartbeats have stopped"));
    let listed = registry.until_status("cart", "DOWN").await;
    assert_eq!(listed["leaseInfo"]["renewalIntervalInSecs"], 1);
    eventually!(
        sidecar.eureka().change("PUT", &record, "").await == 200
            && registry.first("cart").await["status"] == "UP"
    );
}

#[tokio::test]
async fn a_second_app_or_a_record_that_cannot_be_used_is_refused_and_changes_nothing() {
    let (registry, sidecar, app, record) = joined(PLAIN).await;
    let (before, second) = (registry.first("cart").await, App::named("second").await);
    for (fields, status, cause) in [
        (spring(&second), 409, "give each app a sidecar of its own"),
        (json!({"port": {"$": "many"}}), 400, "port: it must be a number"),
        (json!({"instanceId": "a/b"}), 400, "instanceId: "),
        (json!({"app": "A,B"}), 400, "app: "),
        (json!({"hostName": "a b", "ipAddr": "c d"}), 400, "hostName: "),
        (json!({"securePort": {"$": 8443, "@enabled": true}}), 400, "securePort is enabled"),
    ] {
        let got = sidecar.eureka().try_register(&with(&record, fields)).await;
        assert!(got.status == status && got.body.contains(cause), "{got:?}");
        eventually!(sidecar.logged(cause));
    }
    assert_eq!(sidecar.eureka().change("PUT", &record, "").await, 200);
    assert_eq!(registry.first("cart").await["lastDirtyTimestamp"], before["lastDirtyTimestamp"]);

    // The same app, restarted on its port with a random id, is no second one.
    sidecar.eureka().register(&with(&spring(&app), json!({"instanceId": "random"}))).await;
    eventually!(registry.first("cart").await["instanceId"] == "random");
}

#[tokio::test]
async fn with_inbound_plain_the_inbound_port_is_registered_and_hands_over_for_a_dead_app() {
    let (registry, sidecar, app, _) = joined(PLAIN).await;
    let (listed, port) = (registry.first("cart").await, sidecar.inbound().port());
    assert_eq!(listed["port"]["$"], port);
    assert_eq!(listed["metadata"]["management.port"], port.to_string());
    assert_eq!(listed["healthCheckUrl"], format!("http://localhost:{port}/shop/actuator/health"));
    assert_eq!(listed["statusPageUrl"], "http://localhost:9/actuator/info");

    let sibling = App::named("sibling").await;
    registry.register(&instance("CART", sibling.address)).await;
    eventually!(sidecar.admin("/hosts/cart").await.as_array().unwrap().len() == 2);
    assert_eq!(sidecar.plain("GET", "/").send().await.ok(), "cart");
    kill(app).await;
    assert_eq!(sidecar.plain("GET", "/").send().await.ok(), "sibling");
    assert_ne!(sidecar.plain("GET", "/shop/actuator/health").send().await.status, 200);
}

#[tokio::test]
async fn flags_beat_the_record_and_a_health_url_is_checked_beside_the_heartbeats() {
    let (registry, (app, answer)) = (Registry::start().await, App::switchable(200, "").await);
    let own = "--advertise 127.0.0.1 --metadata text=flag --metadata run={self.random} --health-url /health";
    let sidecar = Process::sidecar(&format!("{JOINED} {} {own}", registry.flag())).await;
    let record = spring(&app);
    sidecar.eureka().register(&record).await;
    let listed = registry.until_status("cart", "UP").await;
    assert_eq!([&listed["hostName"], &listed["metadata"]["text"]], ["127.0.0.1", "flag"]);
    assert_eq!(listed["statusPageUrl"], "http://127.0.0.1:9/actuator/info");

    sidecar.eureka().change("PUT", &record, "/metadata?more=1").await;
    eventually!(registry.first("cart").await["metadata"]["more"] == "1");
    assert_eq!(registry.first("cart").await["metadata"]["run"], listed["metadata"]["run"]);
    answer.set((503, ""));
    registry.until_status("cart", "DOWN").await;
    sidecar.eureka().change("PUT", &record, "/metadata?more=2").await;
    eventually!(registry.first("cart").await["metadata"]["more"] == "2");
    assert_eq!(registry.first("cart").await["status"], "DOWN");
}

#[tokio::test]
async fn an_open_port_makes_a_sidecar_healthy_unless_its_inbound_port_waits_for_the_app() {
    let app = App::named("cart").await;
    let flags = format!("{JOINED} --health-url tcp://{}", app.address);
    let (alone, inbound) =
        (Process::sidecar(&flags).await, Process::sidecar(&format!("{flags} {PLAIN}")).await);
    eventually!(alone.status("/health").await.status == 200 && inbound.logged("the app is UP"));
    assert_eq!(inbound.status("/health").await.status, 503);
    inbound.eureka().register(&spring(&app)).await;
    eventually!(inbound.status("/health").await.status == 200);
}

#[tokio::test]
async fn an_app_that_says_it_is_out_of_service_stays_out_when_an_operators_drain_ends() {
    let (registry, sidecar, _app, record) = joined("").await;
    sidecar.admin_post("/drain", "").await;
    sidecar.eureka().register(&with(&record, json!({"status": "OUT_OF_SERVICE"}))).await;
    sidecar.admin_post("/service-registry?status=UP", "").await;
    registry.until_status("cart", "DOWN").await;
    sidecar.eureka().register(&record).await;
    registry.until_status("cart", "UP").await;
}

#[tokio::test]
async fn with_a_name_and_a_port_there_is_one_record_before_and_after_the_app_registers() {
    let (registry, app) = (Registry::start().await, App::named("cart").await);
    let flags = format!("{JOINED} {} {}", registry.flag(), as_service("cart", &app));
    let sidecar = Process::sidecar(&flags).await;
    let before = registry.until_status("cart", "UP").await;
    sidecar.eureka().register(&spring(&app)).await;
    eventually!(registry.first("cart").await["metadata"]["text"].is_string());
    assert_eq!(registry.first("cart").await["instanceId"], before["instanceId"]);
    assert_eq!(registry.list("/apps").await.1, "UP_1_");
}

#[tokio::test]
async fn after_a_restart_of_the_sidecar_the_next_heartbeat_is_told_to_register_again() {
    let (registry, mut sidecar, _app, record) = joined("").await;
    assert_eq!(sidecar.eureka().change("PUT", &record, "?lastDirtyTimestamp=101").await, 404);
    sidecar.terminate();
    assert_eq!(sidecar.exit_code().await, Some(0));
    assert!(registry.first("cart").await.is_null());
    let sidecar = Process::sidecar(&format!("{JOINED} {}", registry.flag())).await;
    assert_eq!(sidecar.eureka().change("PUT", &record, "?lastDirtyTimestamp=100").await, 404);
    sidecar.eureka().register(&record).await;
    registry.until_status("cart", "UP").await;
}

#[tokio::test]
async fn the_control_plane_learns_whose_sidecar_it_is_and_hears_of_its_status_at_once() {
    let (registry, app) = (Registry::start().await, App::named("cart").await);
    // Only a report can tell this control plane of a change.
    let control = Process::control(&format!("{} --fetch-interval 1h", registry.flag()), "{}").await;
    let flags = format!("{JOINED} {} {}", registry.flag(), control.control_flag());
    let sidecar = Process::sidecar(&flags).await;
    let caller = Process::sidecar(&control.control_flag()).await;
    eventually!(sidecar.metric("control_connected").await == 1.0);
    sidecar.eureka().register(&spring(&app)).await;
    eventually!(caller.get("/cart/").await.status == 200);
    assert_shows(&control.http("/sidecars").await.body, &["host:Cart:"]);
    assert!(!sidecar.logged("no stream from the control plane"));
    sidecar.eureka().change("DELETE", &spring(&app), "").await;
    eventually!(caller.admin("/hosts/cart").await == json!([]));
}

#[tokio::test]
async fn an_app_that_sees_itself_is_not_shown_the_down_of_its_own_checks() {
    let (registry, sidecar, app, _) = joined("--eureka-pass-through *").await;
    sidecar.eureka().until_status("cart", "UP").await;
    kill(app).await;
    registry.until_status("cart", "DOWN").await;
    eventually!(sidecar.admin("/hosts/cart").await == json!([]));
    assert_eq!(sidecar.eureka().first("cart").await["status"], "UP");
}
