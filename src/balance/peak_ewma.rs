//! `peak_ewma`: the better of two, by latency and calls in flight.
//!
//! One of the two is the member whose turn it is, and it keeps the call unless the other is
//! clearly better. So equal members share evenly and by weight, however light the traffic.

use fastrand::Rng;

use super::{Choose, Field, Member, rotation::Rotation, weights::Weights};

/// Added to every latency, in seconds: differences far below this are noise.
const NOISE: f64 = 0.002;
/// How many times cheaper the rival must be.
const CLEARLY: f64 = 1.5;

pub struct PeakEwma {
    rotation: Rotation,
    weights: Weights,
}

impl PeakEwma {
    pub fn new(members: &[Member], rng: &mut Rng) -> Self {
        Self { rotation: Rotation::new(members, rng), weights: Weights::of(members) }
    }
}

impl Choose for PeakEwma {
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize> {
        let turn = self.rotation.choose(field, rng)?;
        if field.members.len() == 1 {
            return Some(turn);
        }
        let Some(rival) = self.weights.draw(|other| other != turn && field.allows(other), rng)
        else {
            return Some(turn);
        };
        let [(own_latency, own_queue), (rival_latency, rival_queue)] =
            [turn, rival].map(|position| {
                let load = field.members[position].load.lock();
                let queue = 1.0 + f64::from(load.in_flight()) / self.weights.relative(position);
                (load.latency(field.now), queue)
            });
        // A member that has not been measured is taken to be as fast as the other.
        let own_cost = (own_latency.or(rival_latency).unwrap_or(0.0) + NOISE) * own_queue;
        let rival_cost = (rival_latency.or(own_latency).unwrap_or(0.0) + NOISE) * rival_queue;
        let keeps_turn = own_cost <= rival_cost * CLEARLY
            || field.members[turn].load.lock().claim_trial(field.now);
        Some(if keeps_turn { turn } else { rival })
    }
}
