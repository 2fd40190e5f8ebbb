//! The containers that are added.

use serde_json::{Value, json};

use super::{Injector, Style, annotations::Wishes, identity, pod::POD};
use crate::{
    document::Problem,
    kube::{CAPTURE_PORT, DNS_PORT, USER},
};

pub const SIDECAR: &str = "outrigger";
const PROGRAM: &str = "/usr/local/bin/outrigger";
/// How long a classic sidecar, which gets its signal at once, outlasts the app's own.
pub const CLASSIC_SECONDS: u64 = 10;

/// `app_seconds` is how long the app serves on once the pod terminates.
pub fn sidecar(
    injector: &Injector,
    wishes: &Wishes,
    (takes_calls, app_seconds): (bool, u64),
    resources: &Value,
) -> Value {
    let status_port = wishes.port_of("status-listen", 15020);
    let probe = |path, period, failures| json!({"httpGet": {"path": path, "port": status_port}, "periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures});
    let field = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let is_native = wishes.style == Style::Native;
    // A native one's signal comes when the app has gone.
    let drain = if is_native { 0 } else { app_seconds + CLASSIC_SECONDS };
    let mut flags = wishes.flags.clone();
    flags.push(("drain".into(), format!("{drain}s")));
    // Both families, since the kubelet probes the pod's first address.
    flags.retain(|(name, _)| name != "status-listen");
    flags.push(("status-listen".into(), format!("[::]:{status_port}")));
    if wishes.capture {
        flags.push(("capture-listen".into(), CAPTURE_PORT.to_string()));
        flags.push(("dns-listen".into(), DNS_PORT.to_string()));
    }

    // A sidecar that starts drained is not ready, and must not hold its app back.
    let is_drained = wishes.flag("drained").is_some();
    // Spring registers port 8080 even for an app that has no web server.
    let may_have_no_port = wishes.eureka_port().is_some() && wishes.flag("health-url").is_none();
    let mut container = json!({
        "name": SIDECAR,
        "image": wishes.image,
        "command": [PROGRAM],
        "args": arguments("run", &flags),
        "env": [
            field("POD_NAME", "metadata.name"),
            field("POD_NAMESPACE", "metadata.namespace"),
            field("OUTRIGGER_NAMESPACE", "metadata.namespace"),
            field("OUTRIGGER_ADVERTISE", "status.podIP"),
            field("OUTRIGGER_ZONE", "metadata.labels['topology.kubernetes.io/zone']"),
        ],
        "envFrom": [{"secretRef": {"name": injector.secret, "optional": true}}],
        "ports": [{"name": "outrigger-http", "containerPort": status_port}],
        "startupProbe": probe(if is_drained { "/live" } else { "/ready" }, 1, 60),
        // So a rollout goes on only once the new pod is UP in the registry's sense too.
        "readinessProbe": probe(if may_have_no_port { "/ready" } else { "/health" }, 2, 2),
        "livenessProbe": probe("/live", 10, 6),
        "resources": resources,
        "securityContext": security(USER, &[]),
    });
    if injector.control_ca.is_some() {
        container["volumeMounts"] =
            json!([{"name": identity::VOLUME, "mountPath": identity::MOUNT, "readOnly": true}]);
    }
    let admin = format!("--admin={}", wishes.port_of("admin-listen", 15000));
    if is_native {
        container["restartPolicy"] = "Always".into();
        if takes_calls {
            // The kubelet runs this as soon as the pod terminates. DOWN leaves no override behind.
            container["lifecycle"] =
                json!({"preStop": {"exec": {"command": [PROGRAM, "drain", "--down", admin]}}});
        }
    } else if !is_drained {
        // The kubelet starts the next container only when this has returned.
        container["lifecycle"] =
            json!({"postStart": {"exec": {"command": [PROGRAM, "ready", admin]}}});
    }
    container
}

pub fn interceptor(wishes: &Wishes, resources: &Value) -> Value {
    json!({
        "name": "outrigger-intercept",
        "image": wishes.capture_image,
        "command": [PROGRAM],
        "args": arguments("intercept", &wishes.exclusions),
        // The old iptables wants a lock file, and the root is read-only.
        "env": [{"name": "XTABLES_LOCKFILE", "value": "/dev/shm/xtables.lock"}],
        "resources": resources,
        "securityContext": security(0, &["NET_ADMIN", "NET_RAW"]),
    })
}

/// The kubelet expands `$(NAME)` in these, and takes `$$` for `$`.
fn arguments(command: &str, flags: &[(String, String)]) -> Vec<String> {
    let words = flags.iter().map(|(name, value)| {
        format!(
            "--{name}={}",
            value.replace('$', "$$").replace(POD, "$(POD_NAME).$(POD_NAMESPACE)")
        )
    });
    [command.to_owned()].into_iter().chain(words).collect()
}

/// There is no limit on CPU unless asked for, since throttling would delay every call.
pub fn resources(wishes: &Wishes) -> Result<Value, Problem> {
    let mut all = json!({});
    for (name, usual) in [("cpu", [Some("20m"), None]), ("memory", [Some("32Mi"), Some("256Mi")])] {
        for (kind, amount) in ["requests", "limits"].into_iter().zip(wishes.resource(name, usual)?)
        {
            amount.into_iter().for_each(|amount| all[kind][name] = amount.into());
        }
    }
    Ok(all)
}

fn security(user: u32, capabilities: &[&str]) -> Value {
    let mut context = json!({
        "runAsUser": user,
        "runAsGroup": user,
        "runAsNonRoot": user != 0,
        "readOnlyRootFilesystem": true,
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    if !capabilities.is_empty() {
        context["capabilities"]["add"] = json!(capabilities);
    }
    context
}
