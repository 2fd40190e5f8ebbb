use std::time::SystemTime;

use http::{HeaderMap, Method, uri::PathAndQuery};
use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::{
    rules::{Route, Rules, tests::rules},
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

fn met<'a, T: 'a>(
    items: impl Iterator<Item = (usize, &'a T)>,
    meets: impl Fn(&T) -> bool,
) -> Vec<usize> {
    items.filter(|(_, item)| meets(item)).map(|(position, _)| position).collect()
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn no_route_or_alias_that_a_path_meets_is_passed_over(
        texts in prop::collection::vec(r"(/(a|a|a|b|ab|)){1,3}|(/a){7,10}/?", 12),
        patterns in prop::collection::vec(r"(/(a|a|b|a\*|\*\*|\?|\{x\}|)){1,3}", 12),
        paths in prop::collection::vec(r"(/(a|a|a|b|ab|)){1,4}|(/a){7,11}", 40),
    ) {
        let plain = texts.iter().flat_map(|text| [("exact", text), ("prefix", text), ("regex", text)]);
        let tests = plain.chain(patterns.iter().map(|pattern| ("pattern", pattern)));
        let routes: Vec<_> = tests.map(|(kind, text)| json!({"match": {"path": {kind: text}}})).collect();
        let aliases: Vec<_> = patterns.iter().chain(&texts).map(|path| json!({"path": path, "service": "a"})).collect();
        let rules = rules(&json!({"defaults": {"routes": routes}, "aliases": aliases}).to_string());
        for path in &paths {
            let (routes, aliases, target) = (&rules.defaults.routes, &rules.aliases, &path.parse().unwrap());
            let meets = |route: &Route| with_facts(&[], |facts| matches(&route.matching, &Facts { target, ..*facts }, None, SystemTime::now));
            prop_assert_eq!(met(routes.candidates(&[path]), meets), met(routes.iter().enumerate(), meets));
            prop_assert_eq!(
                met(aliases.candidates(&[path]), |alias| alias.path.matches(path)),
                met(aliases.iter().enumerate(), |alias| alias.path.matches(path))
            );
        }
    }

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
