//! Whether a pod can be written to.

use serde_json::Value;

use crate::document::{Problem, items, scalar};

/// Everything that is written to by the injector is an object or missing.
pub fn check(pod: &Value) -> Result<(), Problem> {
    let is_map = |value: &Value| value.is_null() || (value.is_object() && scalar(value).is_none());
    let containers = &pod["spec"]["containers"];
    if items(containers).next().is_none()
        || !items(containers).all(|one| one.is_object() && is_map(one) && is_map(&one["lifecycle"]))
    {
        return Err(Problem::at("spec.containers", "expected a list of containers"));
    }
    if let Some(key) = ["initContainers", "volumes"]
        .into_iter()
        .find(|key| !pod["spec"][key].is_null() && !pod["spec"][key].is_array())
    {
        return Err(Problem::at(&format!("spec.{key}"), "expected a list"));
    }
    let metadata = &pod["metadata"];
    match [
        ("metadata", metadata),
        ("metadata.labels", &metadata["labels"]),
        ("metadata.annotations", &metadata["annotations"]),
    ]
    .iter()
    .find(|(_, value)| !is_map(value))
    {
        Some((key, _)) => Err(Problem::at(key, "expected keys with values")),
        None => Ok(()),
    }
}
