//! `peak_ewma`: the member with the fewest calls in flight, unless it is slow or failing.
//!
//! The member whose turn it is keeps the call unless another is clearly better. So equal members
//! share evenly and by weight, however light the traffic.

use fastrand::Rng;

use super::{Ask, Choose, Field, Member, rotation::Rotation, weights::Weights};

/// Added to every latency, in seconds: differences far below this are noise.
const NOISE: f64 = 0.002;
/// How many times cheaper a rival must be.
const CLEARLY: f64 = 1.25;
/// A member that is up to this many times slower counts as no slower.
const AS_FAST: f64 = 1.2;
/// How many times more a call costs on a member that has been failing its operation.
const FAILING: f64 = 100.0;
/// The search ends at an idle member after the first number of rivals, and always after the second.
const RIVALS: (usize, usize) = (2, 15);

pub struct PeakEwma {
    rotation: Rotation,
    weights: Weights,
}

struct Candidate {
    position: usize,
    is_idle: bool,
    /// What a call would cost there if all members were as fast.
    queue: f64,
    best_case: f64,
    bad_case: Option<f64>,
}

impl PeakEwma {
    pub fn new(members: &[Member], rng: &mut Rng) -> Self {
        Self { rotation: Rotation::new(members, rng), weights: Weights::of(members) }
    }

    fn candidate(&self, field: &Field<'_>, position: usize) -> Candidate {
        let mut load = field.members[position].load.lock();
        let (rivals, is_failing) =
            (load.rivals(field.ask.work), load.failures.repeated(field.ask.callee).is_some());
        let queue = 1.0 + f64::from(rivals) / self.weights.relative(position);
        Candidate {
            position,
            is_idle: rivals == 0 && !is_failing,
            queue: if is_failing { queue * FAILING } else { queue },
            best_case: load.best_case(field.ask.now),
            bad_case: load.bad_case(),
        }
    }
}

impl Candidate {
    /// It counts as slower only by as much as its quick answers trail the other's slow ones. Where
    /// work is uneven, a few long calls then drive nothing away from an instance that is free again.
    fn cost(&self, other: &Self) -> f64 {
        let Some(others) = other.bad_case.map(|bad| bad.max(other.best_case)) else {
            return self.queue;
        };
        self.queue * (latency_ratio(self.best_case, others) / AS_FAST).max(1.0)
    }
}

impl Choose for PeakEwma {
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize> {
        let (turn, count) = (self.rotation.choose(field, rng)?, field.members.len());
        let is_rival = |position| position != turn && field.allows(position);
        let Some(first) = (count > 1).then(|| self.weights.draw(is_rival, rng)).flatten() else {
            return Some(turn);
        };
        let (mut best, mut margin) = (self.candidate(field, turn), CLEARLY);
        let positions = (first..count).chain(0..first).take(RIVALS.1 + 1);
        for (compared, position) in positions.filter(|position| is_rival(*position)).enumerate() {
            let rival = self.candidate(field, position);
            if rival.cost(&best) * margin < best.cost(&rival) {
                (best, margin) = (rival, 1.0);
            }
            if best.is_idle && compared + 1 >= RIVALS.0 {
                break;
            }
        }
        let Ask { callee, work, now, .. } = field.ask;
        let keeps_turn =
            best.position == turn || field.members[turn].load.lock().claim_trial(callee, work, now);
        Some(if keeps_turn { turn } else { best.position })
    }
}

/// How many times as long one latency is as another, both in seconds.
pub fn latency_ratio(one: f64, other: f64) -> f64 {
    (one + NOISE) / (other + NOISE)
}
