//! A call's wait for a service that it cannot reach.

use std::{sync::Arc, time::Instant};

use super::{Catalog, Target};
use crate::{
    model::{Category, Outcome},
    observe::{Wait, Waiting},
    resilience::Unreached,
};

/// It counts among the waiting calls until it is dropped.
pub struct InstanceWait {
    target: Arc<Target>,
    began: Instant,
    _counted: Waiting,
}

impl Target {
    /// A call does not wait where it has a fallback, or where no instance can come.
    pub fn lets_calls_wait(&self) -> bool {
        let error = self.dead_end.as_ref().map_or(Category::ConnectFailed, |(error, _)| *error);
        self.source.is_some() && self.policy.fallback_for(Outcome::Error(error)).is_none()
    }

    /// For one with no instance UP: those that are DOWN for a restart which may be over, if any.
    pub fn or_restarted(self: &Arc<Self>, now: Instant) -> &Arc<Self> {
        let is_outdated = |went_down| {
            self.health.guards.lock().outage.outdates(went_down, &self.policy.retry, now)
        };
        let restarted = self.restarted.as_ref().filter(|(_, went_down)| is_outdated(*went_down));
        restarted.map_or(self, |(target, _)| target)
    }

    /// Notes that a call was served in its stead, so that the next outage has its own wait.
    pub fn end_outage(&self) {
        self.health.guards.lock().outage.forget();
    }

    /// Notes that a call could not reach it, and begins the call's wait if it may have one.
    pub fn begin_wait(self: &Arc<Self>, cause: Unreached, now: Instant) -> Option<InstanceWait> {
        let outage = &mut self.health.guards.lock().outage;
        if self.dead_end.is_none() {
            outage.note_refusal(now);
        }
        (outage.allows_wait(&self.policy.retry, cause, now, now)
            && self.lets_calls_wait()
            && outage.join())
        .then(|| InstanceWait {
            target: Arc::clone(self),
            began: now,
            _counted: self.metrics.begin_wait(Wait::Instance),
        })
    }
}

impl InstanceWait {
    /// Whether it goes on after one more failure to reach an instance.
    pub fn goes_on(&self, cause: Unreached, now: Instant) -> bool {
        let Target { health, policy, .. } = &*self.target;
        health.guards.lock().outage.allows_wait(&policy.retry, cause, self.began, now)
    }
}

impl Drop for InstanceWait {
    fn drop(&mut self) {
        self.target.health.guards.lock().outage.leave();
    }
}

impl Catalog {
    /// The same choice among the instances that its service has now, under the same policy.
    pub fn renewed(&self, target: &Arc<Target>) -> Arc<Target> {
        let snapshot = self.snapshot();
        let renewed = target.source.as_ref().and_then(|(scopes, own)| {
            let service = snapshot.active(target.name.as_str())?;
            Arc::ptr_eq(&service.scopes, scopes)
                .then(|| service.target(&target.policy, *own, &target.selection.borrow()))
        });
        Arc::clone(renewed.as_ref().unwrap_or(target).or_restarted(Instant::now()))
    }
}
