use std::{sync::Arc, time::Instant};

use fastrand::Rng;
use proptest::prelude::*;

use super::{failing_urls::FailingUrls, id::looks_like_id, state::Certainty, *};
use crate::{
    resilience::Circuit,
    rules::tests::policy,
    testing::{ms, seeded},
};

fn word(rng: &mut Rng) -> String {
    (0..rng.usize(5..12)).map(|_| rng.lowercase()).collect()
}

fn get(table: &mut Table, path: &str) -> OperationCall {
    table.call("GET", path, None)
}

#[test]
fn an_id_is_told_by_its_look_and_a_name_is_never_taken_for_one() {
    let ids = "42 -7 1.5 2026-12-24 0b5e1f0c-3c1d-4e6b-9a57-1f3e2d4c5b6a 5f2b8c1e9d3a 01ARZ3NDEKTSV4RRFFQ69G5FAV \
               x7Kq9z ann@example.com ann%40example.com dGVzdA== ORD-20261224";
    let names = "orders v1 v2beta oauth2 i18n 2fa op17 report2024 shop.v1.Cart v1beta1 shop.v1p1alpha2.Cart GetTop100Items \
                 socket.io %E6%8A%A5%E8%A1%A8 报表 - %";
    assert_eq!(ids.split(' ').find(|id| !looks_like_id(id)), None);
    assert_eq!(names.split(' ').find(|name| looks_like_id(name)), None);
}

#[test]
fn an_operation_is_a_method_and_a_path_without_its_ids() {
    let mut table = Table::default();
    for (method, path, name) in [
        ("GET", "/orders/42/items", "GET /orders/{}/items"),
        ("POST", "//orders/7/items/", "POST /orders/{}/items"),
        ("GET", "/cart;jsessionid=secret", "GET /cart"),
        ("POST", "/shop.v1.Cart/Add", "POST /shop.v1.Cart/Add"),
        (
            "POST",
            "/shop.CartService/ListAbandonedCarts",
            "POST /shop.CartService/ListAbandonedCarts",
        ),
        ("POST", "/hooks/kQzXwPbTnRvLmYc7HdFsGjAe", "POST /hooks/***"),
        ("POST", "/hooks/kQzXwPbTnRvLmYcxHdFsGjAe/ping", "POST /hooks/***/ping"),
        ("GET", "", "GET /"),
    ] {
        assert_eq!(&*table.call(method, path, Some("a=1")).operation.name, name);
    }
    let [one, other] = ["/orders/1/items", "/orders/2/items"].map(|path| get(&mut table, path));
    assert!(Arc::ptr_eq(&one.operation, &other.operation) && one.url != other.url);
}

#[test]
fn ids_that_look_like_names_are_found_out() {
    let (mut table, mut rng) = (Table::default(), Rng::with_seed(1));
    let calls: Vec<_> =
        (0..100).map(|_| get(&mut table, &format!("/users/{}/posts", word(&mut rng)))).collect();
    for call in &calls[18..] {
        assert_eq!(
            (&*call.operation.name, call.certainty),
            ("GET /users/{}/posts", Certainty::Sure)
        );
    }
}

#[test]
fn many_routes_side_by_side_stay_apart() {
    let (mut table, mut rng) = (Table::default(), Rng::with_seed(1));
    for _ in 0..300 {
        let path = format!("/api/{}", word(&mut rng));
        for _ in 0..8 {
            assert_eq!(*get(&mut table, &path).operation.name, format!("GET {path}"));
        }
    }
}

#[test]
fn a_scanner_neither_displaces_an_operation_nor_keeps_a_new_one_out() {
    let (mut table, mut rng) = (Table::default(), Rng::with_seed(1));
    let quiet = [(); 3].map(|()| get(&mut table, "/api/orders/1"));
    for round in 0..50_000 {
        let mut path = ["", "/api"][round % 2].to_owned();
        for _ in 0..rng.usize(1..20) {
            path +=
                &format!("/{}", if rng.bool() { word(&mut rng) } else { rng.u32(..).to_string() });
        }
        let method = if round % 7 == 0 { word(&mut rng) } else { "GET".into() };
        table.call(&method, &path, None);
        if round % 50 == 0 {
            get(&mut table, "/api/busy");
        }
    }
    assert!(table.operations().count() < 1024);
    assert!(Arc::ptr_eq(&get(&mut table, "/api/orders/2").operation, &quiet[0].operation));
    for path in ["/report", "/api/report"] {
        let calls = [(); 3].map(|()| get(&mut table, path));
        assert!(calls[0].certainty < Certainty::Sure, "{path} could be refused for the scanner's");
        assert_eq!(*calls[2].operation.name, format!("GET {path}"));
    }
}

#[test]
fn a_popular_id_starts_with_what_is_known_of_the_others_but_a_new_page_does_not() {
    for (prefix, is_known) in [("/users", true), ("", false)] {
        let (mut table, mut rng) = (Table::default(), Rng::with_seed(1));
        for _ in 0..100 {
            let call = get(&mut table, &format!("{prefix}/{}", word(&mut rng)));
            call.operation.state.lock().latency.record(ms(5), Instant::now());
        }
        for _ in 0..5 {
            assert_eq!(
                get(&mut table, &format!("{prefix}/ann")).latency_stats().is_some(),
                is_known
            );
        }
    }
}

#[test]
fn calls_to_an_unshared_clone_leave_the_table_as_it_was() {
    let mut table = Table::default();
    let (called, mut copy) = (get(&mut table, "/a/1"), table.clone());
    copy.unshare();
    let copied = get(&mut copy, "/a/2").operation;
    assert!(copied.name == called.operation.name && !Arc::ptr_eq(&copied, &called.operation));
    get(&mut copy, "/b");
    assert_eq!(table.operations().count(), 1);
}

#[test]
fn a_url_fails_after_three_failures_and_all_do_after_five_different_ones() {
    let mut failing = FailingUrls::default();
    for _ in 0..3 {
        assert!(!failing.contains(13));
        failing.note(13, true);
        failing.note(14, false);
    }
    assert!(failing.contains(13) && !failing.contains(14));
    failing.note(13, false);
    for url in 1..=5 {
        assert!(!failing.contains(13));
        failing.note(url, true);
    }
    assert!(failing.contains(13));
    failing.note(99, false);
    assert!(!failing.contains(13));
}

/// Makes a call under the default breaker, and returns whether it was admitted.
fn admitted(call: &OperationCall, fails: bool, now: Instant) -> bool {
    let (rule, mut state) = (policy("").breaker, call.operation.state.lock());
    let Ok(ticket) = state.admit(call, &rule, now) else { return false };
    let failed = state.note_call(call, fails, Spread::OnlyChoice, now..now);
    state.record(&rule, ticket, failed, ms(1), now);
    true
}

#[test]
fn the_default_breaker_opens_after_20_failures_in_a_row_and_tries_every_100_ms() {
    let (mut table, start) = (Table::default(), Instant::now());
    let mut calls = |millis: std::ops::Range<u64>, fails| {
        let call =
            |at: &u64| admitted(&get(&mut table, &format!("/a/{at}")), fails, start + ms(*at));
        millis.step_by(10).filter(call).count()
    };
    assert_eq!(calls(0..200, true), 20);
    assert_eq!(calls(200..1200, true), 10);
    assert_eq!(calls(1200..2200, false), 91);
}

#[test]
fn one_failing_id_is_refused_and_its_neighbours_are_not() {
    let (mut table, now, rule) = (Table::default(), Instant::now(), policy("").breaker);
    let (bad, good) = (get(&mut table, "/a/13"), get(&mut table, "/a/14"));
    assert_eq!((0..50).filter(|_| admitted(&bad, true, now)).count(), 20);
    assert!(admitted(&good, false, now) && !admitted(&bad, true, now));

    let circuit = |call, after| bad.operation.state.lock().circuit(call, &rule, now + ms(after));
    assert_eq!((circuit(Some(&bad), 0), circuit(Some(&good), 0)), (Circuit::Open, Circuit::Closed));
    assert_eq!((circuit(None, 59_000), circuit(None, 60_000)), (Circuit::Open, Circuit::Closed));
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn the_table_stays_bounded_whatever_recurs(paths in prop::collection::vec("(/[a-c%;{}1]{0,3}){0,16}", 1..1500)) {
        let mut table = Table::default();
        for path in paths.iter().flat_map(|path| [path; 3]) {
            prop_assert!(get(&mut table, path).operation.name.starts_with("GET /"));
        }
        prop_assert!(table.operations().count() < 1024);
    }
}
