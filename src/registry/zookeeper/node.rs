//! An instance's node, as Spring Cloud ZooKeeper writes and reads it.

use serde_json::{Value, json};

use crate::{
    model::{BackEnd, Instance, Metadata, Status},
    registry::{Registration, entry},
};

const STATUS: &str = "instance_status";
/// Spring cannot list a service at all if one of its nodes names another class.
const PAYLOAD_CLASS: &str = "org.springframework.cloud.zookeeper.discovery.ZookeeperInstance";

/// `id` is the node's name.
pub fn read(id: &str, data: &[u8]) -> Result<Instance, String> {
    let node: Value =
        serde_json::from_slice(data).map_err(|error| format!("it is no JSON: {error}"))?;
    let secure = !node["sslPort"].is_null();
    let address = entry::address(&node["address"], &node[if secure { "sslPort" } else { "port" }])?;
    let metadata = &node["payload"]["metadata"];
    let status =
        match metadata[STATUS].as_str().unwrap_or_default().trim().to_ascii_uppercase().as_str() {
            "" | "UP" if node["enabled"] == false => Status::OutOfService,
            "" => Status::Up,
            word => Status::parse(word).unwrap_or(Status::Unknown),
        };
    let metadata: Metadata = entry::pairs(metadata).filter(|(key, _)| *key != STATUS).collect();
    Ok(Instance {
        secure,
        status,
        back_end: Some(BackEnd::ZooKeeper),
        ..Instance::new(id, address, metadata)
    })
}

pub fn write(app: &Registration, status: Status, registered_at: u64) -> Vec<u8> {
    let mut metadata = entry::object(&app.metadata);
    metadata.insert(STATUS.into(), status.as_str().into());
    let parts = [("scheme", true), ("://", false), ("address", true), (":", false), ("port", true)];
    let mut node = json!({
        "name": app.name,
        "id": app.id,
        "address": app.address.host(),
        "port": app.port.unwrap_or(app.address.port()),
        "sslPort": app.secure_port,
        "payload": {"@class": PAYLOAD_CLASS, "id": app.id, "name": app.name, "metadata": metadata},
        "registrationTimeUTC": registered_at,
        "serviceType": "DYNAMIC",
        "uriSpec": {"parts": parts.map(|(value, variable)| json!({"value": value, "variable": variable}))},
    });
    // For Curator's own clients, which know nothing of Spring's status.
    if status != Status::Up {
        node["enabled"] = false.into();
    }
    node.to_string().into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_curator_node_is_up_unless_it_is_disabled() {
        let read = |more: &str| {
            read("id", format!(r#"{{"address": "h", "port": 80{more}}}"#).as_bytes()).unwrap()
        };
        assert_eq!(read(r#", "payload": null"#).status, Status::Up);
        assert_eq!(read(r#", "enabled": false"#).status, Status::OutOfService);
        let secure = read(r#", "sslPort": 443"#);
        assert_eq!((secure.secure, secure.address.port()), (true, 443));
    }
}
