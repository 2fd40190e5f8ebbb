//! Reading and writing parts of a pod's spec.

use std::time::Duration;

use serde_json::Value;

use crate::document::{items, scalar, text_of};

pub(super) const DEFAULT_CONTAINER: &str = "kubectl.kubernetes.io/default-container";

pub(super) fn name_of(container: &Value) -> String {
    text_of(&container["name"])
}

pub(super) fn all_containers(pod: &Value) -> impl Iterator<Item = &Value> {
    items(&pod["spec"]["initContainers"]).chain(items(&pod["spec"]["containers"]))
}

/// The position of the container that the pod names as its main one.
pub(super) fn default_container(pod: &Value) -> Option<usize> {
    let name = scalar(&pod["metadata"]["annotations"][DEFAULT_CONTAINER])?;
    items(&pod["spec"]["containers"]).position(|one| name_of(one) == name)
}

/// The value that this label has on every node that the pod may run on.
pub(super) fn node_label(pod: &Value, key: &str) -> Option<String> {
    let required =
        &pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    let mut by_term = items(&required["nodeSelectorTerms"]).map(|term| {
        let is_it = |one: &&Value| one["key"] == key && one["operator"] == "In";
        match items(&term["matchExpressions"]).find(is_it)?["values"].as_array()?.as_slice() {
            [only] => Some(text_of(only)),
            _ => None,
        }
    });
    let by_affinity = by_term.next().flatten();
    let by_affinity =
        by_affinity.filter(|first| by_term.all(|other| other.as_ref() == Some(first)));
    scalar(&pod["spec"]["nodeSelector"][key]).map(String::from).or(by_affinity)
}

pub(super) fn runs_to_completion(pod: &Value) -> bool {
    scalar(&pod["spec"]["restartPolicy"]).is_some_and(|policy| policy != "Always")
}

pub(super) fn seconds(time: Duration) -> u64 {
    time.as_secs_f64().ceil() as u64
}

pub(super) fn number(value: &Value) -> Option<u64> {
    scalar(value)?.parse().ok()
}

/// Stands for the pod's name in a flag. No annotation or label can hold it.
pub const POD: &str = "\0pod\0";
