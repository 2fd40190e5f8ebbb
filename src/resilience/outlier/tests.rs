use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::{compare::Tally, *};
use crate::{
    resilience::operation::Table,
    rules::{Outlier, tests::policy},
    testing::{ms, seeded},
};

fn rule(keys: &str) -> Outlier {
    policy(&format!("outlier: {{{keys}}}")).outlier.unwrap()
}

/// Of an operation that usually takes 10 ms, and seldom fails.
fn tally(successes: u32, failures: u32, millis: u64) -> Tally {
    tally_of((0.01, 10), successes, failures, millis)
}

fn tally_of((rate, usual): (f64, u64), successes: u32, failures: u32, millis: u64) -> Tally {
    let mut tally = Tally::default();
    (0..successes + failures).for_each(|call| tally.count(call >= successes, rate));
    (0..successes).for_each(|_| tally.time(ms(millis).as_secs_f64(), ms(usual).as_secs_f64()));
    tally
}

/// Plays attempts such as `a-`: its operation, any id, and whether the instance failed it (`-`) or served
/// it (`+`). A capital is a peer's. Returns at which of its own failures the instance is ejected.
fn ejected_at(record: &mut Record, keys: &str, script: &str, now: Instant) -> Option<usize> {
    let (mut table, rule, mut failures) = (Table::default(), rule(keys), 0);
    script.split_whitespace().find_map(|step| {
        let (is_own, failed) = (step == step.to_lowercase(), step.ends_with('-'));
        let call = &table.call("GET", &step[..1].to_lowercase(), Some(&step[1..step.len() - 1]));
        let operation = &call.operation;
        operation.state.lock().attempts.note(is_own.into(), call.url, failed);
        let attempts = operation.state.lock().attempts;
        let (latency, usual_latency, was_doomed) = (ms(1), 0.001, false);
        let verdict = Verdict {
            failed,
            latency,
            call,
            attempts,
            usual_latency,
            was_doomed,
            is_presumed: false,
        };
        failures += usize::from(is_own && failed);
        (is_own && record.note(&rule, verdict, now)).then_some(failures)
    })
}

fn ejected_by(keys: &str, pattern: &str) -> Option<usize> {
    ejected_at(&mut Record::default(), keys, &format!("{pattern} ").repeat(100), Instant::now())
}

#[test]
fn five_failures_in_a_row_of_what_peers_serve_eject_and_a_success_starts_the_count_over() {
    assert_eq!(ejected_by("", "a- A+"), Some(5));
    assert_eq!(ejected_by("", "a1- A2+ a3- A4+"), Some(5));
    assert_eq!(ejected_by("", "a- A+ b- B+"), Some(5));
    assert_eq!(ejected_by("", "a- A+ a- a- a- b+"), None);
}

#[test]
fn failing_what_no_peer_serves_ejects_only_by_rule() {
    for pattern in ["a-", "a- A-", "a- A- B+", "a13- A14+"] {
        assert_eq!(ejected_by("", pattern), None, "{pattern}");
        assert_eq!(ejected_by("consecutive_failures: 5", pattern), Some(5), "{pattern}");
    }
}

#[test]
fn the_more_its_peers_fail_too_the_longer_the_streak_must_be() {
    assert_eq!(ejected_by("", "a- A+ A+ A-"), Some(16));
    assert_eq!(ejected_by("", "a- A+ A-"), Some(25));
}

#[test]
fn failures_during_an_ejection_do_not_count_against_the_return() {
    let (mut record, now) = (Record::default(), Instant::now());
    let back = now + record.eject(&rule(""), Reason::ConsecutiveFailures, now);
    assert_eq!(ejected_at(&mut record, "", &"a- A+ ".repeat(10), now), None);
    assert_eq!(record.ejection(back), None);
    assert_eq!(ejected_at(&mut record, "", &"a- A+ ".repeat(10), back), Some(5));
}

#[test]
fn an_instance_that_gets_a_bad_operations_calls_is_an_outlier_only_by_rule() {
    let [plain, failing, slow] =
        [tally(100, 0, 10), tally_of((0.5, 10), 50, 50, 10), tally_of((0.0, 900), 100, 0, 900)];
    let tallies = [plain, plain, plain, failing, slow];
    assert_eq!(compare(&rule(""), &tallies), []);
    let literal = rule("success_rate_gap: 20, latency_factor: 5");
    assert_eq!(compare(&literal, &tallies), [(3, Reason::SuccessRate), (4, Reason::Latency)]);
}

#[test]
fn neither_bad_luck_nor_one_long_call_makes_an_outlier() {
    let flaky = |successes| tally_of((0.5, 10), successes, 20 - successes, 10);
    assert_eq!(compare(&rule(""), &[flaky(12), flaky(11), flaky(6)]), []);
    let mut held_up = tally(30, 0, 10);
    held_up.time(8.0, 0.01);
    assert_eq!(compare(&rule(""), &[tally(30, 0, 10), held_up]), []);
}

#[test]
fn ejections_grow_to_the_maximum_and_shrink_with_time_in_service() {
    let (mut record, rule, mut now) =
        (Record::default(), rule("max_ejection: 100s"), Instant::now());
    let lengths = [0, 0, 0, 0, 0, 90, 3600].map(|seconds_in_service| {
        now += Duration::from_secs(seconds_in_service);
        let length = record.eject(&rule, Reason::Latency, now);
        now += length;
        length.as_secs()
    });
    assert_eq!(lengths, [30, 60, 90, 100, 100, 60, 30]);
}

#[test]
fn an_instance_far_below_the_others_is_an_outlier() {
    let tallies = [tally(99, 1, 10), tally(70, 30, 10), tally(100, 0, 90), tally(100, 0, 12)];
    assert_eq!(compare(&rule(""), &tallies), [(1, Reason::SuccessRate), (2, Reason::Latency)]);
    assert_eq!(compare(&rule("success_rate_gap: 0, latency_factor: 0"), &tallies), []);
    assert_eq!(compare(&rule(""), &tallies[..2]), [(1, Reason::SuccessRate)]);
}

#[test]
fn shared_trouble_few_calls_and_tiny_latencies_make_no_outlier() {
    for tallies in [
        [tally(50, 50, 900), tally(45, 55, 1000)],
        [tally(100, 0, 10), tally(5, 14, 500)],
        [tally(100, 0, 1), tally(100, 0, 20)],
    ] {
        assert_eq!(compare(&rule(""), &tallies), []);
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn the_cap_holds_and_never_takes_the_last_instance(instances in 1..60usize, percent in 0..=100usize) {
        let cap = cap(&rule(&format!("max_ejected_percent: {percent}")), instances);
        prop_assert!(cap < instances);
        prop_assert!(cap <= 1 || cap * 100 <= instances * percent);
        prop_assert_eq!(cap == 0, percent == 0 || instances == 1);
    }

    #[test]
    fn the_best_instance_is_never_an_outlier(
        calls in prop::collection::vec((20..200u32, 1..1000u64), 1..12),
    ) {
        let tallies: Vec<_> = calls.iter().map(|(ok, millis)| tally(*ok, 200 - ok, *millis)).collect();
        for (position, reason) in compare(&rule(""), &tallies) {
            let (ok, millis) = calls[position];
            let better = |other: &(u32, u64)| match reason {
                Reason::Latency => other.1 < millis,
                _ => other.0 > ok,
            };
            prop_assert!(calls.iter().any(better));
        }
    }
}
