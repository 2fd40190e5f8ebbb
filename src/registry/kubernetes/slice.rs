//! One EndpointSlice. Its labels are its Service's.

use std::sync::Arc;

use kube::{ResourceExt, api::DynamicObject};
use serde_json::Value;

use crate::{
    document::items,
    model::{Address, BackEnd, Instance, Status},
};

/// The names that mark the port which callers mean, best first.
pub const USUAL_PORTS: [&str; 4] = ["http", "https", "grpc", "web"];
/// What the key of a label or an annotation begins with, to be metadata.
pub const METADATA: &str = "metadata.outrigger.io/";
/// The name of the port on which the pods' sidecars take mutual TLS.
const INBOUND_PORT: &str = "outrigger-mtls";

pub struct Slice {
    pub service: String,
    /// The instances for each ending of the service's name: none, `:port-name` or `:number`.
    pub lists: Vec<(String, Vec<Arc<Instance>>)>,
}

struct Port<'a> {
    name: &'a str,
    number: u16,
    secure: bool,
}

impl Slice {
    /// `None` if it belongs to no service. A Service without pods has a slice without ports.
    pub fn read(object: &DynamicObject) -> Option<Self> {
        let label = |key| object.labels().get(key);
        let service =
            label("outrigger.io/service").or(label("kubernetes.io/service-name"))?.to_lowercase();
        let mut ports: Vec<_> = items(&object.data["ports"]).filter_map(Port::read).collect();
        let inbound = ports
            .extract_if(.., |port| port.name == INBOUND_PORT)
            .last()
            .map(|port| port.number.to_string());
        // Two slices of one Service need not list its ports in the same order.
        ports.sort_by_key(|port| (port.name.contains("metrics"), port.name));
        let wanted = label("outrigger.io/port").map(String::as_str).into_iter().chain(USUAL_PORTS);
        let main = wanted
            .flat_map(|name| ports.iter().find(|port| port.name == name))
            .next()
            .or(ports.first());

        let labelled = object
            .labels()
            .iter()
            .filter_map(|(key, value)| Some((key.strip_prefix(METADATA)?, value.as_str())));
        let on = |port: &Port<'_>| -> Vec<_> {
            // The inbound port leads to the main port only.
            let is_main = main.is_some_and(|main| main.number == port.number);
            let inbound =
                inbound.as_deref().filter(|_| is_main).map(|number| (Instance::MTLS_PORT, number));
            let shared: Vec<_> = labelled.clone().chain(inbound).collect();
            let read = |endpoint| {
                let instance = instance(endpoint, port, &shared);
                if instance.is_none() {
                    let cause =
                        format!("an endpoint in {} has no usable address", object.name_any());
                    crate::registry::entry::note_skipped(&service, &cause);
                }
                instance.map(Arc::new)
            };
            items(&object.data["endpoints"]).filter_map(read).collect()
        };
        let mut lists = vec![(String::new(), main.map(on).unwrap_or_default())];
        for port in ports.iter().filter(|_| ports.len() > 1) {
            let instances = on(port);
            lists.push((format!(":{}", port.name), instances.clone()));
            lists.push((format!(":{}", port.number), instances));
        }
        Some(Self { service, lists })
    }
}

impl<'a> Port<'a> {
    fn read(port: &'a Value) -> Option<Self> {
        let name = port["name"].as_str().unwrap_or_default();
        let secure = port["appProtocol"].as_str().unwrap_or(name).eq_ignore_ascii_case("https");
        let number = port["port"].as_u64()?.try_into().ok()?;
        (port["protocol"].as_str().unwrap_or("TCP") == "TCP").then_some(Self {
            name,
            number,
            secure,
        })
    }
}

/// One that terminates but still serves is the last resort, as it is to kube-proxy.
fn instance(endpoint: &Value, port: &Port<'_>, shared: &[(&str, &str)]) -> Option<Instance> {
    let address = Address::new(endpoint["addresses"][0].as_str()?, port.number).ok()?;
    let condition = |name: &str| endpoint["conditions"][name].as_bool();
    let (ready, terminating) =
        (condition("ready").unwrap_or(true), condition("terminating").unwrap_or(false));
    // `ready` is forced by publishNotReadyAddresses, and is false for whatever terminates.
    let serving = condition("serving").unwrap_or(ready);
    let pod = &endpoint["targetRef"];
    let id = match (pod["namespace"].as_str(), pod["name"].as_str()) {
        (Some(namespace), Some(name)) => format!("{namespace}/{name}:{}", port.number),
        _ => address.to_string(),
    };
    let zone = endpoint["zone"].as_str().map(|zone| ("zone", zone));
    Some(Instance {
        ip: address.ip(),
        secure: port.secure,
        status: if serving { Status::Up } else { Status::Down },
        backup: terminating,
        back_end: Some(BackEnd::Kubernetes),
        ..Instance::new(id, address, shared.iter().copied().chain(zone).collect())
    })
}
