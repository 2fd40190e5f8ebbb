//! An instance in Nacos's JSON, as Spring Cloud Alibaba writes and reads it.

use serde_json::{Value, json};

use crate::{
    model::{Address, BackEnd, Instance, Metadata, Status},
    registry::{Registration, entry},
};

pub const NO_CLUSTER: &str = "DEFAULT";
/// Its key in [`Instance::details`].
pub const CLUSTER: &str = "cluster";
const MAX_WEIGHT: f64 = 10_000.0;
/// Servers make ids of their own.
const ID: &str = "outrigger.id";

pub fn read(service: &str, host: &Value) -> Result<Instance, String> {
    let address = entry::address(&host["ip"], &host["port"])?;
    let cluster = host["clusterName"].as_str().filter(|name| !["", NO_CLUSTER].contains(name));
    let given = entry::pairs(&host["metadata"]).filter(|(key, _)| *key != ID);
    let metadata: Metadata =
        cluster.map(|name| ("zone", name.into())).into_iter().chain(given).collect();
    let id = host["metadata"][ID].as_str().map(String::from);
    let id = id.unwrap_or_else(|| format!("{address}#{}#{service}", cluster.unwrap_or(NO_CLUSTER)));
    let status = match (host["enabled"] == false, host["healthy"] == false) {
        (true, _) => Status::OutOfService,
        (_, true) => Status::Down,
        _ => Status::Up,
    };
    Ok(Instance {
        status,
        weight: Instance::bounded_weight(host["weight"].as_f64().unwrap_or(1.0)),
        secure: entry::says_secure(&metadata),
        back_end: Some(BackEnd::Nacos),
        details: cluster.map(|name| (CLUSTER, name)).into_iter().collect(),
        ..Instance::new(id, address, metadata)
    })
}

/// Not to be `enabled` is Spring's way to be down. Nacos lists unhealthy instances as healthy when
/// a service has no other.
pub fn write(
    app: &Registration,
    cluster: Option<&str>,
    is_ephemeral: bool,
    enabled: bool,
) -> Value {
    let mut metadata = entry::object(&app.metadata);
    metadata.insert(ID.into(), app.id.clone().into());
    metadata.extend(app.secure_port.map(|_| ("secure".into(), "true".into())));
    let cluster = cluster.filter(|name| !name.is_empty()).unwrap_or(NO_CLUSTER);
    // Spring's callers put it into a URL as it is, so IPv6 needs its brackets.
    let address = app.address.to_string();
    json!({
        "ip": Address::split(&address).0,
        "port": app.address.port(),
        "weight": app.metadata.weight().min(MAX_WEIGHT),
        "healthy": true,
        "enabled": enabled,
        "ephemeral": is_ephemeral,
        "clusterName": cluster.replace(|c: char| !c.is_ascii_alphanumeric(), "-"),
        "metadata": metadata,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_is_a_zone_unless_the_metadata_names_one() {
        let zone = |cluster: &str, metadata: Value| {
            let host = json!({"ip": "h", "port": 80, "clusterName": cluster, "metadata": metadata});
            read("svc", &host).unwrap().zone().map(String::from)
        };
        assert_eq!(zone("HZ", Value::Null).unwrap(), "HZ");
        assert_eq!(zone("HZ", json!({"zone": "a"})).unwrap(), "a");
        assert_eq!(zone("DEFAULT", json!({})), None);
    }
}
