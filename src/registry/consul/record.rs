//! An instance in Consul's JSON, as Spring Cloud Consul writes and reads it.

use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::{
    document::items,
    model::{BackEnd, Instance, Metadata, Status},
    registry::{Registration, entry},
};

/// After this long without a passing check, the agent removes the record.
const REMOVED_AFTER: &str = "5m";
const MAX_WEIGHT: f64 = 65_535.0;

/// Whether a check stands for an operator's word on the service `id`, or on its node.
pub fn is_maintenance(check: &str, id: &str) -> bool {
    check == "_node_maintenance" || check == maintenance_check(id)
}

pub fn maintenance_check(id: &str) -> String {
    format!("_service_maintenance:{id}")
}

/// One item of `/v1/health/service`.
pub fn read(item: &Value) -> Result<Instance, String> {
    let (node, service) = (&item["Node"], &item["Service"]);
    let is_set = |host: &&Value| host.as_str().is_some_and(|host| !host.is_empty());
    let host = Some(&service["Address"]).filter(is_set).unwrap_or(&node["Address"]);
    let address = entry::address(host, &service["Port"])?;
    let id = service["ID"].as_str().ok_or("it has no ID")?;

    let any = |test: &dyn Fn(&Value) -> bool| items(&item["Checks"]).any(test);
    let status = if any(&|check| is_maintenance(check["CheckID"].as_str().unwrap_or_default(), id))
    {
        Status::OutOfService
    } else if any(&|check| check["Status"] != "passing" && check["Status"] != "warning") {
        Status::Down
    } else {
        Status::Up
    };
    // Spring kept metadata in tags before Consul had any.
    let tags =
        items(&service["Tags"]).filter_map(Value::as_str).map(|tag| match tag.split_once('=') {
            Some((key, value)) => (key.to_owned(), value.to_owned()),
            None => (format!("tag.{tag}"), "true".into()),
        });
    let datacenter = node["Datacenter"].as_str().map(|name| ("datacenter".into(), name.into()));
    let meta = entry::pairs(&service["Meta"]).map(|(key, value)| (key.into(), value));
    let metadata: Metadata = datacenter.into_iter().chain(tags).chain(meta).collect();

    // An id is unique only on its node.
    let id = format!("{id}@{}", node["Node"].as_str().unwrap_or_default());
    let listed = Instance::new(id, address, metadata);
    let weight = match any(&|check| check["Status"] == "warning") {
        true => service["Weights"]["Warning"].as_f64(),
        // 1 is what the agent fills in, so the metadata's weight may say more.
        false => service["Weights"]["Passing"].as_f64().filter(|weight| *weight != 1.0),
    };
    Ok(Instance {
        status,
        weight: weight.map_or(listed.weight, Instance::bounded_weight),
        secure: entry::says_secure(&listed.metadata),
        back_end: Some(BackEnd::Consul),
        ..listed
    })
}

pub fn write(app: &Registration, tags: &[String], check_status: &str) -> Value {
    let (mut meta, mut tags) = (Map::new(), tags.to_vec());
    for (key, value) in app.metadata.iter() {
        // What the agent would refuse as metadata it takes as a tag.
        let is_plain =
            key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if is_plain
            && !key.starts_with("consul-")
            && key.len() <= 128
            && value.len() <= 512
            && meta.len() < 63
        {
            meta.insert(key.into(), value.into());
        } else {
            tags.push(format!("{key}={value}"));
        }
    }
    meta.insert("secure".into(), app.secure_port.is_some().to_string().into());
    let ttl = app.lease().max(Duration::from_secs(1));
    json!({
        "ID": app.id,
        "Name": app.name,
        "Address": app.address.host(),
        "Port": app.address.port(),
        "Tags": tags,
        "Meta": meta,
        "Weights": {"Passing": app.metadata.weight().round().clamp(1.0, MAX_WEIGHT) as u32, "Warning": 1},
        "Check": {
            "TTL": format!("{}ms", ttl.as_millis()),
            "Status": check_status,
            "DeregisterCriticalServiceAfter": REMOVED_AFTER,
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_checks(checks: &[(&str, &str)]) -> Instance {
        let checks: Vec<_> =
            checks.iter().map(|(id, status)| json!({"CheckID": id, "Status": status})).collect();
        let service = json!({"ID": "a", "Address": "", "Port": 80, "Tags": null, "Meta": null, "Weights": {"Passing": 10, "Warning": 2}});
        read(&json!({"Node": {"Node": "n", "Address": "10.0.0.1"}, "Service": service, "Checks": checks})).unwrap()
    }

    #[test]
    fn the_worst_check_of_the_service_and_its_node_decides() {
        let judged =
            |checks| Some(with_checks(checks)).map(|one| (one.status, one.weight)).unwrap();
        assert_eq!(judged(&[]), (Status::Up, 10.0));
        assert_eq!(judged(&[("serfHealth", "passing"), ("a", "warning")]), (Status::Up, 2.0));
        assert_eq!(judged(&[("serfHealth", "critical"), ("a", "passing")]).0, Status::Down);
        assert_eq!(judged(&[("_node_maintenance", "critical")]).0, Status::OutOfService);
    }

    #[test]
    fn a_service_without_an_address_is_at_its_nodes() {
        assert_eq!(with_checks(&[]).address.to_string(), "10.0.0.1:80");
    }
}
