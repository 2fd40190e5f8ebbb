//! The instances and the policy of one call, with their reasons.

use std::{
    collections::{HashMap, HashSet},
    time::Instant,
};

use serde_json::Value;

use super::instance;
use crate::{
    catalog::{Catalog, Permit, Service},
    model::{ServiceName, Status},
    rules,
};

/// Each of the service's instances, with why the call that has this rehearsal's `permit` would not go to it.
pub fn candidates(service: &Service, permit: &Permit) -> Vec<Value> {
    let (target, now) = (permit.target(), Instant::now());
    let endpoints: HashMap<_, _> =
        target.endpoints.iter().map(|e| (&e.instance.address, e)).collect();
    let choices =
        permit.choices(now).into_iter().map(|index| &target.endpoints[index].instance.address);
    let choices: HashSet<_> = choices.collect();
    let judged = service.spec.instances.iter().map(|listed| {
        let endpoint =
            endpoints.get(&listed.address).copied().filter(|e| e.instance.id == listed.id);
        let reason = match endpoint {
            _ if listed.status != Status::Up => Some(format!("it is {}", listed.status)),
            None if let Some(objection) = target.selection.objection(listed, &target.policy) => {
                Some(objection)
            }
            None if let Some((_, cause)) = &target.dead_end => Some(cause.clone()),
            None if endpoints.contains_key(&listed.address) => {
                Some("another entry has its address".into())
            }
            None => Some("it does not advertise mutual TLS, which is required".into()),
            Some(_) if choices.contains(&listed.address) => None,
            Some(endpoint) if let Some(out) = endpoint.ejection(now) => Some(format!(
                "it is ejected ({}) for another {} s",
                out.reason.as_str(),
                (out.until - now).as_secs() + 1
            )),
            Some(endpoint) if !endpoint.is_in_service(now) => {
                Some("it fails its health check".into())
            }
            Some(endpoint)
                if let Some(most) = target.policy.limits.per_instance
                    && endpoint.state.load.lock().in_flight() >= most =>
            {
                Some("it is at limits.max_concurrent_per_instance".into())
            }
            Some(_) if listed.backup => Some("it is a backup".into()),
            Some(_) if target.policy.zones.is_some() && !service.is_local(listed) => {
                Some("it is in another zone, and gets only what spills over".into())
            }
            Some(_) => Some("it has been failing or slow, so calls go elsewhere".into()),
        };
        let mut shown = instance(listed, endpoint, now);
        (shown["qualifies"], shown["reason"]) = (reason.is_none().into(), reason.into());
        shown
    });
    judged.collect()
}

/// The keys in force for a call, each with where its value came from.
pub fn policy(
    catalog: &Catalog,
    called: &ServiceName,
    alias_and_route: (Option<usize>, Option<(usize, usize)>),
    answering: &ServiceName,
) -> Vec<Value> {
    let layers = catalog.layers.lock().unpacked();
    rules::origins(&catalog.snapshot().rules.source(), &layers, called, alias_and_route, answering)
}
