//! Which instance gets the next call. No I/O, and the time is passed in.
//!
//! A [`Balancer`] first chooses a tier (the caller's zone, the other zones, the backups), and
//! then lets the service's algorithm choose within it.

mod choose;
mod failures;
mod hash;
mod least_request;
mod load;
mod peak_ewma;
mod response_time;
mod rotation;
mod tiers;
mod weights;

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub use choose::{Ask, Member};
use choose::{Choose, Field};
pub use failures::Callee;
use fastrand::Rng;
pub use load::{Load, Work};
pub use peak_ewma::latency_ratio;

use crate::rules::Policy;

/// The share that a slow start begins with.
const FIRST_SHARE: f64 = 0.1;

pub struct Balancer {
    tiers: tiers::Tiers,
    /// The length of a slow start, and when the last one is over.
    slow_start: Option<(Duration, Instant)>,
    rng: Rng,
}

impl Balancer {
    /// `absent_local_weight` is that of the instances in the caller's zone that are not up.
    pub fn new(policy: &Policy, members: Vec<Member>, absent_local_weight: f64, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let last_joined = members.iter().filter_map(|member| member.joined).max();
        Self {
            slow_start: policy.slow_start.zip(last_joined).map(|(span, at)| (span, at + span)),
            tiers: tiers::Tiers::new(policy, members, absent_local_weight, &mut rng),
            rng,
        }
    }

    /// A copy that takes each tier's members in turn.
    pub fn in_turn(&self) -> Self {
        Self { tiers: self.tiers.in_turn(), slow_start: None, rng: Rng::with_seed(0) }
    }

    /// The index of an eligible member; `None` only when there is none.
    pub fn pick(&mut self, ask: Ask<'_>) -> Option<usize> {
        if let Some((span, over)) = self.slow_start
            && ask.now < over
        {
            // A keyed call draws the same lot each time, so that it moves over once and stays.
            let lot = ask.key.map_or_else(|| self.rng.f64(), hash::unit);
            let allowed = |member: &Member| {
                let grown = |at| ask.now.saturating_duration_since(at).div_duration_f64(span);
                member.joined.is_none_or(|at| lot < grown(at).max(FIRST_SHARE))
                    && (ask.eligible)(member.index)
            };
            if let Some(index) =
                self.tiers.pick(ask, &allowed, tiers::Reach::FirstTier, &mut self.rng)
            {
                return Some(index);
            }
        }
        let allowed = |member: &Member| (ask.eligible)(member.index);
        self.tiers.pick(ask, &allowed, tiers::Reach::AllTiers, &mut self.rng)
    }
}
