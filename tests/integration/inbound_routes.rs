//! Lanes and routes, for callers that know nothing of them.

use crate::support::*;

const V1: &str = "--metadata version=v1";
const V2: &str = "--metadata version=v2";
const GRAY: &str = "--metadata lane=gray";

async fn answer(sidecar: &Process, headers: &[(&str, &str)]) -> Got {
    let call = sidecar.plain("POST", "/");
    headers.iter().fold(call, |call, (name, value)| call.header(name, value)).send().await
}

#[tokio::test]
async fn a_call_is_served_in_its_lane_wherever_it_arrives() {
    let fleet = Fleet::start("strict_lanes: [red], retry: {wait_for_instance: 200ms}").await;
    let (base, gray) = (App::named("base").await, App::named("gray").await);
    let [in_base, in_gray] = fleet.join([(&base, ""), (&gray, GRAY)]).await;
    for sidecar in [&in_base, &in_gray] {
        for (marks, expected) in [
            (&[][..], "base"),
            (&[("x-outrigger-lane", "Gray")], "gray"),
            (&[("baggage", "a=b,lane=gray")], "gray"),
            (&[("x-outrigger-lane", "blue")], "base"),
        ] {
            assert_eq!(answer(sidecar, marks).await.ok(), expected, "{marks:?}");
        }
        assert_eq!(
            answer(sidecar, &[("x-outrigger-lane", "red")]).await.error(),
            (503, "no_endpoints")
        );
        assert_eq!(sidecar.handovers("lane").await, 2.0);
    }
    for hop in ["routed", "routed-last", "routed-any", "handover", "handover-last", "other"] {
        assert_ne!(answer(&in_gray, &[("x-outrigger-hop", hop)]).await.body, "gray", "{hop}");
    }

    in_gray.admin_post("/drain", "").await;
    for sidecar in [&in_base, &in_gray] {
        assert_eq!(answer(sidecar, &[("x-outrigger-lane", "gray")]).await.ok(), "base");
    }
    in_gray.admin_post("/service-registry", "UP").await;
    kill(base).await;
    assert_eq!(answer(&in_gray, &[]).await.error(), (502, "connect_failed"));
}

#[tokio::test]
async fn a_split_holds_wherever_calls_arrive_and_outlives_its_canary() {
    let split = "split: [{weight: 80, subset: {version: v1}}, {weight: 20, subset: {version: v2}}]";
    let fleet = Fleet::start(&format!("routes: [{{{split}, split_by: {{header: user}}}}]")).await;
    let (v1, v2) = (App::named("v1").await, App::named("v2").await);
    let [old, new] = fleet.join([(&v1, V1), (&v2, V2)]).await;
    let by_user = async |sidecar| {
        let mut versions = Vec::new();
        for user in 0..100 {
            versions.push(answer(sidecar, &[("user", &user.to_string())]).await.ok());
        }
        versions
    };
    let versions = by_user(&old).await;
    assert!((10..=30).contains(&count(&versions, "v2")), "{versions:?}");
    assert_eq!(by_user(&new).await, versions);
    assert_eq!(old.handovers("route").await + new.handovers("route").await, 100.0);

    kill(v2).await;
    assert_eq!(count(&by_user(&old).await, "v1"), 100);
    assert_eq!(count(&by_user(&new).await, "v1"), 100);
}

#[tokio::test]
async fn a_subset_is_kept_to_and_a_weight_of_zero_gets_no_call() {
    let routes = "routes: [{match: {headers: {beta: yes}}, subset: {version: v2}}]";
    let fleet =
        Fleet::start(&format!("{routes}, select_by: [version], retry: {{wait_for_instance: off}}"))
            .await;
    let (v1, v2, laptop) =
        (App::named("v1").await, App::named("v2").await, App::named("laptop").await);
    let [old, new, weightless] =
        fleet.join([(&v1, V1), (&v2, V2), (&laptop, "--metadata weight=0")]).await;
    assert_eq!(answer(&old, &[("beta", "yes")]).await.ok(), "v2");
    assert_eq!(answer(&new, &[("version", "v1")]).await.ok(), "v1");
    assert_eq!([answer(&old, &[]).await.ok(), answer(&new, &[]).await.ok()], ["v1", "v2"]);
    assert_ne!(answer(&weightless, &[]).await.ok(), "laptop");
    kill(v2).await;
    assert_eq!(answer(&old, &[("beta", "yes")]).await.error(), (502, "connect_failed"));
}

#[tokio::test]
async fn a_call_that_a_sidecar_has_routed_is_not_routed_again() {
    let routes =
        "routes: [{match: {callers: [tester]}, subset: {version: v2}}, {subset: {version: v1}}]";
    let (fleet, v1, v2) =
        (Fleet::start(routes).await, App::named("v1").await, App::named("v2").await);
    let [_old, new] = fleet.join([(&v1, V1), (&v2, V2)]).await;
    let tester = fleet.stale_caller(2, "--name tester --register false").await;
    assert_eq!([tester.get("/orders/").await.ok(), answer(&new, &[]).await.ok()], ["v2", "v1"]);
    new.admin_post("/drain", "").await;
    assert_eq!(tester.get("/orders/").await.ok(), "v2");
}

#[tokio::test]
async fn no_rule_or_name_takes_a_plain_call_to_another_service() {
    let (secret, a, b) = (App::named("secret").await, App::echo().await, App::echo().await);
    let fleet = Fleet::with_rules(&format!(
        "services:
  secret: {{endpoints: ['{}']}}
  orders:
    fallback: {{service: secret}}
    mirror: {{service: secret}}
    request_headers: {{set: {{authorization: key}}}}
    allow_pinning: true
    retry: {{wait_for_instance: off}}
    routes:
      - {{match: {{path: /all}}, service: secret}}
      - {{match: {{path: /half}}, split: [{{weight: 99, service: secret}}, {{weight: 1}}]}}",
        secret.address
    ))
    .await;
    let [first, _second] = fleet.join([(&a, ""), (&b, "")]).await;
    let calls = || {
        let by_path =
            ["/all", "/half", "/secret/", "http://secret/"].map(|path| first.plain("GET", path));
        let get = || first.plain("GET", "/");
        let pinned = get().header("x-outrigger-endpoint", &secret.address.to_string());
        by_path.into_iter().chain([get().header("host", "secret"), pinned])
    };
    for app in [a, b] {
        for call in calls() {
            assert!(call.send().await.json()["headers"]["authorization"].is_null());
        }
        assert_eq!(app.requests(), 6);
        kill(app).await;
    }
    for call in calls() {
        assert_eq!(call.send().await.status, 502);
    }
    assert_eq!(first.plain("CONNECT", "secret:80").send().await.error(), (400, "bad_request"));
    assert_eq!(secret.connections(), 0);
}
