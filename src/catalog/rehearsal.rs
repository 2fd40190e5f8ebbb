//! A copy of a target, on which a call can be admitted and picked for with no effect on real ones.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use super::{Permit, Target, Tried, scope::Scope};
use crate::resilience::{Circuit, Unreached, adaptive::Limit};

/// Picking ends after this many in a row that bring no new instance. That is enough for a zone
/// which gets only a few percent of the calls.
const REPEATS: usize = 256;

impl Target {
    /// Its balancer takes the instances in turn, so that every one that could be picked is.
    pub fn rehearsal(&self) -> Arc<Self> {
        let copy = |scope: &Scope| {
            Arc::new(Scope { guards: scope.guards.lock().clone().into(), ..Scope::default() })
        };
        let health = copy(&self.health);
        health.guards.lock().operations.unshare();
        Arc::new(Self {
            name: self.name.clone(),
            policy: Arc::clone(&self.policy),
            endpoints: self.endpoints.clone(),
            metrics: Arc::default(),
            dead_end: self.dead_end.clone(),
            selection: self.selection.borrow().keep(),
            source: self.source.clone(),
            restarted: None,
            balancer: self.balancer.lock().in_turn().into(),
            rate: copy(&self.rate),
            limits: copy(&self.limits),
            health,
        })
    }

    /// Whether a call to this rehearsal would find the service away, and wait for it.
    pub fn would_wait(self: &Arc<Self>, now: Instant) -> bool {
        let is_away = self.dead_end.is_some() || self.health.guards.lock().outage.is_on();
        is_away && self.begin_wait(Unreached::Away, now).is_some()
    }

    pub fn adaptive_limit(&self, now: Instant) -> Option<Limit> {
        self.health.guards.lock().limiter.limit(now)
    }
}

impl Permit {
    pub fn operation(&self) -> &str {
        &self.call.operation.name
    }

    /// That of the breaker which judges the call.
    pub fn circuit(&self, now: Instant) -> Circuit {
        let (target, rule) = (self.target(), &self.target().policy.breaker);
        match rule.is_for_service() {
            true => target.health.guards.lock().breaker.circuit(rule, now),
            false => self.call.operation.state.lock().circuit(Some(&self.call), rule, now),
        }
    }

    /// The positions of the instances that a first attempt could go to, in a rehearsal.
    pub(super) fn choices(&self, now: Instant) -> BTreeSet<usize> {
        let (mut choices, mut repeats) = (BTreeSet::new(), 0);
        while repeats < REPEATS
            && let Some(index) = self.target().pick(self, &Tried::default(), now)
        {
            repeats = if choices.insert(index) { 0 } else { repeats + 1 };
        }
        choices
    }
}
