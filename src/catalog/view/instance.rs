//! One instance, as every view shows it.

use std::{sync::atomic::Ordering::Relaxed, time::Instant};

use serde_json::{Value, json};

use crate::{
    catalog::Endpoint,
    model::{BackEnd, Instance, Lane},
};

pub(super) fn instance(listed: &Instance, endpoint: Option<&Endpoint>, now: Instant) -> Value {
    let mut shown = json!({
        "id": listed.id,
        "address": listed.address.to_string(),
        "secure": listed.secure,
        "status": listed.status,
        "weight": listed.weight,
        "zone": listed.zone(),
        "lane": listed.lane().as_ref().map(Lane::as_str),
        "backup": listed.backup,
        "source": listed.back_end.map_or("rules", BackEnd::as_str),
        "metadata": listed.metadata.masked(),
        "in_service": endpoint.is_some_and(|endpoint| endpoint.is_in_service(now)),
    });
    if let Some(endpoint) = endpoint {
        if let Some(ejection) = endpoint.ejection(now) {
            let seconds = (ejection.until - now).as_secs_f64().ceil() as u64;
            shown["ejected"] = json!({"reason": ejection.reason.as_str(), "seconds_left": seconds});
        }
        if endpoint.state.fails_checks.load(Relaxed) {
            shown["fails_health_check"] = true.into();
        }
        shown["mtls"] = endpoint.dial.is_mutual().into();
        shown["failures"] = endpoint.state.failures.load(Relaxed).into();
        let load = endpoint.state.load.lock();
        shown["in_flight"] = load.in_flight().into();
        shown["latency_ms"] = json!(load.mean_latency().map(|mean| (mean * 1e6).round() / 1e3));
    }
    shown
}
