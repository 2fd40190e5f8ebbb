//! What the readers of several registries' entries have in common.

use std::sync::Arc;

use serde_json::{Map, Value};

use crate::{
    backoff,
    model::{Address, Instance, Metadata},
};

/// The instance, unless it could not be read. Then that is reported, and spoils no other.
pub fn usable(service: &str, read: Result<Instance, String>) -> Option<Arc<Instance>> {
    read.inspect_err(|cause| {
        metrics::counter!("outrigger_registry_skipped_instances_total").increment(1);
        if backoff::is_due(("skipped", service)) {
            let cause = format!("{cause:.300}");
            tracing::warn!(app = format!("{service:.255}"), cause, "skipped an instance");
        }
    })
    .ok()
    .map(Arc::new)
}

pub fn address(host: &Value, port: &Value) -> Result<Address, String> {
    let port = port.as_u64().and_then(|port| port.try_into().ok()).ok_or("it has no valid port")?;
    Address::new(host.as_str().ok_or("it has no host")?, port).map_err(|error| error.to_string())
}

/// An object's members, without those that are not plain values.
pub fn pairs(object: &Value) -> impl Iterator<Item = (&str, String)> {
    object.as_object().into_iter().flatten().filter_map(|(key, value)| match value {
        Value::String(text) => Some((&**key, text.clone())),
        Value::Bool(_) | Value::Number(_) => Some((&**key, value.to_string())),
        _ => None,
    })
}

pub fn object(metadata: &Metadata) -> Map<String, Value> {
    metadata.iter().map(|(key, value)| (key.into(), value.into())).collect()
}

/// Spring's way to say so, where a registry has no field for it.
pub fn says_secure(metadata: &Metadata) -> bool {
    metadata.get("secure").is_some_and(|word| word.eq_ignore_ascii_case("true"))
}
