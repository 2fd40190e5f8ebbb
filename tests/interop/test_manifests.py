"""Injection and the chart, judged by Helm, Kubernetes' schemas and its Pod Security admission."""

import base64
import filecmp
import json
import os
import socket
import ssl
import subprocess
from http.client import HTTPSConnection

import jsonpatch
import pytest
import yaml
from api_server import ApiServer
from harness import eventually, lasting_port, self_signed
from manifests import (
    CHART,
    DEPLOY,
    MANIFESTS,
    MTLS,
    chart,
    inject,
    objects,
    one,
    output,
    pods,
    start,
    validate,
)


@pytest.fixture(scope="module")
def is_restricted(tmp_path_factory):
    """Whether a pod, which must be valid, passes the strictest Pod Security level."""
    api = ApiServer(tmp_path_factory.mktemp("api"), lasting_port(), "secret")

    def passes(pod):
        named = pod | {"metadata": pod.get("metadata", {}) | {"name": "it", "namespace": "locked"}}
        status, text = api.send("POST", "/api/v1/namespaces/locked/pods?dryRun=All", named)
        assert status == 201 or "violates PodSecurity" in text, text
        return status == 201

    try:
        api.start().add_namespace("locked", {"pod-security.kubernetes.io/enforce": "restricted"})
        yield passes
    finally:
        api.kill()


@pytest.mark.parametrize("flags", [[], ["--sidecar=classic"], ["--capture"]])
def test_injected_manifests_are_valid_and_restricted_unless_captured(flags, is_restricted):
    text = inject(MANIFESTS, *flags)
    assert inject(text, *flags) == text
    assert text.startswith(MANIFESTS.split("---")[0])
    validate(objects(text) + objects(inject((DEPLOY / "example/shop.yaml").read_text(), *flags)))

    before, after = list(pods(objects(MANIFESTS))), list(pods(objects(text)))
    assert len(after) == 7
    for old, new in zip(before, after, strict=True):
        assert is_restricted(new) == (flags != ["--capture"])
        assert new["spec"].get("volumes") == old["spec"].get("volumes")
        app = new["spec"]["containers"][-1]
        assert {key: app[key] for key in app if key != "lifecycle"} == old["spec"]["containers"][0]


@pytest.mark.parametrize(
    ("values", "replicas", "roles"),
    [
        (['eureka.urls=["http://a/eureka","http://b/eureka"]'], 2, []),
        (["eureka.embedded=true", 'kubernetes.namespaces=["a","b"]'], 1, ["a", "b"]),
        (['eureka.secret="logins"', 'kubernetes.namespaces=["a","*"]'], 2, [None]),
        (["eureka.embedded=true", *MTLS, 'image.pullSecrets=[{"name":"a"}]'], 1, []),
    ],
)
def test_the_chart_is_valid_restricted_and_asks_for_little(values, replicas, roles, is_restricted):
    output("helm", "lint", "--strict", CHART, f"--set-json={values[0]}")
    resources = chart(*values)
    validate(resources)
    assert [is_restricted(pod) for pod in pods(resources)] == [True, True]
    assert one(resources, "Deployment", "control")["spec"]["replicas"] == replicas
    granted = [r for r in resources if r["kind"].endswith("Role") and "endpointslices" in str(r)]
    assert [role["metadata"].get("namespace") for role in granted] == roles
    assert all(rule["verbs"] == ["list", "watch"] for role in granted for rule in role["rules"])
    assert (chart(*values) == resources) == (MTLS[0] not in values)
    for pod in pods(resources):
        assert (
            "runAsUser" not in str(pod)
            and "cpu" in pod["spec"]["containers"][0]["resources"]["limits"]
        )


def test_the_charts_pods_can_be_placed():
    term = {"matchExpressions": [{"key": "pool", "operator": "Exists"}]}
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
    place = {"tolerations": [{"operator": "Exists"}], "nodeSelector": {"pool": "1.10"}}
    place |= {"affinity": {"nodeAffinity": required}, "priorityClassName": "high"}
    control = place | {"resources": {"requests": {"cpu": "2500m"}}}
    webhook = place | {"hostNetwork": True, "port": 9443, "podSecurityContext": {"runAsUser": 7}}
    values = [f"control={json.dumps(control)}", f"webhook={json.dumps(webhook)}"]
    resources = chart("eureka.embedded=true", *values)
    validate(resources)
    control, webhook = (pod["spec"] for pod in pods(resources))
    assert control | place == control and webhook | place == webhook
    assert control["containers"][0]["resources"]["limits"]["cpu"] == "2500m"
    assert webhook["hostNetwork"] and "--listen=[::]:9443" in webhook["containers"][0]["args"]
    assert webhook["securityContext"]["runAsUser"] == 7


def test_text_in_the_charts_values_stays_text_or_is_refused(mesh):
    values, rules = mesh.directory / "values.yaml", mesh.directory / "rules.yaml"
    rules.write_text("services: {a: {timeout: off, routes: [{to: [{subset: {version: 1.10}}]}]}}")
    values.write_text("""
        eureka: {embedded: true}
        image: {tag: 20260101}
        control: {flags: {log-level: off}}
        sidecar: {log-level: off, cpu-limit: 0.5, metadata: {version: "1.10"}}
    """)
    resources = chart(f"--values={values}", f"--set-file=rules={rules}")
    assert one(resources, "ConfigMap", "rules")["data"]["rules.yaml"] == rules.read_text()
    control, webhook = (pod["spec"]["containers"][0]["args"] for pod in pods(resources))
    assert "Usage" in output(os.environ["OUTRIGGER"], *control, "--help")
    injected = inject(
        MANIFESTS, *[word for word in webhook if word.startswith(("--set", "--image"))]
    )
    assert "--metadata=version=1.10" in injected and "outrigger:20260101" in injected

    for line in [
        "image: {tag: 1.10}",
        "sidecar: {metadata: {a: 1.10}}",
        f"rules: {{{rules.read_text()}}}",
    ]:
        values.write_text(line)
        with pytest.raises(AssertionError, match=r"put \S+ in quotes"):
            chart("eureka.embedded=true", f"--values={values}")


def test_the_chart_has_resources_for_cert_manager_and_the_prometheus_operator():
    resources = chart("eureka.embedded=true", "podMonitor.enabled=true", "webhook.certManager=true")
    assert {"PodMonitor", "Certificate", "PodDisruptionBudget"} < {r["kind"] for r in resources}
    ca, own = (r["spec"] for r in resources if r["kind"] == "Certificate")
    assert (
        one(resources, "Issuer", own["issuerRef"]["name"])["spec"]["ca"]["secretName"]
        == ca["secretName"]
    )
    assert ca["isCA"] and ca["privateKey"]["rotationPolicy"] == "Never"


def test_the_charts_control_plane_serves_its_rules(mesh):
    resources = chart("eureka.embedded=true", 'rules={"services":{"a":{"timeout":"3s"}}}')
    control = start(mesh, resources, "control", "--http-listen=0")
    control.printed("rules applied")
    control.printed('"started"')


def test_the_charts_webhook_patches_pods_as_inject_does_and_takes_a_new_certificate(mesh):
    values = ['eureka.urls=["http://eureka/eureka"]', "sidecar.capture=true"]
    resources = chart(*values, "webhook.certManager=true")
    config = one(resources, "MutatingWebhookConfiguration", "")["webhooks"][0]["clientConfig"]
    name = "{name}.{namespace}.svc".format(**config["service"])

    def issue():
        """The files of the Secret, as cert-manager would write them."""
        files = self_signed(mesh.directory, f"DNS:{name}")
        return {
            key: file.read_bytes() for key, file in zip(["tls.crt", "tls.key"], files, strict=True)
        }

    trusted = issue()
    data = {key: base64.b64encode(text) for key, text in trusted.items()}
    secret = {"kind": "Secret", "metadata": {"name": config["service"]["name"]}, "data": data}
    webhook = start(mesh, [*resources, secret], "webhook")
    host, port = webhook.address().split(":")

    def review(trusted, pod, operation="CREATE"):
        context = ssl.create_default_context(cadata=trusted["tls.crt"].decode())
        connection = HTTPSConnection(name)
        connection.sock = context.wrap_socket(
            socket.create_connection((host, port)), server_hostname=name
        )
        request = {"uid": "7", "kind": {"kind": "Pod"}, "operation": operation, "object": pod}
        body = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request}
        connection.request("POST", config["service"]["path"] + "?timeout=10s", json.dumps(body))
        answer = json.load(connection.getresponse())
        assert (answer["apiVersion"], answer["response"]["uid"]) == (body["apiVersion"], "7")
        return answer["response"]

    arguments = one(resources, "Deployment", "webhook")["spec"]["template"]["spec"]["containers"][
        0
    ]["args"]
    flags = [word for word in arguments[1:] if not word.startswith(("--tls", "--listen"))]
    for pod in pods(objects(MANIFESTS)):
        patch = json.loads(base64.b64decode(review(trusted, pod)["patch"]))
        patched = jsonpatch.apply_patch(pod, patch)
        [expected] = objects(inject(json.dumps(pod), *flags))
        assert patched == expected != pod
        assert (
            review(trusted, patched)
            == review(trusted, pod, "UPDATE")
            == {"uid": "7", "allowed": True}
        )

    on_host = review(trusted, pod | {"spec": pod["spec"] | {"hostNetwork": True}})
    assert "patch" not in on_host and "hostNetwork" in on_host["warnings"][0]
    refused = review(trusted, pod | {"metadata": {"annotations": {"outrigger.io/drain": "5"}}})
    assert not refused["allowed"]
    assert refused["status"]["message"].startswith(
        'annotation outrigger.io/drain: "5" needs a unit'
    )

    renewed = issue()
    for key, text in renewed.items():
        (mesh.directory / "webhook-tls" / key).write_bytes(text)

    def is_renewed():
        try:
            return review(renewed, pod)
        except ssl.SSLError:
            return False

    eventually(is_renewed, pause=0.2)


def test_the_images_are_archives_that_skopeo_reads_and_a_second_build_repeats(mesh):
    for directory in ["first", "second"]:
        build = [
            DEPLOY / "images",
            "example.com:5000/mesh/outrigger:1.10",
            mesh.directory / directory,
        ]
        output("env", "OUTRIGGER=/bin/true", *build)
    for name, user in [("outrigger.tar", "15001:15001"), ("outrigger-capture.tar", "0:0")]:
        archive = mesh.directory / "first" / name
        assert filecmp.cmp(archive, mesh.directory / "second" / name, shallow=False)
        for kind in ["oci-archive", "docker-archive"]:
            output("skopeo", "copy", f"{kind}:{archive}", f"dir:{mesh.directory}/{kind}")
            config = json.loads(output("skopeo", "inspect", "--config", f"{kind}:{archive}"))
            assert config["config"]["User"] == user
    with pytest.raises(AssertionError, match="is no image's name and tag"):
        output("env", "OUTRIGGER=/bin/true", DEPLOY / "images", 'a":1', mesh.directory)


def test_the_files_for_plain_hosts_name_real_flags_and_keys(mesh):
    services = yaml.safe_load((DEPLOY / "hosts/compose.yaml").read_text())["services"]
    commands = [one["command"] for one in services.values() if "build" in one]
    assert len(commands) == 3
    for command in commands:
        assert "Usage" in output(os.environ["OUTRIGGER"], *command, "--help")

    unit = (DEPLOY / "hosts/outrigger@.service").read_text()
    copy = mesh.directory / "outrigger@a.service"
    copy.write_text(unit.replace("/usr/local/bin/outrigger", os.environ["OUTRIGGER"]))
    checked = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True)
    assert (checked.returncode, "outrigger@" in checked.stderr) == (0, False), checked.stderr
