//! Adding a sidecar to a pod or a pod's template. The webhook and `inject` both end here.

mod annotations;
mod app;
mod containers;
mod identity;
mod inbound;
mod injector;
mod joining;
mod pod;

pub use injector::{Injector, Style};
use serde_json::{Value, json};

use self::{
    annotations::{PREFIX, Wishes},
    pod::{number, runs_to_completion, seconds},
};
use super::{CAPTURE_PORT, USER};
use crate::document::{Problem, items, scalar};

const USUAL_GRACE_SECONDS: u64 = 30;
/// How long an app serves on. Sidecars that poll a stock Eureka server need the first, to hear of
/// the pod's end or of its successor. With `inbound-plain` and a control plane, which tells of both
/// at once, the app only has to end its own calls.
const DRAIN_SECONDS: (u64, u64) = (35, 5);

impl Injector {
    pub fn check_defaults(&self) -> Result<(), Problem> {
        Wishes::of(self, &Value::Null).map(drop)
    }

    /// Returns warnings. After an error, `pod` is of no use.
    pub fn inject(&self, pod: &mut Value) -> Result<Vec<String>, Problem> {
        check_shape(pod)?;
        match scalar(&pod["metadata"]["labels"][format!("{PREFIX}inject")]).as_deref() {
            Some("disabled") => return Ok(Vec::new()),
            Some("enabled") | None => {}
            Some(other) => {
                return Err(Problem::at(
                    &format!("label {PREFIX}inject"),
                    format_args!("{other:?} is neither enabled nor disabled"),
                ));
            }
        }
        let spec = &pod["spec"];
        let all = || items(&spec["initContainers"]).chain(items(&spec["containers"]));
        if all().any(|one| scalar(&one["name"]).is_some_and(|name| name == containers::SIDECAR)) {
            return Ok(Vec::new());
        } else if scalar(&spec["hostNetwork"])
            .is_some_and(|on| crate::document::parse_bool(&on) == Ok(true))
        {
            return Ok(vec![
                "no sidecar is added to a pod on the host's network (hostNetwork)".into(),
            ]);
        } else if scalar(&spec["os"]["name"]).is_some_and(|name| name != "linux") {
            return Ok(vec!["no sidecar is added to a pod that does not run on Linux".into()]);
        }

        let (mut wishes, mut warnings) =
            (Wishes::of(self, &pod["metadata"]["annotations"])?, Vec::new());
        let app::Described { takes_calls, container } =
            app::describe(pod, &mut wishes, &mut warnings)?;
        for (flag, usual) in [("listen", 15001), ("admin-listen", 15000), ("status-listen", 15020)]
        {
            app::check_free(pod, flag, wishes.port_of(flag, usual))?;
        }
        if wishes.capture {
            app::check_free(pod, "capture", CAPTURE_PORT)?;
            let user = |one: &Value| number(&one["securityContext"]["runAsUser"]);
            if all().any(|one| user(one).or(user(spec)) == Some(USER.into())) {
                warnings.push(format!("a container runs as user {USER}, as the sidecar does, so its calls are not captured"));
            }
        }
        if wishes.style == Style::Classic && runs_to_completion(pod) {
            warnings.push("a classic sidecar keeps a Job from completing, until the app sends POST localhost:15000/quit".into());
        }

        joining::wire(pod, container, &wishes, &mut warnings)?;
        identity::wire(self, pod, &mut wishes, takes_calls, &mut warnings)?;
        let linger =
            inbound::wire_plain(pod, &mut wishes, takes_calls, &mut warnings)?.map(seconds);
        let drain = match (wishes.drain, linger) {
            _ if !takes_calls => 0,
            (Some(given), _) => seconds(given),
            (None, Some(_)) if wishes.flag("control").is_some() => DRAIN_SECONDS.1,
            (None, _) => DRAIN_SECONDS.0,
        };
        keep_serving(&mut pod["spec"], drain, &mut warnings);
        lengthen_grace(&mut pod["spec"], drain.max(linger.unwrap_or(0)));
        let sleeps = items(&pod["spec"]["containers"])
            .filter_map(|one| number(&one["lifecycle"]["preStop"]["sleep"]["seconds"]));
        let app_seconds = sleeps.max().unwrap_or(drain).min(86_400);
        mark(pod, &wishes);
        let resources = containers::resources(&wishes)?;
        for name in &wishes.pull_secrets {
            let own = || items(&pod["spec"]["imagePullSecrets"]);
            if own().all(|one| scalar(&one["name"]).as_deref() != Some(name)) {
                pod["spec"]["imagePullSecrets"] =
                    own().cloned().chain([json!({"name": name})]).collect();
            }
        }
        let (sidecar, spec) = (
            containers::sidecar(self, &wishes, (takes_calls, app_seconds), &resources),
            &mut pod["spec"],
        );
        let interceptor = wishes.capture.then(|| containers::interceptor(&wishes, &resources));
        let earlier: Vec<_> = items(&spec["initContainers"]).cloned().collect();
        let init: Vec<_> = match wishes.style {
            // First, so that other init containers can call through it, and it stops after them.
            Style::Native => interceptor.into_iter().chain([sidecar]).chain(earlier).collect(),
            Style::Classic => {
                spec["containers"] =
                    [sidecar].into_iter().chain(items(&spec["containers"]).cloned()).collect();
                // Last, as nothing would yet answer the others' captured calls.
                earlier.into_iter().chain(interceptor).collect()
            }
        };
        if !init.is_empty() {
            spec["initContainers"] = init.into();
        }
        Ok(warnings)
    }
}

/// Everything that is written to below is an object or missing.
fn check_shape(pod: &Value) -> Result<(), Problem> {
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

/// Puts off each container's SIGTERM until callers have learnt that the app is DOWN.
fn keep_serving(spec: &mut Value, drain: u64, warnings: &mut Vec<String>) {
    if drain == 0 {
        return;
    }
    for container in spec["containers"].as_array_mut().into_iter().flatten() {
        let hook = &container["lifecycle"]["preStop"];
        let slept = number(&hook["sleep"]["seconds"]);
        if hook.is_null() || slept.is_some_and(|slept| slept < drain) {
            container["lifecycle"]["preStop"] = json!({"sleep": {"seconds": drain}});
        } else if slept.is_none() {
            let name = scalar(&container["name"]).unwrap_or_default();
            warnings.push(format!("container {name:?} has its own preStop hook; make it last {drain} s, or callers may find the app gone"));
        }
    }
}

/// So that the app keeps all the time that it had to stop in.
fn lengthen_grace(spec: &mut Value, seconds: u64) {
    if seconds > 0 {
        let grace = number(&spec["terminationGracePeriodSeconds"]).unwrap_or(USUAL_GRACE_SECONDS);
        spec["terminationGracePeriodSeconds"] = grace.saturating_add(seconds).into();
    }
}

fn mark(pod: &mut Value, wishes: &Wishes) {
    let first = pod["spec"]["containers"][0]["name"].clone();
    let metadata = &mut pod["metadata"];
    metadata["labels"][format!("{PREFIX}injected")] = "true".into();
    let annotations = &mut metadata["annotations"];
    // These name one port only, and the app's own come first.
    if annotations["prometheus.io/scrape"].is_null() && annotations["prometheus.io/port"].is_null()
    {
        annotations["prometheus.io/scrape"] = "true".into();
        annotations["prometheus.io/port"] =
            wishes.port_of("status-listen", 15020).to_string().into();
        annotations["prometheus.io/path"] = "/metrics".into();
    }
    if wishes.style == Style::Classic && annotations[app::DEFAULT_CONTAINER].is_null() {
        annotations[app::DEFAULT_CONTAINER] = first;
    }
}
