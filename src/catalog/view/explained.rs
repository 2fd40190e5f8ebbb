//! The instances and the policy of one call, with their reasons.

use std::{collections::HashMap, time::Instant};

use serde_json::Value;

use super::instance;
use crate::{
    catalog::{Catalog, Endpoint, Service, Target},
    model::{ServiceName, Status},
    rules::{self, Algorithm},
};

/// Each of the service's instances, with why a call to `target` would not go to it.
pub fn candidates(service: &Service, target: &Target) -> Vec<Value> {
    let now = Instant::now();
    let endpoints: HashMap<_, _> =
        target.endpoints.iter().map(|e| (&e.instance.address, e)).collect();
    let any = |test: &dyn Fn(&Endpoint) -> bool| {
        target.endpoints.iter().any(|e| e.is_in_service(now) && test(e))
    };
    let prefers_zone =
        target.policy.zones.is_some() && !matches!(target.policy.balancer, Algorithm::Hash(_));
    let has_local = any(&|e| !e.instance.backup && service.is_local(&e.instance));
    let serving = target.endpoints.iter().filter(|e| e.is_in_service(now));
    let first = serving.map(|e| e.instance.backup_priority()).min().flatten();
    let has_any = any(&|_| true);
    let judged = service.spec.instances.iter().map(|listed| {
        let endpoint =
            endpoints.get(&listed.address).copied().filter(|e| e.instance.id == listed.id);
        let reason = match endpoint {
            _ if listed.status != Status::Up => Some(format!("it is {}", listed.status)),
            None if let Some(objection) = target.selection.objection(listed) => Some(objection),
            None if let Some((_, cause)) = &target.dead_end => Some(cause.clone()),
            None if endpoints.contains_key(&listed.address) => {
                Some("another entry has its address".into())
            }
            None => Some("it does not advertise mutual TLS, which is required".into()),
            // With all of them out, calls go to them anyway.
            Some(_) if !has_any => None,
            Some(endpoint) if let Some(out) = endpoint.ejection(now) => Some(format!(
                "it is ejected ({}) for another {} s",
                out.reason.as_str(),
                (out.until - now).as_secs() + 1
            )),
            Some(endpoint) if !endpoint.is_in_service(now) => {
                Some("it fails its health check".into())
            }
            Some(_) if listed.backup_priority() > first => Some("it is a backup".into()),
            Some(_) if prefers_zone && has_local && !service.is_local(listed) => {
                Some("it is in another zone, and gets only what spills over".into())
            }
            Some(_) => None,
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
    route: Option<usize>,
    answering: &ServiceName,
) -> Vec<Value> {
    let layers = catalog.layers.lock().unpacked();
    rules::origins(&catalog.snapshot().rules.source, &layers, called, route, answering)
}
