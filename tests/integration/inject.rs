//! What `outrigger inject` makes of a pod. The interop suite runs the result.

use crate::support::*;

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
        ("user", "0", "not root"),
        ("drain-containers", "ap", r#"no container "ap""#),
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
    let (code, output, warnings) = inject_text(&text).await;
    assert_eq!((code, output), (0, text));
    assert_shows(&warnings, &["hostNetwork", "outrigger.io/inject is disabled"]);
    assert_eq!(warnings.lines().count(), 2);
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
        let (code, _, error) = inject_text(&format!("apiVersion: v1\nkind: Pod\n{rest}")).await;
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
async fn a_pod_with_plain_inbound_calls_has_the_time_to_linger_and_its_app_needs_no_sleep() {
    let plain = |more: Value| {
        let mut all =
            json!({"outrigger.io/inbound-plain": "true", "outrigger.io/control": "c:15010"});
        all.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        all
    };
    for (annotations, sleep, grace, warns) in [
        (plain(json!({})), 0, 125, false),
        (
            plain(json!({"outrigger.io/linger": "20s", "outrigger.io/app-concurrency": "1"})),
            0,
            50,
            false,
        ),
        (plain(json!({"outrigger.io/drain": "35s"})), 35, 125, false),
        (json!({"outrigger.io/inbound-plain": "true"}), 0, 125, true),
        (json!({"outrigger.io/inbound-plain": "false"}), 35, 65, false),
    ] {
        let (_, output, errors) = inject(serving(json!(null)), annotations, json!({})).await;
        assert_shows(&output, &[&format!("terminationGracePeriodSeconds: {grace}\n")]);
        assert_eq!(output.contains(&format!(" seconds: {sleep}\n")), output.contains("sleep"));
        assert_eq!(
            (output.contains("sleep"), errors.contains("minReadySeconds")),
            (sleep > 0, warns)
        );
        assert_eq!(output.contains("--inbound-plain"), grace != 65);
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
    let annotations = json!({"outrigger.io/eureka-listen": "true", "outrigger.io/inbound-plain": "true", "outrigger.io/control": "c:15010"});
    let (_, output, errors) = inject(app.clone(), annotations.clone(), json!({})).await;
    assert_shows(&output, &["--eureka-listen=15003", "--inbound-plain=true"]);
    assert_shows(&output, &["KEPT", "http://127.0.0.1:15003/eureka", "EUREKA_CLIENT_REGION"]);
    assert_eq!((output.matches(URL).count(), errors.as_str()), (1, ""));
    // The app says these itself.
    assert!(
        !["--name", "--app-port", "--instance-id", "--health-url", "http://old"]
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

#[tokio::test]
async fn the_sidecars_user_is_left_to_the_cluster_unless_it_must_be_known() {
    let as_user = |id: u32| json!({"securityContext": {"runAsUser": id}});
    let (capture, user) = ("outrigger.io/capture", "outrigger.io/user");
    for (annotations, spec, expected) in [
        (json!({}), json!({}), &[][..]),
        (json!({}), as_user(1000680000), &[]),
        (json!({}), as_user(0), &["15001"]),
        (json!({user: "7"}), json!({}), &["7"]),
        (json!({capture: "true"}), json!({}), &["0", "15001"]),
        (json!({capture: "true", user: "7"}), json!({}), &["0", "7"]),
    ] {
        let (_, output, _) = inject(json!({"name": "app"}), annotations, spec).await;
        let (_, added) = output.split_once("initContainers").unwrap();
        let users = added.lines().filter_map(|line| line.trim().strip_prefix("runAsUser: "));
        assert_eq!(users.collect::<Vec<_>>(), expected);
        assert_eq!(output.contains("--user=7"), expected == ["0", "7"]);
    }
}

#[tokio::test]
async fn the_sidecar_has_a_limit_on_cpu_where_all_the_pods_containers_have_one() {
    let limited = |cpu: Value| json!({"name": "app", "resources": {"limits": {"cpu": cpu}}});
    for (containers, given, expected) in [
        (json!([limited(json!("250m")), limited(json!(0.5))]), None, "cpu: 500m "),
        (limited(json!(4)), None, "cpu: 1000m "),
        (limited(json!("10m")), None, "cpu: 100m "),
        (limited(json!(4)), Some("none"), ""),
        (json!([limited(json!(1)), {"name": "other"}]), None, ""),
    ] {
        let annotations = given.map_or(json!({}), |cpu| json!({"outrigger.io/cpu-limit": cpu}));
        let (_, output, _) = inject(containers, annotations, json!({})).await;
        assert_shows(&flat(&output), &[&format!("limits: {expected}memory: 256Mi")]);
    }
}

#[tokio::test]
async fn a_pod_that_is_bound_to_one_zone_has_it_on_any_cluster() {
    const ZONE: &str = "topology.kubernetes.io/zone";
    let within = |terms: &[&[&str]]| {
        let term =
            |zones| json!({"matchExpressions": [{"key": ZONE, "operator": "In", "values": zones}]});
        let required = json!({"nodeSelectorTerms": terms.iter().map(term).collect::<Value>()});
        json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": required}}})
    };
    for (spec, expected) in [
        (json!({"nodeSelector": {ZONE: "a"}}), "value: a"),
        (within(&[&["b"], &["b"]]), "value: b"),
        (within(&[&["a", "b"]]), "valueFrom"),
        (within(&[&["a"], &["b"]]), "valueFrom"),
    ] {
        let (_, output, _) = inject(json!({"name": "app"}), json!({}), spec).await;
        assert_shows(&flat(&output), &[&format!("OUTRIGGER_ZONE {expected}")]);
    }
}

#[tokio::test]
async fn what_looks_like_a_number_or_a_switch_stays_text() {
    let pod = "apiVersion: v1\nkind: Pod\nmetadata:\n  labels: {app: a, version: 1.10}\n  \
               annotations: {outrigger.io/log-level: off}\nspec: {containers: [{name: a}]}";
    let (_, output, _) = inject_text(pod).await;
    assert_shows(&output, &["--metadata=version=1.10", "--log-level=off", "version: 1.10"]);
    // This is what Helm makes of `off`.
    let helm = json!({"outrigger.io/log-level": "false"});
    assert_eq!(inject(json!({"name": "app"}), helm, json!({})).await.0, 0);
}

#[tokio::test]
async fn a_service_link_is_no_setting_and_a_port_still_is() {
    let link = "tcp://10.96.0.7:80";
    let mut command = outrigger(&format!("--tied run {ANY_PORTS}"));
    command.envs(["APP", "SECURE", "NACOS"].map(|name| (format!("OUTRIGGER_{name}_PORT"), link)));
    assert_eq!(Process::spawn(command).await.status("/ready").await.status, 200);

    for (value, port) in [(link, "15002"), ("udp://[fd00::7]:53", "15002"), ("7", "7")] {
        let mut command = outrigger("intercept --dry-run");
        command.env("OUTRIGGER_PORT", value);
        assert_shows(&finished(command).await.1, &[&format!("--to-ports {port}\n")]);
    }
}
