//! The app's own service, as its inbound port routes plain calls within it.
//!
//! The same routes are followed over three sets of instances. With the app among them, they say
//! where a call belongs. Without it, where to hand the call over. With the app alone, whether it may
//! serve a call that nobody else takes.

use std::{net::IpAddr, sync::Arc};

use super::{
    Local, Service, Target,
    service::{Origin, Spec},
};
use crate::{
    model::{Instance, Instances},
    rules::{ByPath, Destination, Force, OwnState, Policy, Route, Rules},
};

pub struct Siblings {
    pub with_app: Arc<Service>,
    pub others: Arc<Service>,
    pub app_alone: Arc<Service>,
    /// What it was made from.
    source: (Arc<Rules>, Instances),
}

impl Siblings {
    /// `own` is the way to the app, and `registered` the app as this sidecar describes it.
    pub(super) fn renew(
        old: Option<&Arc<Self>>,
        (rules, listed): (&Arc<Rules>, Instances),
        (own, registered): (&Service, &Instance),
        local: &Arc<Local>,
    ) -> Arc<Self> {
        let same_rules = old.filter(|old| Arc::ptr_eq(&old.source.0, rules));
        let same_app = same_rules.filter(|old| Arc::ptr_eq(&old.others.local, local));
        if let Some(old) = same_app.filter(|old| Instance::all_same(&old.source.1, &listed)) {
            return Arc::clone(old);
        }
        let (policy, routes) = match same_rules.map(|old| &old.others.spec) {
            Some(spec) => (Arc::clone(&spec.policy), Arc::clone(&spec.routes)),
            None => {
                let given = rules.of(own.spec.name.as_str());
                let routes = given.routes.map(|route| within_service(route, own));
                (for_handovers(&given.policy, own), Arc::<ByPath<_>>::new(routes))
            }
        };
        let service = |instances: Instances, old: Option<&Service>| {
            let spec = Spec {
                name: own.spec.name.clone(),
                origin: Origin::Registry,
                instances,
                policy: Arc::clone(&policy),
                routes: Arc::clone(&routes),
                blocked: false,
            };
            Arc::new(Service::new(spec, old, Arc::clone(&own.metrics), Arc::clone(local)))
        };

        let (itself, mut rest): (Vec<_>, Vec<_>) =
            listed.iter().cloned().partition(|one| is_the_app(one, registered, local));
        // With `--inbound-strict`, it would refuse a plain call.
        rest.retain(|one| !(one.secure && one.mtls_address().as_ref() == Some(&one.address)));
        let app = Arc::new(as_listed(registered, itself.first()));
        let others = service(rest.as_slice().into(), old.map(|old| &*old.others));
        Arc::new(Self {
            with_app: service([Arc::clone(&app)].into_iter().chain(rest).collect(), Some(&others)),
            app_alone: service([app].into(), None),
            others,
            source: (Arc::clone(rules), listed),
        })
    }

    pub fn app(&self) -> &Arc<Instance> {
        &self.app_alone.spec.instances[0]
    }

    /// What callers' `health_check` asks for.
    pub fn health_check_path(&self) -> Option<&str> {
        Some(self.others.spec.policy.health_check.as_ref()?.path.as_ref()?.path())
    }

    /// Whether an instance is listed there, whatever its status.
    pub fn has_address(&self, ip: IpAddr) -> bool {
        self.others.spec.instances.iter().any(|one| [one.ip, one.address.ip()].contains(&Some(ip)))
    }

    pub fn has_app(&self, target: &Target) -> bool {
        target.endpoints.first().is_some_and(|first| Arc::ptr_eq(&first.instance, self.app()))
    }
}

/// A list that the sidecar did not write may have the app's own port, or another name for its host.
fn is_the_app(listed: &Instance, registered: &Instance, local: &Local) -> bool {
    let (port, ip) = (listed.address.port(), listed.address.ip().or(listed.ip));
    let is_here = listed.address.host().eq_ignore_ascii_case(registered.address.host())
        || ip == registered.ip
        || (listed.address.is_loopback() && !registered.address.is_loopback());
    let is_apps_port = local.app.as_ref().is_some_and(|app| app.address.port() == port);
    is_here && (port == registered.address.port() || is_apps_port)
}

/// An operator may have changed its record, unless that is still the one of an earlier run.
fn as_listed(registered: &Instance, listed: Option<&Arc<Instance>>) -> Instance {
    let current = listed.filter(|one| one.revision == 0 || one.revision >= registered.revision);
    let Some(listed) = current else { return registered.clone() };
    Instance {
        metadata: registered.metadata.iter().chain(listed.metadata.iter()).collect(),
        weight: listed.weight.min(registered.weight),
        ..registered.clone()
    }
}

/// The caller is anonymous, so the call goes on without a certificate. It also meets no limit,
/// fallback or timeout that a call to the app itself would not.
fn for_handovers(given: &Policy, own: &Service) -> Arc<Policy> {
    let mut policy = given.clone();
    (policy.mtls.enabled, policy.mtls.required, policy.allow_pinning) = (false, false, false);
    (policy.rate_limit, policy.fallback, policy.filters) = (None, None, None);
    (policy.breaker.force, policy.limits) = (Some(Force::Closed), own.spec.policy.limits);
    (policy.timeout, policy.retry.per_try_timeout) = (None, None);
    policy.into()
}

/// The inbound port is no way to other services. A route that leads only to those chooses nothing.
fn within_service(route: &Route, own: &Service) -> Route {
    let is_own = |to: &&Destination| to.service.as_ref().is_none_or(|name| *name == own.spec.name);
    let adapt = |to: &Destination| Destination {
        service: None,
        policy: for_handovers(&to.policy, own),
        own: OwnState::default(),
        ..to.clone()
    };
    let mut destinations: Vec<_> = route.destinations.iter().filter(is_own).map(adapt).collect();
    if destinations.is_empty() {
        let anywhere = |to| Destination { subset: Default::default(), lane: None, ..adapt(to) };
        destinations.extend(route.destinations.first().map(anywhere));
    }
    Route { destinations, ..route.clone() }
}
