//! The pods that get no sidecar.

use serde_json::Value;

use super::{Injector, annotations::PREFIX, containers::SIDECAR, pod};
use crate::document::{Problem, items, parse_bool, scalar};

pub enum Skipped {
    /// All is as its owner wants it.
    AsAsked(&'static str),
    Unfit(&'static str),
}

pub fn reason(injector: &Injector, pod: &Value) -> Result<Option<Skipped>, Problem> {
    let (metadata, spec) = (&pod["metadata"], &pod["spec"]);
    let label = scalar(&metadata["labels"][format!("{PREFIX}inject")]);
    if let Some(other) = label.as_deref().filter(|word| !["enabled", "disabled"].contains(word)) {
        let cause = format_args!("{other:?} is neither enabled nor disabled");
        return Err(Problem::at(&format!("label {PREFIX}inject"), cause));
    }
    let has = |name| pod::all_containers(pod).any(|one| pod::name_of(one) == name);
    let is_on = |value| scalar(value).is_some_and(|on| parse_bool(&on) == Ok(true));
    let asks_for_istio = ["labels", "annotations"]
        .into_iter()
        .any(|key| is_on(&metadata[key]["sidecar.istio.io/inject"]));
    Ok(Some(if label.as_deref() == Some("disabled") {
        Skipped::AsAsked("its label outrigger.io/inject is disabled")
    } else if has(SIDECAR) {
        Skipped::AsAsked("it has a sidecar already")
    } else if is_on(&spec["hostNetwork"]) {
        Skipped::Unfit("it is on the host's network (hostNetwork)")
    } else if !runs_on_linux(pod) {
        Skipped::Unfit("it does not run on Linux")
    } else if !metadata["annotations"]["kubernetes.io/config.mirror"].is_null() {
        Skipped::Unfit("it is a static pod, which the kubelet runs from its own file")
    } else if (has("istio-proxy") || asks_for_istio) && !moves_its_ports(injector, metadata) {
        Skipped::Unfit("Istio's proxy uses the same ports")
    } else {
        return Ok(None);
    }))
}

fn runs_on_linux(pod: &Value) -> bool {
    let spec = &pod["spec"];
    let chosen = ["kubernetes.io/os", "beta.kubernetes.io/os"].map(|key| pod::node_label(pod, key));
    let named = scalar(&spec["os"]["name"]).map(String::from);
    let is_host_process = items(&spec["containers"]).chain([spec]).any(|one| {
        scalar(&one["securityContext"]["windowsOptions"]["hostProcess"]).as_deref() == Some("true")
    });
    !is_host_process
        && pod::node_label(pod, "node.kubernetes.io/windows-build").is_none()
        && chosen.into_iter().chain([named]).flatten().all(|name| name == "linux")
}

fn moves_its_ports(injector: &Injector, metadata: &Value) -> bool {
    injector.defaults.iter().any(|(name, _)| name == "status-listen")
        || !metadata["annotations"][format!("{PREFIX}status-listen")].is_null()
}
