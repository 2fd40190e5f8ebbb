//! The catalog's metrics.

use std::{collections::BTreeMap, time::Instant};

use super::guards::{Circuits, limit_in_force};
use crate::{
    catalog::Catalog,
    observe::{Exposition, Gauges},
};

pub fn metrics(catalog: &Catalog) -> String {
    let (now, snapshot) = (Instant::now(), catalog.snapshot());
    let mut by_name = BTreeMap::new();
    for service in snapshot.services() {
        by_name.entry(&service.spec.name).or_insert(service);
    }
    let services = by_name.into_iter().map(|(name, service)| {
        let ejected = service.endpoints.iter().filter(|e| e.ejection(now).is_some()).count();
        let (in_flight, queued) = service.scopes.calls();
        let circuits = Circuits::of(service, now);
        let gauges = Gauges {
            in_flight,
            queued,
            endpoints: service.endpoints.len() as u64,
            ejected: ejected as u64,
            circuit_open: circuits.any,
            open_operations: circuits.operations.into_keys().collect(),
            adaptive_limit: limit_in_force(service, now),
        };
        (name, &*service.metrics, gauges)
    });
    let mut out = Exposition::default();
    out.services(&services.collect::<Vec<_>>());
    if let Some(own) = &snapshot.own {
        out.inbound(&own.spec.name, &own.metrics, snapshot.inbound_calls());
    }
    if let Some(age) = catalog.endpoints_age() {
        out.family(
            "outrigger_endpoints_age_seconds",
            "Time since a source last vouched for the instances.",
        )
        .value(age.as_secs_f64());
    }
    let layers = catalog.layers.lock();
    let (version, is_rejected) = layers.summary();
    out.rules(version, is_rejected);
    out.text
}
