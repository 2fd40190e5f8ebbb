//! Which instance gets the next call. No I/O, and the time is passed in.
//!
//! A [`Balancer`] first chooses a tier (the caller's zone, the other zones, the backups), and
//! then lets the service's algorithm choose within it.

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

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use failures::Callee;
use fastrand::Rng;
pub use load::{Load, Work};
use parking_lot::Mutex;
pub use peak_ewma::latency_ratio;

use crate::rules::{Algorithm, Policy};

/// The share that a slow start begins with.
const FIRST_SHARE: f64 = 0.1;

/// An instance, as far as balancing knows it.
#[derive(Clone, Debug)]
pub struct Member {
    /// How the caller knows it.
    pub index: usize,
    /// Above zero.
    pub weight: f64,
    /// Stands for the instance in hashes, and is the same in every sidecar.
    pub identity: u64,
    pub local: bool,
    /// For a backup, its priority: the lowest is called first.
    pub backup: Option<u16>,
    /// When it joined a service that already had instances.
    pub joined: Option<Instant>,
    pub load: Arc<Mutex<Load>>,
}

/// One request for an instance. Both tests take a [`Member::index`].
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub now: Instant,
    /// What the `hash` algorithm keys on.
    pub key: Option<u64>,
    pub callee: Callee,
    pub work: Work,
    /// Whether the service is short of capacity, so that a call should not wait for its own zone.
    pub is_overloaded: bool,
    /// Whether this call may go to the member.
    pub eligible: &'a dyn Fn(usize) -> bool,
    /// Whether calls in general may.
    pub in_service: &'a dyn Fn(usize) -> bool,
}

/// What an algorithm chooses from.
struct Field<'a> {
    members: &'a [Member],
    allowed: &'a dyn Fn(&Member) -> bool,
    ask: Ask<'a>,
}

impl Field<'_> {
    fn allows(&self, position: usize) -> bool {
        (self.allowed)(&self.members[position])
    }
}

/// An algorithm. It is made for one list of members, and always shown that list.
trait Choose: Send {
    /// The position of an allowed member; `None` only when there is none.
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize>;
}

fn algorithm(kind: &Algorithm, members: &[Member], rng: &mut Rng) -> Box<dyn Choose> {
    match kind {
        Algorithm::PeakEwma => Box::new(peak_ewma::PeakEwma::new(members, rng)),
        Algorithm::RoundRobin => Box::new(rotation::Rotation::new(members, rng)),
        Algorithm::Random => Box::new(weights::Weights::of(members)),
        Algorithm::LeastRequest => Box::new(least_request::LeastRequest::new(members, rng)),
        Algorithm::ResponseTime => Box::new(response_time::ResponseTime::default()),
        Algorithm::Hash(_) => Box::new(hash::Rendezvous::new(members, rng)),
    }
}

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
