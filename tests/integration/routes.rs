//! Routes, splits, selectors, pinning, aliases and blocked services.

use crate::support::*;

/// `svc` has the instances v1 and v2, and `other` has one; `keys` go to `svc`.
async fn versions(flags: &str, keys: &str, top: &str) -> (Vec<App>, Process) {
    let apps = all(["v1", "v2", "other"].map(App::named)).await;
    let endpoints = json!([0, 1].map(
        |i| json!({"address": apps[i].address, "metadata": {"version": format!("v{}", i + 1)}})
    ));
    let rules = format!(
        "services:\n  svc: {{endpoints: {endpoints}, {keys}}}\n  other: {{endpoints: ['{}']}}\n{top}",
        apps[2].address
    );
    (apps, Process::with_rules(flags, &rules).await)
}

#[tokio::test]
async fn the_first_route_that_matches_picks_a_subset_or_another_service() {
    let routes = "routes: [
        {match: {headers: {version: v2}}, subset: {version: v2}},
        {match: {path: {prefix: /old}, methods: GET, client_cidrs: 127.0.0.0/8}, service: Other},
        {match: {path: /none}, subset: {version: v3}},
        {match: {path: /typo}, service: nobody},
        {subset: {version: v3}, skip_if_empty: true},
        {subset: {version: v1}}]";
    let (_apps, sidecar) = versions("", routes, "").await;
    assert_eq!(sidecar.request("GET", "/svc/old").header("version", "v2").send().await.ok(), "v2");
    assert_eq!(sidecar.get("/svc/old/1").await.ok(), "other");
    assert_eq!(count(&sidecar.bodies(6, "/svc/older").await, "v1"), 6);
    for (path, cause) in [("/svc/none", "with version=v3"), ("/svc/typo", "no known service")] {
        let got = sidecar.get(path).await;
        assert!(got.error() == (503, "no_endpoints") && got.body.contains(cause), "{got:?}");
    }
}

#[tokio::test]
async fn a_route_can_be_for_one_calling_service() {
    let (registry, own) = (Registry::start().await, App::named("").await);
    for (name, expected) in [("checkout", "other"), ("cart", "v1")] {
        let flags = format!("{} {}", registry.flag(), as_service(name, &own));
        let (_apps, sidecar) = versions(
            &flags,
            "routes: [{match: {callers: checkout}, service: other}, {subset: {version: v1}}]",
            "",
        )
        .await;
        assert_eq!(sidecar.get("/svc/").await.ok(), expected);
    }
}

#[tokio::test]
async fn a_split_follows_its_weights_and_passes_over_a_share_without_instances() {
    let split = "routes: [{split: [
        {weight: 70, subset: {version: v1}}, {weight: 20, subset: {version: v3}}, {weight: 10, service: other},
        {weight: 0, subset: {version: v2}}]}]";
    let (_apps, sidecar) = versions("", split, "").await;
    let bodies = sidecar.bodies(300, "/svc/").await;
    assert!((160..=260).contains(&count(&bodies, "v1")) && count(&bodies, "v2") == 0, "{bodies:?}");
}

#[tokio::test]
async fn a_split_can_stick_to_a_key_or_a_cookie() {
    let shares = "split: [{subset: {version: v1}}, {subset: {version: v2}}]";
    let (_apps, sidecar) =
        versions("", &format!("routes: [{{{shares}, split_by: {{query: user}}}}]"), "").await;
    let mut reached = Vec::new();
    for user in 0..20 {
        let bodies = sidecar.bodies(3, &format!("/svc/?user={user}")).await;
        assert_eq!(count(&bodies, &bodies[0]), 3);
        reached.extend(bodies);
    }
    assert!(count(&reached, "v1") > 0 && count(&reached, "v2") > 0);

    let (_apps, sidecar) = versions(
        "",
        &format!("routes: [{{{shares}, split_by: {{cookie: c, set_cookie: true}}}}]"),
        "",
    )
    .await;
    for _ in 0..10 {
        let first = sidecar.get("/svc/").await;
        let cookie = first.header("set-cookie").split(';').next().unwrap();
        assert_eq!(
            sidecar.request("GET", "/svc/").header("cookie", cookie).send().await.body,
            first.body
        );
    }
}

#[tokio::test]
async fn a_route_overrides_policies_and_has_its_own_limits_only_where_it_sets_them() {
    let hung = App::new(async |request| match request.uri().path() {
        "/slow" => std::future::pending().await,
        _ => respond(200, ""),
    })
    .await;
    let keys = "rate_limit: {per_second: 0.001, burst: 3}, routes: [
        {match: {path: /slow}, timeout: 50ms}, {match: {path: /login}, rate_limit: {per_second: 0.001, burst: 1}}]";
    let sidecar = Process::before(&[hung.address], keys).await;
    for (path, status) in
        [("/login", 200), ("/login", 429), ("/slow", 504), ("/a", 200), ("/b", 200), ("/slow", 429)]
    {
        assert_eq!(sidecar.get(&format!("/svc{path}")).await.status, status, "{path}");
    }
}

#[tokio::test]
async fn a_failing_canary_opens_only_its_own_circuit() {
    let keys = "circuit_breaker: {minimum_calls: 2, open_for: 1h},
        routes: [{match: {path: /canary}, subset: {version: v2}}, {subset: {version: v1}}]";
    let (mut apps, sidecar) = versions("", keys, "").await;
    apps.remove(1);
    eventually!(sidecar.get("/svc/canary").await.error().1 == "circuit_open");
    assert_eq!(
        (sidecar.get("/svc/").await.ok().as_str(), sidecar.svc_metric("circuit_open").await),
        ("v1", 1.0)
    );
}

#[tokio::test]
async fn a_header_selects_instances_by_their_metadata() {
    let (_apps, sidecar) =
        versions("", "select_by: [VERSION, {header: x-need, metadata: version, strict: true}]", "")
            .await;
    let call = |name, value| sidecar.request("GET", "/svc/").header(name, value).send();
    for _ in 0..4 {
        assert_eq!(
            (call("version", "v2").await.ok(), call("x-need", "v1").await.ok()),
            ("v2".into(), "v1".into())
        );
    }
    call("version", "v9").await.ok();
    assert_eq!(call("x-need", "v9").await.error(), (503, "no_endpoints"));
}

#[tokio::test]
async fn by_opt_in_a_call_is_pinned_to_a_registered_instance_and_to_nothing_else() {
    let (shared, laptop, stranger) =
        (App::named("shared").await, App::echo().await, App::named("stranger").await);
    let rules = |keys| {
        json!({"services": {"svc": {"endpoints": [shared.address, {"address": laptop.address, "weight": 0}], "allow_pinning": keys}}}).to_string()
    };
    let sidecar = Process::with_rules("", &rules(false)).await;
    let pinned =
        |to: String| sidecar.request("GET", "/svc/").header("x-outrigger-endpoint", &to).send();
    assert_eq!(pinned(laptop.address.to_string()).await.ok(), "shared");

    sidecar.change_rules(&rules(true)).await;
    assert_eq!(
        pinned(laptop.address.to_string()).await.json()["headers"],
        json!({"host": laptop.address})
    );
    assert_eq!(pinned(stranger.address.to_string()).await.error(), (503, "no_endpoints"));
    assert_eq!(pinned("nonsense".into()).await.error(), (400, "bad_request"));
    assert_eq!(
        (count(&sidecar.bodies(4, "/svc/").await, "shared"), stranger.connections()),
        (4, 0)
    );
}

#[tokio::test]
async fn an_alias_names_a_service_by_its_path() {
    let app = App::echo().await;
    let aliases = "aliases: [{path: /api/users/**, service: SVC}, {path: /keep/**, service: svc, strip_prefix: false}]";
    let sidecar = Process::with_rules("", &(svc(&[app.address], "") + aliases)).await;
    for (path, target) in
        [("/api/users/7?a", "/7?a"), ("/api/users", "/"), ("/keep/1", "/keep/1"), ("/svc/1", "/1")]
    {
        assert_eq!(sidecar.get(path).await.json()["target"], target);
    }
    assert_eq!(sidecar.get("/api/usersx").await.error(), (404, "unknown_service"));
}

#[tokio::test]
async fn a_blocked_service_cannot_be_reached_in_any_way() {
    let keys = "routes: [{match: {path: /via}, service: other}, {subset: {no: one}}], fallback: {service: other}, mirror: {service: other}";
    let (apps, sidecar) = versions(
        "--tcp-listen 0=other",
        keys,
        "blocked_services: [OTH*]\naliases: [{path: /a/**, service: other}]",
    )
    .await;
    for (method, target) in [
        ("GET", "/other/"),
        ("GET", "http://other/"),
        ("CONNECT", "other:80"),
        ("GET", "/a/"),
        ("GET", "/svc/via"),
    ] {
        assert_eq!(
            sidecar.request(method, target).send().await.error(),
            (403, "denied"),
            "{target}"
        );
    }
    assert_eq!(sidecar.get("/svc/").await.error(), (503, "no_endpoints"));
    assert_eq!(read_to_close(&mut raw(sidecar.address("tcp-listen"), "").await).await, "");
    assert_eq!(apps[2].connections(), 0);
}

#[tokio::test]
async fn a_callers_value_is_masked_as_its_header_is() {
    let (app, log) = (App::named("ok").await, tempfile::NamedTempFile::new().unwrap());
    let selectors = ["x-api-key", "x-tenant"]
        .map(|header| json!({"header": header, "metadata": &header[2..5], "strict": true}));
    let rules = json!({"services": {"svc": {"endpoints": [app.address], "select_by": selectors}}});
    let flags = format!("--access-log {} --log-level debug", log.path().display());
    let sidecar = Process::with_rules(&flags, &rules.to_string()).await;
    for (header, value, shown) in [
        ("x-api-key", "s3cret", "with api=***,"),
        ("x-tenant", "a;token=s3cret", "with ten=a;token=***,"),
        ("x-tenant", "acme", "with ten=acme,"),
    ] {
        let got = sidecar.request("GET", "/svc/").header(header, value).send().await;
        assert_shows(&got.body, &[shown]);
        eventually!(std::fs::read_to_string(&log).unwrap().contains(shown));
    }
    assert!(
        !std::fs::read_to_string(&log).unwrap().contains("s3cret") && !sidecar.logged("s3cret")
    );
}
