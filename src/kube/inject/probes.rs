//! Making the sidecar's health check judge the app as the kubelet's probes do.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;

use super::{
    annotations::{PREFIX, Wishes},
    pod::number,
    ports::Ports,
};
use crate::document::{items, text_of};

const IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'@').add(b'\\');
/// The API server's defaults.
const PERIOD_SECONDS: u64 = 10;
const FAILURE_THRESHOLD: u64 = 3;

/// What the sidecar's own readiness probe waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum Readiness {
    /// The sidecar alone, since its check may never pass for an app that the kubelet finds ready.
    Sidecar,
    /// The app's first UP, so that a rollout goes on only once the new pod gets calls.
    FirstUp,
    /// The check that an annotation has asked for, all the time.
    Health,
}

struct Check {
    url: String,
    headers: Vec<String>,
}

/// For the container at `position`.
pub fn follow(
    pod: &Value,
    position: usize,
    ports: &Ports<'_>,
    wishes: &mut Wishes,
    warnings: &mut Vec<String>,
) -> Readiness {
    if wishes.flag("health-url").is_some() {
        return Readiness::Health;
    }
    let container = &pod["spec"]["containers"][position];
    let probes = ["readinessProbe", "startupProbe"].map(|key| &container[key]);
    if !probes.iter().any(|probe| probe.is_object()) {
        return Readiness::Sidecar;
    }
    let [readiness, startup] = probes.map(|probe| check(probe, position, ports));
    if probes[0].is_object() && readiness.is_none() {
        warnings.push(format!("the sidecar cannot run this readiness probe, so an open port counts as healthy; see {PREFIX}health-url"));
    }
    wishes.set_by_variable("health-like-kubelet", "true");
    let positive = |probe: &Value, key| number(&probe[key]).filter(|number| *number > 0);
    // Both count from the container's start.
    if let Some(delay) = probes.iter().filter_map(|one| positive(one, "initialDelaySeconds")).max()
    {
        wishes.set_by_variable("health-delay", &format!("{delay}s"));
    }
    if [&readiness, &startup].into_iter().flatten().any(|check| check.url.starts_with("https:")) {
        wishes.set_unless_given("health-insecure", "true");
    }
    if let Some(Check { url, headers }) = startup {
        wishes.set_by_variable("health-startup-url", &url);
        if readiness.as_ref().is_none_or(|other| other.headers != headers) {
            // In a variable, a comma may begin the next header.
            if headers.iter().any(|header| header.contains(',')) {
                wishes.add_all("health-startup-header", headers);
            } else if !headers.is_empty() {
                wishes.set_by_variable("health-startup-header", &headers.join(","));
            }
        }
    }

    let (Some(Check { url, headers }), [probe, _]) = (readiness, probes) else {
        return Readiness::Sidecar;
    };
    wishes.set("health-url", &url);
    wishes.add_all("health-header", headers);
    if url.starts_with("http") {
        wishes.set_unless_given("health-redirects", "true");
    }
    let period = positive(probe, "periodSeconds").unwrap_or(PERIOD_SECONDS);
    wishes.set_unless_given("health-interval", &format!("{period}s"));
    let failures = positive(probe, "failureThreshold").unwrap_or(FAILURE_THRESHOLD);
    wishes.set_by_variable("health-failures", &failures.to_string());
    if let Some(successes) = positive(probe, "successThreshold").filter(|count| *count > 1) {
        wishes.set_by_variable("health-successes", &successes.to_string());
    }
    // Under a shorter one, an app that is only busy would leave the registry.
    if let Some(seconds) = number(&probe["timeoutSeconds"]).filter(|seconds| *seconds > 2) {
        wishes.set_unless_given("health-timeout", &format!("{seconds}s"));
    }
    Readiness::FirstUp
}

/// `None` for a probe that runs a command, or that calls another host.
fn check(probe: &Value, container: usize, ports: &Ports<'_>) -> Option<Check> {
    let kind = ["httpGet", "tcpSocket", "grpc"].into_iter().find(|kind| probe[kind].is_object())?;
    let (action, field) = (&probe[kind], |key: &str| text_of(&probe[kind][key]));
    let mut own = ports.declared.iter().filter(|port| port.container == container);
    let named = own.find(|port| port.name == field("port")).map(|port| port.number);
    let port = field("port").parse().ok().or(named).filter(|_| field("host").is_empty())?;
    let url = match kind {
        "tcpSocket" => format!("tcp://localhost:{port}"),
        "grpc" => format!("grpc://localhost:{port}/{}", field("service")),
        _ => {
            let scheme = if field("scheme") == "HTTPS" { "https" } else { "http" };
            let path = field("path");
            let path = utf8_percent_encode(path.strip_prefix('/').unwrap_or(&path), IN_PATH);
            format!("{scheme}://localhost:{port}/{path}")
        }
    };
    let header = |one: &Value| format!("{}={}", text_of(&one["name"]), text_of(&one["value"]));
    Some(Check { url, headers: items(&action["httpHeaders"]).map(header).collect() })
}
