//! Lanes.

use crate::support::*;

/// An app with its sidecar. It answers with its name and then with what `next` answers, to which
/// it passes the lane's mark on if it `forwards`.
async fn hop(
    flags: &str,
    service: &str,
    lane: &str,
    next: Option<&'static str>,
    forwards: bool,
) -> (App, Process) {
    let (name, proxy) = (format!("{service}{lane}"), Shared::<Option<SocketAddr>>::default());
    let own_proxy = proxy.clone();
    let app = App::new(move |request| {
        let (name, proxy) = (name.clone(), own_proxy.get());
        async move {
            let Some(next) = next else { return respond(200, name) };
            let mut call = Call::new(proxy.unwrap(), "GET", next);
            for (name, value) in
                request.headers().iter().filter(|(name, _)| forwards && *name == "x-outrigger-lane")
            {
                call = call.header(name.as_str(), value.to_str().unwrap());
            }
            respond(200, format!("{name} {}", call.send().await.body))
        }
    })
    .await;
    let lane =
        lane.strip_prefix('-').map(|lane| format!("--metadata lane={lane}")).unwrap_or_default();
    let sidecar = Process::sidecar(&format!("{flags} {} {lane}", as_service(service, &app))).await;
    proxy.set(Some(sidecar.proxy()));
    (app, sidecar)
}

#[tokio::test]
async fn a_mark_holds_over_three_hops_with_the_middle_service_absent_from_the_lane() {
    let registry = Registry::start().await;
    let flags = format!("{} {}", registry.flag(), registry.process.control_flag());
    let fleet = [
        hop(&flags, "a", "", Some("/b/"), true).await,
        // This one's own sidecar has to mark its calls.
        hop(&flags, "a", "-gray", Some("/b/"), false).await,
        hop(&flags, "b", "", Some("/c/"), true).await,
        hop(&flags, "c", "", None, true).await,
        hop(&flags, "c", "-gray", None, true).await,
    ];
    let caller = Process::sidecar(&flags).await;
    let call = |name, value| caller.request("GET", "/a/").header(name, value).send();
    eventually!(
        call("x-outrigger-lane", "gray").await.body == "a-gray b c-gray"
            && caller.get("/a/").await.body == "a b c"
    );

    let escapes = async || fleet[1].1.metric(r#"lane_fallbacks_total{service="b"}"#).await;
    let before = escapes().await;
    for _ in 0..10 {
        assert_eq!(call("x-outrigger-lane", "GRAY").await.ok(), "a-gray b c-gray");
        assert_eq!(call("baggage", "user=1,lane=gray").await.ok(), "a-gray b c-gray");
        assert_eq!(call("x-outrigger-lane", "blue").await.ok(), "a b c");
        assert_eq!(caller.get("/a/").await.ok(), "a b c");
    }
    assert_eq!(escapes().await - before, 20.0);
}

async fn with_lane(plain: SocketAddr, gray: SocketAddr, keys: &str) -> Process {
    let endpoints = json!([{"address": plain, "metadata": {"v": "1"}}, {"address": gray, "metadata": {"lane": "gray"}}]);
    Process::with_rules("", &format!("services: {{svc: {{endpoints: {endpoints}, {keys}}}}}")).await
}

#[tokio::test]
async fn an_unmarked_call_never_reaches_a_lane_even_when_nothing_else_answers() {
    let (gone, gray) = (dead(), App::named("gray").await);
    let sidecar =
        with_lane(gone.address, gray.address, "allow_pinning: true, select_by: [lane]").await;
    for (name, value) in
        [("a", "b"), ("lane", "gray"), ("x-outrigger-endpoint", &*gray.address.to_string())]
    {
        assert!(sidecar.request("GET", "/svc/").header(name, value).send().await.status >= 502);
    }
    assert_eq!(gray.connections(), 0);
}

#[tokio::test]
async fn a_strict_lane_refuses_where_another_falls_back_with_its_mark() {
    let (plain, gray) = (App::echo().await, App::named("gray").await);
    let sidecar =
        with_lane(plain.address, gray.address, "strict_lanes: [gray, Red], allow_pinning: true")
            .await;
    let call =
        |lane| sidecar.request("GET", "/svc/").header("baggage", &format!("lane={lane}")).send();
    assert_eq!(call("gray").await.ok(), "gray");
    assert_eq!(call("red").await.error(), (503, "no_endpoints"));
    let pinned =
        sidecar.request("GET", "/svc/").header("x-outrigger-endpoint", &plain.address.to_string());
    assert_eq!(
        pinned.header("x-outrigger-lane", "red").send().await.error(),
        (503, "no_endpoints")
    );
    assert_eq!(call("blue").await.json()["headers"]["x-outrigger-lane"], "blue");
    assert_eq!(sidecar.svc_metric("lane_fallbacks_total").await, 1.0);
}

#[tokio::test]
async fn a_route_marks_a_call_and_the_lane_comes_before_a_subset() {
    let (plain, gray) = (App::named("plain").await, App::echo().await);
    let sidecar = with_lane(
        plain.address,
        gray.address,
        "routes: [{match: {query: {beta: '1'}}, lane: gray}, {subset: {v: '1'}}]",
    )
    .await;
    assert_eq!(sidecar.get("/svc/?beta=1").await.json()["headers"]["x-outrigger-lane"], "gray");
    assert_eq!(sidecar.get("/svc/").await.ok(), "plain");
    assert_eq!(
        sidecar.request("GET", "/svc/").header("x-outrigger-lane", "gray").send().await.json()["method"],
        "GET"
    );
}
