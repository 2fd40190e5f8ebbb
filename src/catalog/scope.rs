//! The state of a service's guards, which outlives every snapshot.

use std::{sync::Arc, time::Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::resilience::{
    Breaker, Budget, Bulkhead, LatencyStats, Outage, TokenBuckets, adaptive::Limiter, operation,
};

/// Beyond this many for a service, those that nothing uses are dropped.
const MAX_SCOPES: usize = 2048;

/// A service has one, and so has each route and subset that must be judged by itself.
#[derive(Default)]
pub struct Scope {
    /// Taken before an endpoint's and an operation's locks, and never together with another scope's.
    pub guards: Mutex<Guards>,
    /// Wakes the first call in the bulkhead's queue.
    pub vacancy: Notify,
}

#[derive(Clone, Default)]
pub struct Guards {
    pub buckets: TokenBuckets,
    pub breaker: Breaker,
    pub operations: operation::Table,
    pub bulkhead: Bulkhead,
    pub tunnels: Bulkhead,
    pub limiter: Limiter,
    pub outage: Outage,
    pub budget: Budget,
    pub latency: LatencyStats,
    pub last_comparison: Option<Instant>,
}

/// By route and by selection of instances, where 0 is the whole of either.
#[derive(Default)]
pub struct Scopes(Mutex<HashMap<(u64, u64), Arc<Scope>>>);

impl Scopes {
    pub fn get(&self, route: u64, selection: u64) -> Arc<Scope> {
        let mut scopes = self.0.lock();
        if scopes.len() >= MAX_SCOPES {
            scopes.retain(|_, scope| Arc::strong_count(scope) > 1);
        }
        Arc::clone(scopes.entry((route, selection)).or_default())
    }

    pub fn all(&self) -> Vec<Arc<Scope>> {
        self.0.lock().values().cloned().collect()
    }

    pub fn each_outage(&self, change: impl Fn(&mut Outage)) {
        self.all().iter().for_each(|scope| change(&mut scope.guards.lock().outage));
    }

    /// The calls and tunnels in flight, and the calls that wait for a place, over all scopes.
    pub fn calls(&self) -> (u64, u64) {
        let (mut active, mut queued, mut held) = (0, 0, 0);
        for scope in self.all() {
            let guards = scope.guards.lock();
            active += u64::from(guards.bulkhead.active() + guards.tunnels.active());
            queued += u64::from(guards.bulkhead.queued());
            held += guards.limiter.held() as u64;
        }
        (active.saturating_sub(held), queued + held)
    }
}
