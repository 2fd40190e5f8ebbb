use std::sync::Arc;

use fastrand::Rng;
use proptest::prelude::*;

use super::*;
use crate::{
    rules::tests::policy,
    testing::{ms, seeded},
};

const ALGORITHMS: [&str; 6] = [
    "balancer: peak_ewma",
    "balancer: round_robin",
    "balancer: random",
    "balancer: least_request",
    "balancer: response_time",
    "hash: {header: k}",
];

/// A balancer with a clock and instances of its own.
struct Fleet {
    balancer: Balancer,
    members: Vec<Member>,
    latency: Vec<Duration>,
    failing: Vec<bool>,
    out: Vec<bool>,
    operation: u64,
    now: Instant,
    keys: Rng,
}

fn members(weights: &[u32]) -> Vec<Member> {
    let member = |(index, weight): (usize, &u32)| Member {
        index,
        weight: f64::from(*weight),
        identity: xxhash_rust::xxh3::xxh3_64(&index.to_le_bytes()),
        local: false,
        backup: None,
        joined: None,
        load: Arc::default(),
    };
    weights.iter().enumerate().map(member).collect()
}

impl Fleet {
    fn new(keys: &str, members: Vec<Member>) -> Self {
        Self {
            balancer: Balancer::new(&policy(keys), members.clone(), 0.0, 7),
            latency: vec![ms(5); members.len()],
            failing: vec![false; members.len()],
            out: vec![false; members.len()],
            members,
            operation: 1,
            now: Instant::now(),
            keys: Rng::with_seed(3),
        }
    }

    /// The first `local` of `count` equal members are in the caller's zone.
    fn zoned(keys: &str, local: usize, count: usize) -> Self {
        let mut members = members(&vec![1; count]);
        members[..local].iter_mut().for_each(|member| member.local = true);
        Self::new(keys, members)
    }

    fn pick(&mut self, key: u64) -> Option<usize> {
        let usable = |index: usize| !self.out[index];
        let (now, key, work) = (self.now, Some(key), Work::Quick);
        let ask = Ask {
            now,
            key,
            callee: Callee { operation: self.operation, url: 0 },
            work,
            is_overloaded: false,
            eligible: &usable,
            in_service: &usable,
        };
        self.balancer.pick(ask)
    }

    /// Starts a call and leaves it unanswered.
    fn start(&mut self) -> usize {
        let key = self.keys.u64(..);
        let index = self.pick(key).unwrap();
        self.members[index].load.lock().start(Work::Quick, self.now);
        index
    }

    fn call(&mut self) -> usize {
        let index = self.start();
        self.now += self.latency[index];
        let mut load = self.members[index].load.lock();
        load.answer(Work::Quick, self.now);
        let callee = Callee { operation: self.operation, url: 0 };
        if self.failing[index] {
            load.fail(
                Some(callee),
                self.latency[index],
                self.latency.iter().max().unwrap().as_secs_f64(),
                self.now,
            );
        } else {
            load.succeed(self.latency[index], 1.0);
            load.failures.succeed(callee, self.now, self.now);
        }
        load.finish(Work::Quick);
        index
    }

    fn tally(&mut self, calls: usize, call: fn(&mut Self) -> usize) -> Vec<usize> {
        let mut counts = vec![0; self.members.len()];
        (0..calls).for_each(|_| counts[call(self)] += 1);
        counts
    }

    /// How many of so many calls, made one at a time, each member gets.
    fn calls(&mut self, calls: usize) -> Vec<usize> {
        self.tally(calls, Self::call)
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn every_algorithm_shares_by_weight(weights in prop::collection::vec(1..10u32, 1..20)) {
        let total: u32 = weights.iter().sum();
        for algorithm in ALGORITHMS {
            let counts = Fleet::new(algorithm, members(&weights)).calls(2000);
            for (count, weight) in counts.iter().zip(&weights) {
                let expected = 2000.0 * f64::from(*weight) / f64::from(total);
                let off = (*count as f64 - expected).abs();
                prop_assert!(off <= 4.5 * expected.sqrt(), "{algorithm}: {counts:?}");
            }
        }
    }

    #[test]
    fn every_algorithm_finds_an_eligible_member_if_there_is_one(
        fleet in prop::collection::vec((1..1000u32, 0..3u8, prop::bool::weighted(0.7)), 1..24),
    ) {
        for algorithm in ALGORITHMS {
            let mut all = members(&fleet.iter().map(|member| member.0).collect::<Vec<_>>());
            for (member, (_, tier, _)) in all.iter_mut().zip(&fleet) {
                (member.local, member.backup) = (*tier == 0, (*tier == 2).then_some(0));
            }
            let mut under_test = Fleet::new(algorithm, all);
            under_test.out = fleet.iter().map(|member| member.2).collect();
            for key in 0..50 {
                match under_test.pick(key) {
                    Some(index) => prop_assert!(!under_test.out[index]),
                    None => prop_assert!(under_test.out.iter().all(|out| *out)),
                }
            }
        }
    }

    #[test]
    fn round_robin_is_never_far_from_each_share(weights in prop::collection::vec(1..20u32, 2..5)) {
        let mut fleet = Fleet::new("balancer: round_robin", members(&weights));
        let total = f64::from(weights.iter().sum::<u32>());
        let mut counts = vec![0.0; weights.len()];
        for calls in 1..300 {
            counts[fleet.call()] += 1.0;
            for (count, weight) in counts.iter().zip(&weights) {
                prop_assert!((count - f64::from(calls * weight) / total).abs() <= 2.0);
            }
        }
    }

    #[test]
    fn only_the_keys_of_a_member_that_leaves_move(
        weights in prop::collection::vec(1..4u32, 2..12),
        leaver in any::<prop::sample::Index>(),
    ) {
        let leaver = leaver.index(weights.len());
        let mut before = Fleet::new("hash: {header: k}", members(&weights));
        let mut after = Fleet::new("hash: {header: k}", members(&weights));
        let rest = members(&weights).into_iter().filter(|member| member.index != leaver);
        after.balancer = Balancer::new(&policy("hash: {header: k}"), rest.rev().collect(), 0.0, 8);
        for key in 0..500 {
            let (was, is) = (before.pick(key), after.pick(key));
            prop_assert_eq!(was == is, was != Some(leaver));
        }
    }
}

#[test]
fn round_robin_spreads_a_heavy_members_turns() {
    let mut fleet = Fleet::new("balancer: round_robin", members(&[2, 1, 1]));
    let order: Vec<_> = (0..40).map(|_| fleet.call()).collect();
    assert!(order.windows(3).all(|three| three != [0, 0, 0]), "{order:?}");
}

#[test]
fn round_robin_gives_a_returning_member_no_more_than_its_share() {
    let mut fleet = Fleet::new("balancer: round_robin", members(&[3, 1]));
    fleet.out[0] = true;
    assert_eq!(fleet.calls(100), [0, 100]);
    fleet.out[0] = false;
    assert_eq!(fleet.calls(8), [6, 2]);
}

#[test]
fn peak_ewma_shares_evenly_despite_jitter_and_lone_spikes() {
    let (mut fleet, mut jitter) = (Fleet::new("", members(&[1, 1, 1])), Rng::with_seed(5));
    let mut counts = [0; 3];
    for call in 0..900 {
        let latency = if call % 50 == 0 { 40_000 } else { jitter.u64(200..2000) };
        fleet.latency.fill(Duration::from_micros(latency));
        counts[fleet.call()] += 1;
    }
    assert!(counts.iter().all(|count| (280..=320).contains(count)), "{counts:?}");
}

#[test]
fn peak_ewma_leaves_a_slow_member_and_returns_when_it_recovers() {
    let mut fleet = Fleet::new("", members(&[1, 1, 1]));
    fleet.calls(30);
    fleet.latency[0] = ms(200);
    assert!((2..=8).contains(&fleet.calls(1000)[0]));
    fleet.latency[0] = ms(5);
    fleet.calls(250);
    assert_eq!(fleet.calls(300), [100, 100, 100]);
}

#[test]
fn peak_ewma_is_not_attracted_by_a_member_that_fails_at_once() {
    let mut fleet = Fleet::new("", members(&[1, 1, 1]));
    (fleet.latency, fleet.failing[0]) = (vec![ms(0), ms(400), ms(400)], true);
    assert!(fleet.calls(300)[0] <= 12);
}

#[test]
fn peak_ewma_avoids_a_silent_member_before_any_call_to_it_ends() {
    let mut fleet = Fleet::new("", members(&[1, 1]));
    fleet.calls(10);
    let silent = fleet.start();
    fleet.now += ms(50);
    assert_eq!(fleet.calls(100)[silent], 0);
}

#[test]
fn least_request_levels_calls_in_flight_by_weight() {
    let mut fleet = Fleet::new("balancer: least_request", members(&[3, 1, 2]));
    (0..10).for_each(|_| fleet.members[1].load.lock().start(Work::Quick, fleet.now));
    assert_eq!(fleet.tally(50, Fleet::start), [30, 0, 20]);
}

#[test]
fn response_time_weighs_as_ribbon_does() {
    let mut fleet = Fleet::new("balancer: response_time", members(&[1, 1, 1]));
    fleet.latency = vec![ms(10), ms(30), ms(60)];
    // The sum is 100, so the chances are 90, 70 and 40 in 200.
    for (count, expected) in fleet.calls(10_000).into_iter().zip([4500, 3500, 2000]) {
        assert!(count.abs_diff(expected) < 200, "{count} for {expected}");
    }
}

#[test]
fn calls_stay_in_the_zone_and_spill_as_it_loses_instances() {
    let mut fleet = Fleet::zoned("balancer: round_robin", 10, 30);
    for (out, expected) in [(0, 1000), (3, 1000), (5, 714), (8, 286), (10, 0)] {
        fleet.out[..out].fill(true);
        fleet.now += ms(100);
        let local: usize = fleet.calls(1000)[..10].iter().sum();
        assert!(local.abs_diff(expected) <= 50, "{local} local calls with {out} out");
    }
}

#[test]
fn instances_that_are_down_count_against_their_zone() {
    let mut fleet = Fleet::zoned("", 1, 5);
    fleet.balancer = Balancer::new(&policy(""), fleet.members.clone(), 3.0, 1);
    assert!(fleet.calls(1000)[0].abs_diff(357) < 50);
}

#[test]
fn only_the_overflow_of_a_busy_zone_spills() {
    let mut fleet = Fleet::zoned("balancer: round_robin, zones: {max_waiting: 4}", 2, 4);
    assert_eq!(fleet.tally(8, Fleet::start), [4, 4, 0, 0]);
    assert_eq!(fleet.tally(4, Fleet::start), [0, 0, 2, 2]);
}

#[test]
fn a_failing_zone_is_left_and_tried_again() {
    let mut fleet = Fleet::zoned("", 2, 4);
    fleet.failing[..2].fill(true);
    assert!(fleet.calls(500)[..2].iter().sum::<usize>() <= 6);
    fleet.failing.fill(false);
    fleet.now += ms(5000);
    assert_eq!(fleet.calls(500)[2..], [0, 0]);
}

#[test]
fn zones_can_be_turned_off() {
    assert_eq!(Fleet::zoned("zones: off", 1, 3).calls(30), [10, 10, 10]);
}

#[test]
fn a_backup_serves_only_while_no_other_can() {
    let mut all = members(&[1, 1, 1]);
    all[2].backup = Some(0);
    let mut fleet = Fleet::new("", all);
    fleet.out[0] = true;
    assert_eq!(fleet.calls(20), [0, 20, 0]);
    fleet.failing[1] = true;
    assert_eq!(fleet.calls(20), [0, 2, 18]);
    fleet.out[0] = false;
    assert_eq!(fleet.calls(20)[2], 0);
}

#[test]
fn backups_take_over_in_the_order_of_their_priority() {
    let mut all = members(&[1, 1, 1]);
    (all[1].backup, all[2].backup) = (Some(20), Some(10));
    let mut fleet = Fleet::new("", all);
    fleet.out[0] = true;
    assert_eq!(fleet.calls(20), [0, 0, 20]);
    fleet.out[2] = true;
    assert_eq!(fleet.calls(20), [0, 20, 0]);
}

#[test]
fn a_member_that_joins_grows_into_its_share() {
    for algorithm in ALGORITHMS {
        let (mut all, joined) = (members(&[1, 1]), Instant::now());
        all[1].joined = Some(joined);
        let mut fleet = Fleet::new(&format!("{algorithm}, slow_start: 100s"), all);
        fleet.latency.fill(Duration::from_micros(1));
        for (seconds, expected) in [(0, 20..120), (50, 200..390), (100, 440..560)] {
            fleet.now = joined + Duration::from_secs(seconds);
            let count = fleet.calls(1000)[1];
            assert!(expected.contains(&count), "{algorithm}: {count} calls at {seconds} s");
        }
    }
}

#[test]
fn a_zone_that_turns_slow_is_left() {
    let mut fleet = Fleet::zoned("", 1, 3);
    fleet.calls(50);
    fleet.latency[0] = ms(200);
    assert!(fleet.calls(600)[0] <= 8);
    fleet.latency[0] = ms(5);
    fleet.calls(250);
    assert_eq!(fleet.calls(50), [50, 0, 0]);
}

#[test]
fn a_member_that_fails_one_operation_keeps_its_share_of_the_others() {
    for mut fleet in [Fleet::new("", members(&[1, 1, 1])), Fleet::zoned("", 1, 3)] {
        let share = fleet.calls(90)[0];
        (fleet.operation, fleet.failing[0]) = (2, true);
        assert!(fleet.calls(90)[0] <= 3);
        (fleet.operation, fleet.failing[0]) = (1, false);
        assert_eq!(fleet.calls(90)[0], share);
    }
}

#[test]
fn peak_ewma_finds_the_one_idle_member_and_does_not_count_tunnels() {
    let mut fleet = Fleet::new("", members(&[1; 12]));
    (0..500).for_each(|_| fleet.members[7].load.lock().start(Work::Tunnel, fleet.now));
    assert_eq!(fleet.tally(12, Fleet::start), [1; 12]);
}
