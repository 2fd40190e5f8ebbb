use proptest::prelude::*;

use super::*;
use crate::{
    rules::tests::policy,
    testing::{ms, seeded},
};

struct Bench {
    breaker: Breaker,
    rule: rules::Breaker,
    now: Instant,
}

impl Bench {
    fn new(keys: &str) -> Self {
        let rule = policy(&format!("circuit_breaker: {{scope: service, {keys}}}")).breaker;
        Self { breaker: Breaker::default(), rule, now: Instant::now() }
    }

    fn half_open() -> Self {
        let mut bench = Self::new("");
        bench.calls(20, true, 1);
        bench.now += ms(5000);
        bench
    }

    fn admit(&mut self) -> Result<Ticket, Duration> {
        self.breaker.admit(&self.rule, self.now)
    }

    fn record(&mut self, ticket: Ticket, failed: Option<bool>, millis: u64) {
        self.breaker.record(&self.rule, ticket, failed, ms(millis), self.now);
    }

    fn calls(&mut self, count: u32, failed: bool, millis: u64) -> Circuit {
        for _ in 0..count {
            let ticket = self.admit().unwrap();
            self.record(ticket, Some(failed), millis);
        }
        self.breaker.circuit(&self.rule, self.now)
    }
}

#[test]
fn breaker_opens_at_the_failure_rate_but_not_before_the_minimum_of_calls() {
    let mut bench = Bench::new("");
    assert_eq!(bench.calls(10, true, 1), Circuit::Closed);
    assert_eq!(bench.calls(9, false, 1), Circuit::Closed);
    assert_eq!(bench.calls(1, false, 1), Circuit::Open);
    bench.now += ms(2000);
    assert_eq!(bench.admit().unwrap_err(), ms(3000));
}

#[test]
fn breaker_forgets_failures_older_than_its_window() {
    let mut bench = Bench::new("");
    bench.calls(19, true, 1);
    bench.now += ms(10_000);
    assert_eq!(bench.calls(19, true, 1), Circuit::Closed);
}

#[test]
fn a_count_window_judges_the_latest_calls_however_old() {
    let mut bench = Bench::new("window_calls: 10");
    bench.calls(100, false, 1);
    assert_eq!(bench.calls(4, true, 1), Circuit::Closed);
    bench.now += ms(3_600_000);
    assert_eq!(bench.calls(1, true, 1), Circuit::Open);
}

#[test]
fn slow_calls_open_the_breaker_only_by_rule() {
    assert_eq!(Bench::new("").calls(50, false, 30_000), Circuit::Closed);
    let mut bench = Bench::new("slow_call_rate: 80, slow_call_duration: 100ms");
    bench.calls(4, false, 99);
    assert_eq!(bench.calls(16, false, 100), Circuit::Open);
}

#[test]
fn breaker_closes_when_every_trial_call_succeeds() {
    let mut bench = Bench::half_open();
    assert_eq!(bench.calls(2, false, 1), Circuit::HalfOpen);
    assert_eq!(bench.calls(1, false, 1), Circuit::Closed);
    assert_eq!(bench.calls(19, true, 1), Circuit::Closed);
}

#[test]
fn breaker_reopens_when_a_trial_call_fails() {
    let mut bench = Bench::half_open();
    bench.calls(2, false, 1);
    assert_eq!(bench.calls(1, true, 1), Circuit::Open);
}

#[test]
fn a_cancelled_or_endless_trial_gives_up_its_place() {
    let mut bench = Bench::half_open();
    let tickets = [(); 3].map(|()| bench.admit().unwrap());
    assert!(bench.admit().is_err());
    bench.record(tickets[0], None, 1);
    assert!(bench.admit().is_ok() && bench.admit().is_err());
    bench.now += ms(5000);
    assert_eq!(bench.calls(3, false, 1), Circuit::Closed);
}

#[test]
fn an_answer_from_before_the_breaker_opened_is_no_trial() {
    let mut bench = Bench::new("half_open_calls: 1");
    let early = bench.admit().unwrap();
    bench.calls(20, true, 1);
    bench.now += ms(5000);
    bench.admit().unwrap();
    bench.record(early, Some(false), 1);
    assert_eq!(bench.calls(0, false, 1), Circuit::HalfOpen);
}

#[test]
fn a_forced_breaker_ignores_outcomes() {
    assert!(Bench::new("force: open").admit().is_err());
    let mut bench = Bench::new("force: closed");
    assert_eq!(bench.calls(100, true, 1), Circuit::Closed);
    bench.rule.force = None;
    assert_eq!(bench.calls(19, true, 1), Circuit::Closed);
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn whatever_came_before_an_open_breaker_admits_nothing_and_success_closes_it(
        steps in prop::collection::vec((0..3u8, any::<Option<bool>>(), 0..1500u64), 0..300),
        window_calls in 0..8u32,
    ) {
        let mut bench = Bench::new(&format!("minimum_calls: 4, window_calls: {window_calls}"));
        let mut running = VecDeque::new();
        for (step, failed, millis) in steps {
            let before = bench.calls(0, false, 0);
            match step {
                0 => {
                    let admitted = bench.admit().map(|ticket| running.push_back(ticket)).is_ok();
                    prop_assert!(before == Circuit::HalfOpen || admitted == (before == Circuit::Closed));
                }
                1 => running.pop_front().into_iter().for_each(|t| bench.record(t, failed, 1)),
                _ => bench.now += ms(millis),
            }
        }
        for _ in 0..20 {
            bench.now += ms(5000);
            bench.calls(1, false, 1);
        }
        prop_assert_eq!(bench.calls(0, false, 0), Circuit::Closed);
    }
}
