use proptest::prelude::*;

use super::*;
use crate::{
    rules::tests::policy,
    testing::{ms, seeded},
};

fn rule(keys: &str) -> Outlier {
    policy(&format!("outlier: {{{keys}}}")).outlier.unwrap()
}

fn tally(successes: u32, failures: u32, millis: u64) -> Tally {
    Tally { successes, failures, success_latency: ms(millis) * successes }
}

#[test]
fn five_failures_in_a_row_eject_and_a_success_starts_the_count_over() {
    let (mut record, rule, now) = (Record::default(), rule(""), Instant::now());
    let calls = [true, true, true, true, false, true, true, true, true, true];
    assert_eq!(calls.iter().position(|failed| record.note(&rule, *failed, ms(1), now)), Some(9));
}

#[test]
fn failures_during_an_ejection_do_not_count_against_the_return() {
    let (mut record, rule, now) = (Record::default(), rule(""), Instant::now());
    let back = now + record.eject(&rule, Reason::ConsecutiveFailures, now);
    assert!(!(0..10).any(|_| record.note(&rule, true, ms(1), now)));
    assert_eq!(record.ejection(back), None);
    assert!(!record.note(&rule, true, ms(1), back));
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
