//! What `outrigger inject` makes of a pod. The interop suite runs the result.

use crate::support::*;

/// A pod of `orders` with this container and these annotations: the exit code, output and errors.
async fn inject(container: Value, annotations: Value, spec: Value) -> (i32, String, String) {
    let mut pod = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "p", "labels": {"app": "orders"}, "annotations": annotations},
        "spec": spec,
    });
    pod["spec"]["containers"] = json!([container]);
    run(&pod.to_string()).await
}

async fn run(text: &str) -> (i32, String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    finished(outrigger(&format!("inject -f {}", file.path().display()))).await
}

fn serving(probe: Value) -> Value {
    json!({"name": "app", "ports": [{"name": "metrics", "containerPort": 9}, {"name": "web", "containerPort": 80}], "readinessProbe": probe})
}

#[tokio::test]
async fn the_flags_come_from_the_pod_unless_an_annotation_says_otherwise() {
    let secure = json!({"httpGet": {"port": "metrics", "path": "up", "scheme": "HTTPS"}, "timeoutSeconds": 9});
    for (probe, annotations, expected) in [
        (
            json!(null),
            json!({}),
            "--name=orders --app-port=80 --instance-id=$(POD_NAME).$(POD_NAMESPACE):orders:80",
        ),
        (
            secure,
            json!({}),
            "--health-url=https://localhost:9/up --health-insecure=true --health-timeout=9s",
        ),
        (json!({"tcpSocket": {"port": 81}}), json!({}), "--health-url=tcp://localhost:81"),
        (
            json!({"grpc": {"port": 82, "service": "s"}}),
            json!({}),
            "--health-url=grpc://localhost:82/s",
        ),
        (
            json!({"tcpSocket": {"port": 81}}),
            json!({"outrigger.io/name": "b", "outrigger.io/port": "metrics", "outrigger.io/health-url": "/$(X)", "metadata.outrigger.io/lane": "gray"}),
            "--name=b --app-port=9 --health-url=/$$(X) --metadata=lane=gray",
        ),
        (json!(null), json!({"outrigger.io/port": "none"}), "--name=orders --register=false"),
    ] {
        let (_, output, errors) = inject(serving(probe), annotations, json!({})).await;
        for flag in expected.split(' ') {
            assert!(output.contains(&format!("- \"{flag}\"\n")), "no {flag} in {output}{errors}");
        }
    }
}

#[tokio::test]
async fn a_pod_without_a_port_and_a_job_only_call_and_are_not_held_back() {
    for (container, spec) in [
        (json!({"name": "app"}), json!({})),
        (serving(json!(null)), json!({"restartPolicy": "Never"})),
    ] {
        let (_, output, _) = inject(container, json!({}), spec).await;
        assert!(output.contains("--register=false") && output.contains("restartPolicy: Always"));
        assert!(!output.contains("preStop") && !output.contains("terminationGracePeriodSeconds"));
    }
}

#[tokio::test]
async fn what_the_pod_had_is_kept_with_a_warning_where_that_matters() {
    let mut container = serving(json!({"exec": {"command": ["true"]}}));
    container["lifecycle"] = json!({"preStop": {"exec": {"command": ["own-hook"]}}});
    let scraped = json!({"prometheus.io/scrape": "true", "prometheus.io/port": "9"});
    let (code, output, warnings) =
        inject(container, scraped, json!({"terminationGracePeriodSeconds": 100, "unheardOf": 1}))
            .await;
    for kept in [
        "own-hook",
        "prometheus.io/port: \"9\"",
        "terminationGracePeriodSeconds: 135",
        "unheardOf: 1",
    ] {
        assert!(output.contains(kept), "no {kept} in {output}");
    }
    assert!(
        code == 0
            && warnings.contains("its own preStop hook")
            && warnings.contains("cannot run this readiness probe")
    );
}

#[tokio::test]
async fn a_bad_annotation_is_refused_with_its_name_and_cause() {
    for (name, value, cause) in [
        ("port", "htp", "name of a TCP port"),
        ("captur", "true", r#"did you mean "capture"?"#),
        ("exclude-ports", "80-1", "no port from 1"),
        ("memory-limit", "lots", "no quantity"),
        ("name", "a b", "no spaces"),
        ("eureka", "http://me:se#cret@h/", "percent-encoded"),
        ("status-listen", "127.0.0.1:1", "number alone"),
        ("mtls", "strict", "no --control-ca"),
        ("app-port", "1", "the injector sets this"),
    ] {
        let annotations = json!({format!("outrigger.io/{name}"): value});
        let (code, output, error) = inject(serving(json!(null)), annotations, json!({})).await;
        assert_eq!((code, &*output), (1, ""));
        assert!(
            error.contains(&format!(":1: Pod/p: annotation outrigger.io/{name}: "))
                && error.contains(cause),
            "{error}"
        );
        assert!(!error.contains("cret"));
    }
    let (_, _, error) =
        inject(json!({"name": "app", "ports": [{"containerPort": 15020}]}), json!({}), json!({}))
            .await;
    assert!(error.contains("outrigger.io/status-listen"), "{error}");
}

#[tokio::test]
async fn what_gets_no_sidecar_comes_back_byte_for_byte() {
    let pod = "apiVersion: v1\r\nkind: Pod\r\nspec:\r\n  containers: [{name: a}]\r\n";
    let text = format!(
        "# first\n{pod}  hostNetwork: true\n---\n{pod}metadata: {{labels: {{outrigger.io/inject: disabled}}}}\n\
         --- # empty\n---\napiVersion: other.io/v1\nkind: Job\nspec: {{template: 010}}\n---\n- 1"
    );
    let (code, output, warnings) = run(&text).await;
    assert_eq!((code, output), (0, text));
    assert!(warnings.contains("hostNetwork") && warnings.lines().count() == 1);
}

#[tokio::test]
async fn a_pod_of_the_wrong_shape_is_an_error_and_no_crash() {
    for rest in [
        "spec: 1",
        "spec: {containers: [1]}",
        "spec: {containers: [{lifecycle: a}]}",
        "metadata: [a]\nspec: {containers: [{}]}",
        "metadata: {labels: 7}\nspec: {containers: [{}]}",
    ] {
        let (code, _, error) = run(&format!("apiVersion: v1\nkind: Pod\n{rest}")).await;
        assert!(code == 1 && error.contains("expected"), "{rest}: {error}");
    }
}

#[tokio::test]
async fn annotations_leave_a_pod_that_can_run() {
    let annotations = json!({"outrigger.io/memory-request": "1Gi", "outrigger.io/status-listen": "9000", "outrigger.io/pull-secrets": "a", "outrigger.io/sidecar": "classic"});
    let mut container = serving(json!(null));
    container["lifecycle"] = json!({"preStop": {"sleep": {"seconds": 90}}});
    let (_, output, _) = inject(container, annotations, json!({})).await;
    assert_eq!(output.matches("memory: \"1Gi\"").count(), 2);
    for expected in
        ["--status-listen=[::]:9000", "--drain=100s", "imagePullSecrets:\n    - name: a"]
    {
        assert!(output.contains(expected), "no {expected} in {output}");
    }
}

#[tokio::test]
async fn yaml_that_kubectl_puts_up_with_passes() {
    let service = "kind: Service\nmetadata: {labels: {a: 1, a: 1}}\n";
    let pod = "apiVersion: v1\nkind: Pod\nspec:\n  containers:\n  - name: a\n    args: [\n      one\n    ]\n";
    let (code, output, error) = run(&format!("{service}---\n{pod}")).await;
    assert!(code == 0 && output.starts_with(service) && output.contains("- one"), "{error}");
}

#[tokio::test]
async fn a_pod_with_plain_inbound_calls_has_the_time_to_linger_and_its_app_stops_soon() {
    let plain = |more: Value| {
        let mut all =
            json!({"outrigger.io/inbound-plain": "true", "outrigger.io/control": "c:15010"});
        all.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        all
    };
    for (annotations, sleep, grace) in [
        (plain(json!({})), 5, 125),
        (plain(json!({"outrigger.io/linger": "20s", "outrigger.io/app-concurrency": "1"})), 5, 50),
        (plain(json!({"outrigger.io/drain": "35s"})), 35, 125),
        (json!({"outrigger.io/inbound-plain": "true"}), 35, 125),
        (json!({"outrigger.io/inbound-plain": "false"}), 35, 65),
    ] {
        let (_, output, errors) = inject(serving(json!(null)), annotations, json!({})).await;
        let times =
            [format!(" seconds: {sleep}\n"), format!("terminationGracePeriodSeconds: {grace}\n")];
        assert_shows(&(output.clone() + &errors), &[&times[0], &times[1]]);
        assert_eq!(output.contains("--inbound-plain"), sleep != 35 || grace == 125);
    }

    // As a default for all pods, it must not stop one that only calls.
    let defaults = plain(json!({"outrigger.io/app-concurrency": "1"}));
    let (code, output, _) = inject(json!({"name": "app"}), defaults, json!({})).await;
    assert!(
        code == 0 && !output.contains("--inbound-plain") && !output.contains("--app-concurrency")
    );
    let taken = json!({"name": "app", "ports": [{"containerPort": 15006}]});
    assert!(inject(taken, plain(json!({})), json!({})).await.2.contains("it needs port 15006"));
}

#[tokio::test]
async fn one_annotation_points_the_apps_eureka_client_at_its_sidecar() {
    const URL: &str = "EUREKA_CLIENT_SERVICEURL_DEFAULTZONE";
    let mut app = serving(json!(null));
    app["env"] =
        json!([{"name": "KEPT", "value": "1"}, {"name": URL, "value": "http://old/eureka"}]);
    let annotations =
        json!({"outrigger.io/eureka-listen": "true", "outrigger.io/inbound-plain": "true"});
    let (_, output, errors) = inject(app.clone(), annotations.clone(), json!({})).await;
    let flags =
        ["--eureka-listen=15003", "--inbound-plain=true", "--health-url=tcp://localhost:80"];
    assert_shows(&output, &flags);
    assert_shows(&output, &["KEPT", "http://127.0.0.1:15003/eureka", "EUREKA_CLIENT_REGION"]);
    assert_eq!((output.matches(URL).count(), errors.as_str()), (1, ""));
    // The app says these itself.
    assert!(
        !["--name", "--app-port", "--instance-id", "http://old"]
            .iter()
            .any(|one| output.contains(one))
    );

    let (_, output, _) = inject(json!({"name": "no-ports"}), annotations.clone(), json!({})).await;
    assert!(output.contains("--inbound-plain=true") && !output.contains("--register"), "{output}");
    // Nothing says that it listens at all, so it is ready without an open port.
    assert!(!output.contains("/health"), "{output}");
    let probed = json!({"name": "app", "readinessProbe": {"httpGet": {"path": "/up", "port": 81}}});
    let (_, output, _) = inject(probed, annotations.clone(), json!({})).await;
    assert_shows(&output, &["--health-url=http://localhost:81/up", "/health"]);
    let (_, output, _) =
        inject(app.clone(), annotations.clone(), json!({"restartPolicy": "Never"})).await;
    assert_shows(&output, &["--register=false", URL]);

    app["args"] = json!(["--eureka.client.service-url.defaultZone=http://old/eureka"]);
    assert_shows(
        &inject(app.clone(), annotations, json!({})).await.2,
        &["may go around the sidecar"],
    );
    for (value, expected) in [
        ("127.0.0.1:8761", "http://127.0.0.1:8761/eureka"),
        ("false", "--name=orders"),
        ("80", "the sidecar needs port 80"),
        ("0.0.0.0:1", "give true, false or a port's number"),
    ] {
        let (_, output, errors) =
            inject(app.clone(), json!({"outrigger.io/eureka-listen": value}), json!({})).await;
        assert_shows(&(output + &errors), &[expected]);
    }
}
