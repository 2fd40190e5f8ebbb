//! A service as one snapshot has it, and the state that it hands on to the next.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Endpoint, EndpointState};
use crate::{
    balance::{Balancer, Member},
    model::{Instance, Instances, ServiceName, Status},
    observe::{Event, ServiceMetrics},
    resilience::{
        Breaker, Budget, Bulkhead, TokenBucket, UsualLatency,
        outlier::{self, Reason},
    },
    rules::{Outlier, Policy},
};

/// Where a service's instances come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Rules,
    Registry,
    /// The registry listed it until then.
    Departed(Instant),
    External,
}

pub struct Spec {
    pub name: ServiceName,
    pub origin: Origin,
    pub instances: Instances,
    pub policy: Arc<Policy>,
}

pub struct Service {
    pub name: ServiceName,
    pub origin: Origin,
    /// All that are listed.
    pub instances: Instances,
    pub policy: Arc<Policy>,
    /// Those that are up and have a weight, one for each address.
    pub endpoints: Vec<Endpoint>,
    pub metrics: Arc<ServiceMetrics>,
    pub(super) balancer: Mutex<Balancer>,
    pub(super) state: Arc<ServiceState>,
}

#[derive(Default)]
pub(super) struct ServiceState {
    /// Taken before an endpoint's locks, and never while one is held.
    pub guards: Mutex<Guards>,
    /// Wakes the first call in the bulkhead's queue.
    pub vacancy: Notify,
}

#[derive(Default)]
pub(super) struct Guards {
    pub bucket: TokenBucket,
    pub breaker: Breaker,
    pub bulkhead: Bulkhead,
    pub budget: Budget,
    pub usual: UsualLatency,
    pub last_comparison: Option<Instant>,
}

impl Service {
    pub(super) fn new(
        spec: Spec,
        old: Option<&Self>,
        metrics: Arc<ServiceMetrics>,
        zone: Option<&str>,
    ) -> Self {
        let Spec { name, origin, instances, policy } = spec;
        let known = old.iter().flat_map(|old| &old.endpoints);
        let known: HashMap<_, _> = known.map(|e| (&e.instance.address, &e.state)).collect();
        // The first instances of a service have nobody to start slowly beside.
        let joined = (!known.is_empty()).then(Instant::now);

        let mut addresses = HashSet::new();
        let usable = instances.iter().filter(|instance| {
            instance.status == Status::Up
                && instance.weight > 0.0
                && addresses.insert(&instance.address)
        });
        let endpoint = |instance: &Arc<Instance>| {
            let state = known.get(&instance.address).copied().cloned();
            let state = state.unwrap_or_else(|| EndpointState::new(joined));
            if policy.outlier.is_none() {
                *state.record.lock() = outlier::Record::default();
            }
            if policy.health_check.is_none() {
                state.fails_checks.store(false, Relaxed);
            }
            Endpoint::new(Arc::clone(instance), &policy, state)
        };
        let endpoints: Vec<_> = usable.map(endpoint).collect();

        Self {
            balancer: Mutex::new(balancer(&policy, &instances, &endpoints, zone)),
            state: old.map(|old| Arc::clone(&old.state)).unwrap_or_default(),
            name,
            origin,
            instances,
            policy,
            endpoints,
            metrics,
        }
    }

    pub(super) fn is_built_from(&self, spec: &Spec) -> bool {
        let same_instance = |(a, b): (&Arc<Instance>, &Arc<Instance>)| Arc::ptr_eq(a, b) || a == b;
        (&self.name, self.origin, self.instances.len())
            == (&spec.name, spec.origin, spec.instances.len())
            && (Arc::ptr_eq(&self.policy, &spec.policy) || self.policy == spec.policy)
            && self.instances.iter().zip(&*spec.instances).all(same_instance)
    }

    /// Pays for a retry or rescue, if the budget allows one.
    pub fn withdraw_retry(&self, now: Instant) -> bool {
        let granted = self.state.guards.lock().budget.withdraw(&self.policy.retry, now);
        if !granted {
            self.metrics.count(Event::OverBudget);
        }
        granted
    }

    /// How long an instance must be silent to count as hung, given the least that may.
    pub fn patience(&self, least: Duration) -> Duration {
        self.state.guards.lock().usual.patience(least)
    }

    /// Ejects the instances that did far worse than the others since this was last done.
    pub(super) fn compare_instances(&self, rule: &Outlier, now: Instant) {
        let tallies = self.endpoints.iter().map(|e| e.state.record.lock().take_tally());
        for (index, reason) in outlier::compare(rule, &tallies.collect::<Vec<_>>()) {
            self.eject(index, rule, reason, now);
        }
    }

    /// Ejects an instance, unless as many as may be are out already.
    pub(super) fn eject(&self, index: usize, rule: &Outlier, reason: Reason, now: Instant) {
        let endpoint = &self.endpoints[index];
        let length = {
            // Held so that two workers cannot both take the last place under the cap.
            let _guards = self.state.guards.lock();
            let out = self.endpoints.iter().filter(|e| e.ejection(now).is_some()).count();
            if out >= outlier::cap(rule, self.endpoints.len()) || endpoint.ejection(now).is_some() {
                return;
            }
            endpoint.state.record.lock().eject(rule, reason, now)
        };
        self.metrics.count(Event::Ejection);
        tracing::warn!(
            service = %self.name,
            endpoint = %endpoint.instance.address,
            ?reason,
            duration = %humantime::format_duration(length),
            "ejected an instance"
        );
    }
}

fn balancer(
    policy: &Policy,
    instances: &Instances,
    endpoints: &[Endpoint],
    zone: Option<&str>,
) -> Balancer {
    let is_local = |instance: &Instance| {
        Option::zip(zone, instance.zone()).is_some_and(|(own, its)| own.eq_ignore_ascii_case(its))
    };
    let members =
        endpoints.iter().enumerate().map(|(index, Endpoint { instance, state, .. })| Member {
            index,
            weight: instance.weight,
            identity: xxhash_rust::xxh3::xxh3_64(instance.address.to_string().as_bytes()),
            local: is_local(instance),
            backup: instance.backup,
            joined: state.joined,
            load: Arc::clone(&state.load),
        });
    let absent = instances.iter().filter(|i| i.status == Status::Down && is_local(i));
    let absent_weight = absent.map(|instance| instance.weight).sum();
    Balancer::new(policy, members.collect(), absent_weight, fastrand::u64(..))
}
