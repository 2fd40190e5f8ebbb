//! The calls of an app that has joined, to the addresses that it was shown.

use crate::support::*;

#[tokio::test]
async fn a_call_reaches_the_service_of_its_address_as_it_was_sent() {
    let (app, other) = (App::echo().await, App::named("other").await);
    let rules = format!(
        "path_prefix: /api\nservices: {{svc: {{endpoints: ['{}']}}, other: {{endpoints: ['{}']}}}}",
        app.address, other.address
    );
    let sidecar = Process::with_rules(JOINED, &rules).await;
    let address = sidecar.eureka().address_of("svc").await;
    for target in ["/", "/other/1?a=%2F&b", "/svc//x/../y", "/api/other", "/eureka/apps"] {
        let call = Call::new(address, "POST", target).header("authorization", "Bearer t");
        let seen = call.body("hello").send().await.json();
        assert_eq!([&seen["target"], &seen["body"]], [target, "hello"]);
        let host = app.address.to_string();
        assert_eq!(
            seen["headers"],
            json!({"authorization": "Bearer t", "content-length": "5", "host": host})
        );
    }
    // A host that the app has set is passed on, and chooses nothing.
    let seen = Call::new(address, "GET", "/").header("host", "other").send().await.json();
    assert_eq!(seen["headers"]["host"], "other");
    assert_eq!(
        Call::new(address, "POST", "/p.S/M").grpc().send().await.json()["version"],
        "HTTP/2.0"
    );
    assert_eq!(sidecar.outcomes("success").await, 7.0);

    let unlisted = SocketAddr::from(([127, 200, 0, 1], address.port()));
    assert_eq!(get(unlisted, "/svc/").await.error(), (503, "no_endpoints"));
}

#[tokio::test]
async fn tls_that_the_app_starts_is_passed_on_as_it_is() {
    let app = App::raw(|mut stream| async move {
        let (mut from, mut to) = stream.split();
        let _ = tokio::io::copy(&mut from, &mut to).await;
    });
    let app = app.await;
    let sidecar = Process::with_rules(JOINED, &svc(&[app.address], "")).await;
    let mut stream = raw(sidecar.eureka().address_of("svc").await, "\x16\x03\x01hello").await;
    assert_eq!(read_until(&mut stream, "hello").await, "\x16\x03\x01hello");
}

#[tokio::test]
async fn the_apps_own_name_and_lane_count_for_its_calls() {
    let [base, gray, own] =
        [App::named("base").await, App::named("gray").await, App::named("own").await];
    let rules = format!(
        "services: {{svc: {{endpoints: ['{}', {{address: '{}', metadata: {{lane: gray}}}}], routes: [{{match: {{callers: [cart], path: {{prefix: /a}}}}, fault: {{status: 418}}}}]}}}}",
        base.address, gray.address
    );
    let sidecar = Process::with_rules(JOINED, &rules).await;
    let (eureka, record) = (sidecar.eureka(), instance("CART", own.address));
    let address = eureka.address_of("svc").await;
    assert_eq!(get(address, "/a").await.ok(), "base");
    eureka.register(&record).await;
    eventually!(get(address, "/a").await.status == 418);
    assert_eq!(get(address, "/").await.ok(), "base");
    assert_eq!(eureka.change("PUT", &record, "/metadata?lane=gray").await, 200);
    eventually!(get(address, "/").await.ok() == "gray");
}

#[tokio::test]
async fn a_lane_crosses_an_app_that_passes_on_only_its_trace() {
    let (base, gray) = (App::named("base").await, App::named("gray").await);
    let endpoints = json!([base.address, {"address": gray.address, "metadata": {"lane": "gray"}}]);
    let rules = format!("services: {{svc: {{endpoints: {endpoints}}}}}");
    let sidecar = Process::with_rules(&format!("{JOINED} {PLAIN}"), &rules).await;
    let next = sidecar.eureka().address_of("svc").await;
    let app = App::new(move |request| async move {
        let (mut call, mut passed) = (Call::new(next, "GET", "/"), Vec::new());
        for (name, value) in request.headers() {
            if ["traceparent", "b3"].contains(&name.as_str()) {
                call = call.header(name.as_str(), value.to_str().unwrap());
                passed.push(name.to_string());
            }
        }
        respond(200, format!("{} {passed:?}", call.send().await.ok()))
    });
    let app = app.await;
    sidecar.eureka().register(&instance("CART", app.address)).await;
    eventually!(sidecar.plain("GET", "/").send().await.status == 200);

    let marked = || sidecar.plain("GET", "/").header("x-outrigger-lane", "gray");
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-00";
    assert_eq!(marked().header("traceparent", trace).send().await.ok(), r#"gray ["traceparent"]"#);
    assert_eq!(marked().send().await.ok(), r#"gray ["b3"]"#);
    assert_eq!(sidecar.plain("GET", "/").send().await.ok(), "base []");
}

#[tokio::test]
async fn a_cached_listing_works_after_a_restart_also_while_the_registry_is_away() {
    let (registry, app, state) =
        (Registry::start().await, App::named("ok").await, tempfile::tempdir().unwrap());
    registry.register(&instance("ORDERS", app.address)).await;
    let (port, away) = (lasting_port(), dead());
    let start = async |eureka, flags: &str| {
        let own = format!("--eureka-listen {port} --drain 0 --fetch-interval 50ms {flags}");
        Process::sidecar(&format!("{own} {}", eureka_flag(eureka))).await
    };
    let saving = format!("--state-dir {}", state.path().display());
    let mut first = start(registry.address, &saving).await;
    let cached = first.eureka().address_of("orders").await;
    first.terminate();
    first.exit_code().await;

    let second = start(registry.address, "").await;
    assert_eq!(get(cached, "/").await.ok(), "ok");
    drop(second);

    // An app that starts now is shown the last good state, and its registration is taken.
    let third = start(away.address, &saving).await;
    assert_eq!(get(cached, "/").await.ok(), "ok");
    assert_eq!(third.eureka().list("/apps").await.1, "UP_1_");
    assert_eq!(third.eureka().list("/apps/delta").await.1, "UP_1_");
    assert_eq!(third.eureka().address_of("orders").await, cached);
    third.eureka().register(&instance("CART", app.address)).await;
    drop(third);

    // With less or nothing to show, it leaves a running app the listing that it has.
    let partial = start(away.address, "--dns-service named=localhost:1").await;
    partial.eureka().until_status("named", "UP").await;
    assert_eq!(partial.eureka().call("GET", "/apps/delta").send().await.status, 503);
    drop(partial);
    let fourth = start(away.address, "").await;
    for path in ["/apps/delta", "/apps", "/vips/orders"] {
        assert_eq!(fourth.eureka().call("GET", path).send().await.status, 503, "{path}");
    }
    fourth.eureka().register(&instance("CART", app.address)).await;
    let _back = away.revive(registry.address);
    registry.until_status("cart", "UP").await;
    eventually!(get(cached, "/").await.status == 200);
    assert_eq!(fourth.eureka().call("GET", "/apps/delta").send().await.status, 200);
}

#[tokio::test]
async fn a_registry_that_answers_and_is_empty_gives_an_empty_listing() {
    let registry = Registry::start().await;
    let sidecar = Process::sidecar(&format!("{JOINED} {}", registry.flag())).await;
    eventually!(sidecar.eureka().call("GET", "/apps/delta").send().await.status == 200);
    assert_eq!(sidecar.eureka().list("/apps").await.1, "");
}

#[tokio::test]
async fn a_service_that_was_called_stays_listed_while_it_has_no_instance() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    let record = instance("ORDERS", app.address);
    registry.register(&record).await;
    let flags = format!("{JOINED} {}", registry.flag());
    let sidecar = Process::with_rules(&flags, "defaults: {retry: {wait_for_instance: off}}").await;
    let address = sidecar.eureka().address_of("orders").await;
    get(address, "/").await.ok();
    registry.change("DELETE", &record, "").await;
    eventually!(get(address, "/").await.error() == (503, "no_endpoints"));
    assert_eq!(sidecar.eureka().address_of("orders").await, address);
    registry.register(&record).await;
    eventually!(get(address, "/").await.status == 200);
}
