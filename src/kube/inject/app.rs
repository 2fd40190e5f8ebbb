//! What a pod says of its app: its name, its port and how to check its health.

use serde_json::Value;

use super::{
    annotations::{PREFIX, Wishes},
    number,
};
use crate::{
    document::{Problem, items, scalar},
    model::{INBOUND_PORT, ServiceName},
    registry::kubernetes::USUAL_PORTS,
};

const NAME_LABELS: [&str; 3] = ["app.kubernetes.io/name", "app", "k8s-app"];
const VERSION_LABELS: [&str; 2] = ["app.kubernetes.io/version", "version"];
pub const DEFAULT_CONTAINER: &str = "kubectl.kubernetes.io/default-container";

struct Port {
    container: usize,
    name: String,
    number: u16,
}

pub struct Described {
    pub takes_calls: bool,
    /// The position of the app's container.
    pub container: usize,
}

/// Adds the flags that describe the app.
pub fn describe(
    pod: &Value,
    wishes: &mut Wishes,
    warnings: &mut Vec<String>,
) -> Result<Described, Problem> {
    let ports = ports(pod);
    let port = main_port(pod, &ports, wishes.port.as_deref())?;
    let takes_calls = match wishes.eureka_port() {
        Some(_) => describe_joining(pod, port.as_ref(), wishes),
        None => describe_by_labels(pod, port.as_ref(), wishes, warnings)?,
    };
    let default = scalar(&pod["metadata"]["annotations"][DEFAULT_CONTAINER]);
    let named = items(&pod["spec"]["containers"]).position(|one| scalar(&one["name"]) == default);
    let with_port = port.as_ref().map(|port| port.container);
    let container = named.or(with_port).unwrap_or(0);
    if takes_calls && wishes.flag("health-url").is_none() {
        let probed = with_port.unwrap_or(container);
        health(
            &pod["spec"]["containers"][probed]["readinessProbe"],
            probed,
            &ports,
            wishes,
            warnings,
        );
        if let Some(port) = port.filter(|_| wishes.eureka_port().is_some()) {
            // Or nothing would be checked until the app has registered.
            wishes.set_unless_given("health-url", &format!("tcp://localhost:{}", port.number));
        }
    }
    Ok(Described { takes_calls, container })
}

/// The name in an annotation, or else in a label.
pub fn name(pod: &Value, wishes: &Wishes) -> Option<String> {
    let labelled = || label(pod, &NAME_LABELS).filter(|name| name.parse::<ServiceName>().is_ok());
    wishes.flag("name").map(String::from).or_else(labelled)
}

fn label(pod: &Value, keys: &[&str]) -> Option<String> {
    let value = keys.iter().find_map(|key| scalar(&pod["metadata"]["labels"][key]));
    value.filter(|value| !value.is_empty()).map(String::from)
}

/// Such an app describes itself, whether or not the pod declares its port. Returns whether it takes calls.
fn describe_joining(pod: &Value, port: Option<&Port>, wishes: &mut Wishes) -> bool {
    match port {
        Some(port) if port.name == "https" => wishes.set("secure-port", &port.number.to_string()),
        None if wishes.port.is_some() || super::runs_to_completion(pod) => {
            wishes.set("register", "false");
            return false;
        }
        _ => {}
    }
    true
}

/// Returns whether the app takes calls.
fn describe_by_labels(
    pod: &Value,
    port: Option<&Port>,
    wishes: &mut Wishes,
    warnings: &mut Vec<String>,
) -> Result<bool, Problem> {
    if let Some(name) = name(pod, wishes) {
        wishes.set_unless_given("name", &name);
    }
    if let Some(version) = label(pod, &VERSION_LABELS) {
        // First, so that an annotation wins.
        wishes.flags.insert(0, ("metadata".into(), format!("version={version}")));
    }
    let Some((port, name)) = port.zip(wishes.flag("name").map(String::from)) else {
        if port.is_some() {
            warnings.push(format!(
                "the pod only calls, as it has no label app and no annotation {PREFIX}name"
            ));
        }
        if let Some(flag) =
            ["health-url", "health-command"].into_iter().find(|flag| wishes.flag(flag).is_some())
        {
            return Err(Problem::at(
                &format!("annotation {PREFIX}{flag}"),
                "the pod has no port and name to register",
            ));
        }
        wishes.set("register", "false");
        return Ok(false);
    };
    wishes.set(
        if port.name == "https" { "secure-port" } else { "app-port" },
        &port.number.to_string(),
    );
    wishes.set_unless_given("instance-id", &format!("{}:{name}:{}", super::pod::POD, port.number));
    Ok(true)
}

fn ports(pod: &Value) -> Vec<Port> {
    let declared = items(&pod["spec"]["containers"])
        .enumerate()
        .flat_map(|(at, one)| items(&one["ports"]).map(move |port| (at, port)));
    let tcp = declared
        .filter(|(_, port)| scalar(&port["protocol"]).is_none_or(|protocol| protocol == "TCP"));
    tcp.filter_map(|(container, port)| {
        let name = scalar(&port["name"]).unwrap_or_default().into();
        Some(Port { container, name, number: number(&port["containerPort"])?.try_into().ok()? })
    })
    .collect()
}

/// Refuses a pod whose own ports include one of the sidecar's.
pub fn check_free(pod: &Value, flag: &str, port: u16) -> Result<(), Problem> {
    if ports(pod).iter().all(|own| own.number != port) {
        return Ok(());
    }
    Err(Problem::new(format_args!(
        "the sidecar needs port {port}; move it with the annotation {PREFIX}{flag}"
    )))
}

/// The same for the inbound port, which cannot be moved. `annotation` is the one that asks for it.
pub fn check_inbound_free(pod: &Value, annotation: &str) -> Result<(), Problem> {
    check_free(pod, annotation, INBOUND_PORT).map_err(|_| {
        let cause = format!("it needs port {INBOUND_PORT}, which one of the pod's containers has");
        Problem::at(&format!("annotation {PREFIX}{annotation}"), cause)
    })
}

fn main_port(pod: &Value, ports: &[Port], wanted: Option<&str>) -> Result<Option<Port>, Problem> {
    let copy = |port: &Port| Port { name: port.name.clone(), ..*port };
    match wanted {
        Some("none") => Ok(None),
        Some(wanted) => {
            let number = wanted.parse::<u16>().ok().filter(|number| *number > 0);
            let declared = ports.iter().find(|port| {
                Some(port.number) == number || (port.name == wanted && !wanted.is_empty())
            });
            let port = declared.map(copy).or(number.map(|number| Port {
                container: 0,
                name: String::new(),
                number,
            }));
            let cause = format!(
                "{wanted:?} is no number from 1 to 65535, name of a TCP port of the pod, or none"
            );
            port.map(Some).ok_or_else(|| Problem::at(&format!("annotation {PREFIX}port"), cause))
        }
        None if super::runs_to_completion(pod) => Ok(None),
        None => {
            let default = scalar(&pod["metadata"]["annotations"][DEFAULT_CONTAINER]);
            let rank = |port: &&Port| {
                let is_default = default.is_some()
                    && scalar(&pod["spec"]["containers"][port.container]["name"]) == default;
                let usual = USUAL_PORTS
                    .iter()
                    .position(|name| *name == port.name)
                    .unwrap_or(USUAL_PORTS.len());
                (!is_default, port.name.contains("metrics"), port.container, usual)
            };
            Ok(ports.iter().min_by_key(rank).map(copy))
        }
    }
}

/// Makes the sidecar's check judge as the kubelet does.
fn health(
    probe: &Value,
    container: usize,
    ports: &[Port],
    wishes: &mut Wishes,
    warnings: &mut Vec<String>,
) {
    let Some(kind) =
        ["httpGet", "tcpSocket", "grpc", "exec"].into_iter().find(|kind| probe[kind].is_object())
    else {
        return;
    };
    let (action, text) = (&probe[kind], |key: &str| scalar(&probe[kind][key]).unwrap_or_default());
    let named = ports.iter().find(|port| port.container == container && port.name == text("port"));
    let Some(port) =
        number(&action["port"]).or(named.map(|port| port.number.into())).filter(|_| kind != "exec")
    else {
        return warnings.push(format!("the sidecar cannot run this readiness probe, so an open port counts as healthy; see {PREFIX}health-url"));
    };
    let url = match kind {
        "tcpSocket" => format!("tcp://localhost:{port}"),
        "grpc" => format!("grpc://localhost:{port}/{}", text("service")),
        _ => {
            let is_secure = text("scheme") == "HTTPS";
            if is_secure {
                wishes.set_unless_given("health-insecure", "true");
            }
            wishes.set_unless_given("health-redirects", "true");
            for header in items(&action["httpHeaders"]) {
                let [name, value] =
                    ["name", "value"].map(|key| scalar(&header[key]).unwrap_or_default());
                wishes.flags.push(("health-header".into(), format!("{name}={value}")));
            }
            let path = text("path").trim_start_matches('/').replace('@', "%40");
            format!("{}://localhost:{port}/{path}", if is_secure { "https" } else { "http" })
        }
    };
    wishes.set("health-url", &url);
    if let Some(seconds) = number(&probe["timeoutSeconds"]).filter(|seconds| *seconds > 2) {
        wishes.set_unless_given("health-timeout", &format!("{seconds}s"));
    }
}
