//! The fleet as the dashboard shows it: the registry's instances, and sidecars' word on their calls.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::Hub;
use crate::{
    model::{BackEnd, Instance, Lane, ServiceName, Status},
    observe::{BUCKETS, quantile},
    proto::ServiceTraffic,
};

/// Calls a second, summed over sidecars.
#[derive(Default)]
struct Flow {
    failed: f64,
    latencies: [f64; BUCKETS.len() + 1],
    lanes: BTreeMap<String, f64>,
    waits: BTreeMap<String, f64>,
    handovers: BTreeMap<String, f64>,
    open_circuits: usize,
    /// Each operation, with how many sidecars have its circuit open.
    open_operations: BTreeMap<String, usize>,
    /// Calls at once.
    adaptive_limit: u64,
    /// Each address, with how many sidecars avoid it.
    out: BTreeMap<String, usize>,
}

impl Flow {
    fn add(&mut self, traffic: &ServiceTraffic, seconds: f64) {
        self.failed += traffic.failed as f64 / seconds;
        self.latencies
            .iter_mut()
            .zip(&traffic.latencies)
            .for_each(|(sum, count)| *sum += *count as f64 / seconds);
        for (rates, counts) in [
            (&mut self.lanes, &traffic.lanes),
            (&mut self.waits, &traffic.waits),
            (&mut self.handovers, &traffic.handovers),
        ] {
            for (name, count) in counts.iter().filter(|(_, count)| **count > 0) {
                *rates.entry(name.clone()).or_default() += *count as f64 / seconds;
            }
        }
        self.adaptive_limit = self.adaptive_limit.saturating_add(traffic.adaptive_limit);
        self.open_circuits += usize::from(traffic.circuit_open);
        for (sidecars, names) in
            [(&mut self.out, &traffic.out), (&mut self.open_operations, &traffic.open_operations)]
        {
            names.iter().for_each(|name| *sidecars.entry(name.clone()).or_default() += 1);
        }
    }

    fn to_json(&self) -> Value {
        json!({
            "rate": self.latencies.iter().sum::<f64>(),
            "failed": self.failed,
            "p50": quantile(&self.latencies, 0.5),
            "p99": quantile(&self.latencies, 0.99),
            "lanes": self.lanes,
            "open_circuits": self.open_circuits,
            "open_operations": self.open_operations,
            "waits": self.waits,
            "handovers": self.handovers,
            "adaptive_limit": self.adaptive_limit,
            "out": self.out,
        })
    }
}

impl Hub {
    /// With the instances of `chosen`. Asking makes sidecars tell of their traffic for a while.
    pub fn overview(&self, chosen: Option<&str>) -> Value {
        self.note_look();
        let (directory, sessions) = (self.published(), self.sessions());
        let (mut services, mut edges) =
            (BTreeMap::<String, Flow>::new(), BTreeMap::<_, Flow>::new());
        services.extend(directory.keys().map(|name| (name.to_string(), Flow::default())));
        let mut inbound = BTreeMap::<String, Flow>::new();
        for session in &sessions {
            let Some(traffic) = session.traffic() else { continue };
            let seconds = f64::from(traffic.milliseconds.max(1)) / 1e3;
            if let Some(own) = &traffic.inbound {
                inbound.entry(own.service.clone()).or_default().add(own, seconds);
            }
            for one in &traffic.services {
                services.entry(one.service.clone()).or_default().add(one, seconds);
                edges
                    .entry((session.service(), one.service.clone()))
                    .or_default()
                    .add(one, seconds);
            }
        }
        let services = services.iter().map(|(name, flow)| {
            let listed = directory.get(name.as_str());
            let up = listed.map(|all| all.iter().filter(|instance| instance.status == Status::Up).count());
            let inbound = inbound.get(name).map(Flow::to_json);
            json!({"name": name, "instances": listed.map(|all| all.len()), "up": up, "flow": flow.to_json(), "inbound": inbound})
        });
        let edges = edges
            .iter()
            .map(|((from, to), flow)| json!({"from": from, "to": to, "flow": flow.to_json()}));
        let instances = chosen
            .and_then(|name| directory.get(&*ServiceName::fold(name)))
            .into_iter()
            .flat_map(|all| all.iter());
        let with_sidecar: BTreeSet<_> =
            sessions.iter().map(|session| session.instance_id()).collect();
        let (rules_version, rules_error) = self.rules_state();
        json!({
            "registry": if self.has_lost_registry() { "lost" } else if self.names().is_some() { "up" } else { "waiting" },
            "rules_version": rules_version,
            "rules_error": rules_error,
            "unlisted_services": self.unlisted(),
            "sidecars": self.sidecars_by_rules(),
            "services": services.collect::<Vec<_>>(),
            "edges": edges.collect::<Vec<_>>(),
            "instances": instances.map(|one| instance(one, with_sidecar.contains(&*one.id))).collect::<Vec<_>>(),
        })
    }
}

fn instance(instance: &Instance, has_sidecar: bool) -> Value {
    json!({
        "id": instance.id,
        "address": instance.address.to_string(),
        "status": instance.status,
        "zone": instance.zone(),
        "lane": instance.lane().as_ref().map(Lane::as_str),
        "weight": instance.weight,
        "source": instance.back_end.map(BackEnd::as_str),
        "sidecar": has_sidecar,
        "metadata": instance.metadata.masked(),
    })
}
