//! Which resources and pods `outrigger inject` takes, and what it says of the others.

use crate::support::*;

fn resource(version: &str, kind: &str, spec: Value) -> String {
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": "it"}, "spec": spec})
        .to_string()
}

fn template() -> Value {
    json!({"spec": {"containers": [{"name": "app", "image": "app"}]}})
}

#[tokio::test]
async fn a_pod_template_gets_a_sidecar_in_a_resource_of_any_kind() {
    let group = json!({"template": template()});
    let triggered = json!({"template": {"spec": {"containers": [{"name": "app", "image": " "}]}}});
    for (version, kind, spec, count) in [
        ("argoproj.io/v1alpha1", "Rollout", group.clone(), 1),
        ("apps.kruise.io/v1alpha1", "CloneSet", group.clone(), 1),
        ("apps.openshift.io/v1", "DeploymentConfig", triggered, 1),
        ("keda.sh/v1alpha1", "ScaledJob", json!({"jobTargetRef": group}), 1),
        ("ray.io/v1", "RayCluster", json!({"head": group, "a/b": [group, group]}), 3),
    ] {
        let (code, output, errors) = inject_text(&resource(version, kind, spec)).await;
        assert_eq!((code, output.matches("- name: outrigger\n").count(), &*errors), (0, count, ""));
    }
}

#[tokio::test]
async fn a_resource_that_is_left_alone_is_named_with_the_reason() {
    let group = json!({"template": template()});
    let partial = json!({"podTemplate": {"spec": {"containers": [{"name": "kibana"}]}}});
    let policy = json!({"rules": [{"validate": {"pattern": {"spec": group}}}]});
    for (version, kind, spec, reason) in [
        ("serving.knative.dev/v1", "Service", group.clone(), "Knative refuses"),
        (
            "argoproj.io/v1alpha1",
            "Rollout",
            json!({"workloadRef": {"name": "a"}}),
            "its pods come from",
        ),
        ("kibana.k8s.elastic.co/v1", "Kibana", partial, "its operator completes"),
        (
            "monitoring.coreos.com/v1",
            "Prometheus",
            template()["spec"].take(),
            "its containers are not in",
        ),
        ("kyverno.io/v1", "ClusterPolicy", policy, "its containers describe other"),
    ] {
        let text = resource(version, kind, spec);
        let (code, output, errors) = inject_text(&text).await;
        assert_eq!((code, output), (0, text));
        assert_shows(&errors, &[&format!("{kind}/it: it gets no sidecar: {reason}")]);
    }
    let schema = json!({"properties": {"template": {"spec": {"containers": {"type": "array"}}}}});
    let text = resource("apiextensions.k8s.io/v1", "CustomResourceDefinition", schema);
    assert_eq!(inject_text(&text).await, (0, text, String::new()));
}

#[tokio::test]
async fn a_pod_that_cannot_run_a_sidecar_is_skipped_and_its_like_is_not() {
    let on = |systems: &[&str]| {
        let term = json!({"matchExpressions": [{"key": "kubernetes.io/os", "operator": "In", "values": systems}]});
        json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}}})
    };
    let (none, istio) = (json!({}), "sidecar.istio.io/inject");
    for (annotations, spec, reason) in [
        (&none, json!({"os": {"name": "windows"}}), "Linux"),
        (&none, json!({"nodeSelector": {"kubernetes.io/os": "windows"}}), "Linux"),
        (&none, json!({"nodeSelector": {"beta.kubernetes.io/os": "windows"}}), "Linux"),
        (&none, json!({"securityContext": {"windowsOptions": {"hostProcess": true}}}), "Linux"),
        (&none, on(&["windows"]), "Linux"),
        (&none, json!({"initContainers": [{"name": "istio-proxy"}]}), "Istio"),
        (&none, json!({"initContainers": [{"name": "outrigger"}]}), "a sidecar already"),
        (&json!({istio: "true"}), none.clone(), "Istio"),
        (&json!({"kubernetes.io/config.mirror": "1"}), none.clone(), "static pod"),
        (&none, json!({"nodeSelector": {"kubernetes.io/os": "linux"}, "hostNetwork": false}), ""),
        (&none, on(&["windows", "linux"]), ""),
        (&json!({istio: "false"}), none.clone(), ""),
    ] {
        let (_, output, errors) = inject(json!({"name": "app"}), annotations.clone(), spec).await;
        assert_shows(&errors, &[reason]);
        assert_eq!([output.contains("injected"), errors.is_empty()], [reason.is_empty(); 2]);
    }
}

#[tokio::test]
async fn yaml_that_kubectl_puts_up_with_passes() {
    let service = "kind: Service\nmetadata: {labels: {a: 1, a: 1}}\n";
    let pod = "apiVersion: v1
kind: Pod
metadata:
  labels: {app: first}
  labels: {app: last}
  annotations:
    json: '[
      1
    ]'
spec:
  containers:
  - name: a
    args: [
      one
    ]
";
    let (code, output, errors) = inject_text(&format!("{service}---\n{pod}")).await;
    assert!(code == 0 && output.starts_with(service) && !output.contains("first"), "{errors}");
    assert_shows(&output, &["--name=last", "- one", "json: \"[ 1 ]\""]);
    assert_shows(&errors, &[":8: labels: this key is given twice; the last one is kept"]);
}
