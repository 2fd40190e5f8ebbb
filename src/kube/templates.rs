//! Finding the pod templates in a resource of any kind.

use serde_json::Value;

use crate::document::{items, scalar};

/// Under a key with one of these in it, a policy describes other resources' pods.
const POLICY_WORDS: [&str; 6] = ["patch", "pattern", "mutate", "generate", "override", "match"];

pub struct Template {
    /// A JSON pointer.
    pub at: String,
    /// Why no sidecar can be added there.
    pub obstacle: Option<&'static str>,
}

/// Every place with containers, whether or not they are a whole pod's.
pub fn find(object: &Value) -> Vec<Template> {
    let text = |key| scalar(&object[key]).unwrap_or_default();
    let (version, kind) = (text("apiVersion"), text("kind"));
    let at = |at: &str, obstacle| vec![Template { at: at.into(), obstacle }];
    match (version.rsplit_once('/').map_or("", |(group, _)| group), &*kind) {
        ("", "Pod") => at("", None),
        ("", "ReplicationController")
        | ("apps", "Deployment" | "StatefulSet" | "DaemonSet" | "ReplicaSet")
        | ("batch", "Job") => at("/spec/template", None),
        ("batch", "CronJob") => at("/spec/jobTemplate/spec/template", None),
        ("serving.knative.dev", "Service" | "Configuration" | "Revision") => at(
            "",
            Some(
                "Knative refuses a sidecar's hooks and ports in its template; let the webhook inject its pods",
            ),
        ),
        ("argoproj.io", "Rollout") if !object["spec"]["workloadRef"].is_null() => {
            at("", Some("its pods come from its workloadRef; inject that"))
        }
        // Their triggers fill in the images.
        ("apps.openshift.io" | "", "DeploymentConfig") => at("/spec/template", None),
        _ => {
            let mut found = Vec::new();
            search(object, String::new(), &mut found);
            found
        }
    }
}

fn search(value: &Value, at: String, found: &mut Vec<Template>) {
    let has_containers = |value: &Value| items(&value["containers"]).any(Value::is_object);
    if has_containers(&value["spec"]) || has_containers(value) {
        let obstacle = obstacle(value, &at);
        return found.push(Template { at, obstacle });
    }
    for (key, inner) in value.as_object().into_iter().flatten().filter(|(key, _)| *key != "status")
    {
        search(inner, format!("{at}/{}", key.replace('~', "~0").replace('/', "~1")), found);
    }
    for (position, inner) in items(value).enumerate() {
        search(inner, format!("{at}/{position}"), found);
    }
}

fn obstacle(template: &Value, at: &str) -> Option<&'static str> {
    let (at, containers) = (at.to_lowercase(), &template["spec"]["containers"]);
    let has = |one: &Value, key| scalar(&one[key]).is_some_and(|text| !text.trim().is_empty());
    if POLICY_WORDS.iter().any(|word| at.contains(word)) {
        Some("its containers describe other resources")
    } else if !at.ends_with("template") || !containers.is_array() {
        Some("its containers are not in a pod template; let the webhook inject its pods")
    } else if !items(containers).all(|one| has(one, "name") && has(one, "image")) {
        Some("its operator completes the pod template; let the webhook inject its pods")
    } else {
        None
    }
}
