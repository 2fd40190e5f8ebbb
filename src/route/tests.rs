use http::{HeaderMap, Method, uri::PathAndQuery};
use proptest::prelude::*;

use super::*;
use crate::{
    rules::{Rules, tests::rules},
    testing::seeded,
};

fn routed(route: &str) -> Rules {
    rules(&format!("defaults: {{routes: [{route}]}}"))
}

fn with_facts<T>(headers: &[(&'static str, &str)], read: impl FnOnce(&Facts<'_>) -> T) -> T {
    let headers: HeaderMap =
        headers.iter().map(|(k, v)| (k.parse().unwrap(), v.parse().unwrap())).collect();
    read(&Facts {
        method: &Method::PUT,
        target: &PathAndQuery::from_static("/api/users/7?tag=a&tag=b+c&empty"),
        headers: &headers,
        authority: Some(&"Shop.Example:8080".parse().unwrap()),
        client: "::ffff:10.1.2.3".parse().unwrap(),
    })
}

#[test]
fn every_condition_can_hold_and_can_fail() {
    // A Monday.
    let now = humantime::parse_rfc3339("2026-12-21T23:30:00Z").unwrap();
    let headers = [("version", "v1"), ("version", "v2"), ("cookie", "a=1; group=beta")];
    let holds = |condition: &str| {
        let rules = routed(&format!("{{match: {{{condition}}}}}"));
        let (wanted, caller) = (&rules.defaults.routes[0].matching, "checkout".parse().ok());
        with_facts(&headers, |facts| matches(wanted, facts, caller.as_ref(), || now))
    };
    for (holding, failing) in [
        ("path: /api/users/7", "path: /api/users"),
        ("path: {prefix: /api/}", "path: {prefix: /api/use}"),
        ("path: {pattern: /api/*/?}", "path: {pattern: /api/*}"),
        (r"path: {regex: '/api/\w+/\d+'}", "path: {regex: /api}"),
        ("methods: [get, put]", "methods: POST"),
        ("host: SHOP.example", "host: {pattern: '*.other'}"),
        ("headers: {Version: v2}", "headers: {version: V2}"),
        ("headers: {x: {present: false}}", "headers: {version: v1, x: {present: true}}"),
        ("query: {tag: b c, empty: ''}", "query: {tag: c}"),
        ("cookies: {group: {prefix: be}}", "cookies: {roup: beta}"),
        ("client_cidrs: ['::1', 10.0.0.0/8]", "client_cidrs: 10.1.2.4"),
        ("callers: [CHECKOUT]", "callers: [cart]"),
        ("time: {after: '2026-12-21T23:30:00Z'}", "time: {before: '2026-12-22T00:30:00+01:00'}"),
        ("time: {daily: '22:00-6:00', days: Monday}", "time: {daily: '9:00-23:30'}"),
        (
            "time: {daily: '07:00-24:00', days: tue, zone: '+08:00'}",
            "time: {days: mon, zone: '+08:00'}",
        ),
    ] {
        assert!(holds(holding), "{holding}");
        assert!(!holds(failing), "{failing}");
    }
}

#[test]
fn the_lane_is_in_the_header_or_else_in_baggage() {
    let lane = |headers| with_facts(headers, |facts| facts.lane().map(|lane| lane.to_string()));
    assert_eq!(lane(&[("x-outrigger-lane", "Gray"), ("baggage", "lane=blue")]).unwrap(), "gray");
    assert_eq!(
        lane(&[("baggage", "a=1"), ("baggage", "b=2, lane = bl%75e;ttl=1")]).unwrap(),
        "blue"
    );
    assert_eq!(lane(&[("x-outrigger-lane", ""), ("baggage", "plane=a,b=lane")]), None);
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn a_split_follows_its_weights_and_a_growing_canary_keeps_its_callers(from in 1..50u32, more in 0..50u32) {
        let on_canary = |percent: u32| {
            let rules = routed(&format!("{{split: [{{weight: {}}}, {{weight: {percent}, lane: new}}]}}", 100 - percent));
            let shares = &rules.defaults.routes[0].destinations;
            let lots = (0..1000).map(|lot| lot * (u64::MAX / 1000) + 1000);
            lots.map(|lot| split(shares, lot).next().unwrap().lane.is_some()).collect::<Vec<_>>()
        };
        let (before, after) = (on_canary(from), on_canary(from + more));
        prop_assert_eq!(before.iter().filter(|on| **on).count() as u32, from * 10);
        prop_assert!(before.iter().zip(&after).all(|(before, after)| after >= before));
    }
}
