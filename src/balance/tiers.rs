//! The caller's zone, the other zones, and the backups.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{
    Ask, Choose, Field, Member, hash, least_request, peak_ewma, response_time, rotation::Rotation,
    weights,
};
use crate::rules::{Algorithm, Policy, Zones};

/// A service with more members than this has its health summed every [`REVIEW`], not every call.
const SMALL: usize = 16;
const REVIEW: Duration = Duration::from_millis(100);
/// It is summed for this many operations. The others make do with the last of those sums.
const MAX_REVIEWS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    FirstTier,
    AllTiers,
}

pub struct Tiers {
    /// Every member but the backups, when zones do not matter.
    local: Tier,
    remote: Tier,
    /// By priority.
    backups: Vec<Tier>,
    zones: Option<Zones>,
    /// With the members that are not up, so that a zone which has lost half its instances knows it.
    full_local_weight: f64,
    /// As last summed for the operations that are being called.
    health: Vec<Health>,
}

struct Tier {
    members: Vec<Member>,
    algorithm: Box<dyn Choose>,
}

#[derive(Clone, Copy)]
struct Health {
    operation: u64,
    local_share: f64,
    /// The first tier of backups with a healthy member, if there is no other.
    standing_in: Option<usize>,
    until: Instant,
}

impl Tiers {
    pub fn new(policy: &Policy, members: Vec<Member>, absent_weight: f64, rng: &mut Rng) -> Self {
        // A key must lead to one instance from every zone.
        let zones = policy.zones.filter(|_| !matches!(policy.balancer, Algorithm::Hash(_)));
        let (mut backups, primary): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|m| m.backup.is_some());
        backups.sort_by_key(|member| member.backup);
        let zoned = zones.is_some() && primary.iter().any(|member| member.local);
        let (local, remote): (Vec<_>, Vec<_>) =
            primary.into_iter().partition(|m| m.local || !zoned);
        let mut tier = |members: Vec<Member>| Tier {
            algorithm: algorithm(&policy.balancer, &members, rng),
            members,
        };
        Self {
            full_local_weight: absent_weight + local.iter().map(|m| m.weight).sum::<f64>(),
            local: tier(local),
            remote: tier(remote),
            backups: backups
                .chunk_by(|a, b| a.backup == b.backup)
                .map(|same| tier(same.into()))
                .collect(),
            zones,
            health: Vec::new(),
        }
    }

    pub fn in_turn(&self) -> Self {
        let copy = |tier: &Tier| Tier {
            members: tier.members.clone(),
            algorithm: Box::new(Rotation::even()),
        };
        let (local, remote, backups) =
            (copy(&self.local), copy(&self.remote), self.backups.iter().map(copy).collect());
        Self { local, remote, backups, health: Vec::new(), ..*self }
    }

    pub fn pick(
        &mut self,
        ask: Ask<'_>,
        allowed: &dyn Fn(&Member) -> bool,
        reach: Reach,
        rng: &mut Rng,
    ) -> Option<usize> {
        if self.remote.members.is_empty() && self.backups.is_empty() {
            return self.local.pick(ask, allowed, rng).map(|member| member.index);
        }
        let health = self.health(ask);
        let Self { local, remote, backups, .. } = self;
        let (spent, ready) = backups.split_at_mut(health.standing_in.unwrap_or(0));
        let (before, after) =
            if health.standing_in.is_some() { (ready, spent) } else { (spent, ready) };
        let zones = if health.standing_in.is_some() {
            [local, remote]
        } else if rng.f64() >= health.local_share {
            [remote, local]
        } else if let Some(member) = local.pick(ask, allowed, rng) {
            let waiting = member.load.lock().waiting();
            let most = |zones: Zones| if ask.is_overloaded { 1 } else { zones.max_waiting };
            if self.zones.is_none_or(|zones| waiting < most(zones)) {
                return Some(member.index);
            }
            // Only the overflow leaves the zone, and only for an instance with less to do.
            let less_busy = |other: &Member| {
                allowed(other) && other.is_healthy(ask) && other.load.lock().waiting() < waiting
            };
            return Some(remote.pick(ask, &less_busy, rng).unwrap_or(member).index);
        } else {
            [local, remote]
        };
        let order = before.iter_mut().chain(zones).chain(after);
        let tiers = order.take(if reach == Reach::FirstTier { 1 } else { usize::MAX });
        tiers.filter_map(|tier| tier.pick(ask, allowed, rng)).map(|member| member.index).next()
    }

    fn health(&mut self, ask: Ask<'_>) -> Health {
        let large = self.local.members.len() + self.remote.members.len() > SMALL;
        self.health.retain(|health| large && ask.now < health.until);
        let known = self.health.iter().find(|health| health.operation == ask.callee.operation);
        if let Some(health) = known.or(self.health.get(MAX_REVIEWS - 1)) {
            return *health;
        }
        let remote = self.remote.weight(|member| member.is_healthy(ask));
        // Calls that stay in a zone can compare its instances only with their own past.
        let is_slow = |member: &Member| remote > 0.0 && member.load.lock().is_degraded(ask.now);
        let local = self.local.weight(|member| member.is_healthy(ask) && !is_slow(member));
        let enough = self.zones.map_or(0.0, |zones| f64::from(zones.min_healthy_percent) / 100.0);
        // Spilling stops where the zone's instances get no more than anyone else's.
        let fair_share = local / (local + remote);
        *self.health.push_mut(Health {
            operation: ask.callee.operation,
            local_share: match (local > 0.0, remote > 0.0) {
                (_, false) => 1.0,
                (false, true) => 0.0,
                (true, true) => (local / (self.full_local_weight * enough)).max(fair_share),
            },
            standing_in: self
                .backups
                .iter()
                .position(|tier| local + remote == 0.0 && tier.weight(|m| m.is_healthy(ask)) > 0.0),
            until: ask.now + REVIEW,
        })
    }
}

impl Tier {
    fn pick(
        &mut self,
        ask: Ask<'_>,
        allowed: &dyn Fn(&Member) -> bool,
        rng: &mut Rng,
    ) -> Option<&Member> {
        if self.members.is_empty() {
            return None;
        }
        let field = Field { members: &self.members, allowed, ask };
        self.algorithm.choose(&field, rng).map(|position| &self.members[position])
    }

    fn weight(&self, counts: impl Fn(&Member) -> bool) -> f64 {
        self.members.iter().filter(|member| counts(member)).map(|member| member.weight).sum()
    }
}

impl Member {
    fn is_healthy(&self, ask: Ask<'_>) -> bool {
        (ask.in_service)(self.index) && !self.load.lock().failures.is_failing(ask.callee, ask.now)
    }
}

fn algorithm(kind: &Algorithm, members: &[Member], rng: &mut Rng) -> Box<dyn Choose> {
    match kind {
        Algorithm::PeakEwma => Box::new(peak_ewma::PeakEwma::new(members, rng)),
        Algorithm::RoundRobin => Box::new(Rotation::new(members, rng)),
        Algorithm::Random => Box::new(weights::Weights::of(members)),
        Algorithm::LeastRequest => Box::new(least_request::LeastRequest::new(members, rng)),
        Algorithm::ResponseTime => Box::new(response_time::ResponseTime::default()),
        Algorithm::Hash(_) => Box::new(hash::Rendezvous::new(members, rng)),
    }
}
