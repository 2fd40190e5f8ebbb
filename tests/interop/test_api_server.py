"""The chart, installed into Kubernetes' own API server. Its containers run as plain processes."""

import base64
import json
import os

import pytest
from api_server import ApiServer
from harness import eventually, http, instances, lasting_port, self_signed, serving
from manifests import CHART, MANIFESTS, MTLS, chart, inject, objects, one, output, start, validate

HOOKS = "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations"
SHOP = "/api/v1/namespaces/shop"
LABEL = "outrigger.io/inject"


@pytest.fixture
def api(mesh):
    api = mesh.own(ApiServer(mesh.directory, lasting_port(), "secret")).start()
    api.add_namespace("shop", {"pod-security.kubernetes.io/enforce": "restricted"})
    return api


def install(api, *values):
    """Installs or upgrades the release, and returns its resources."""
    where = ["mesh", "--namespace=mesh", f"--kubeconfig={api.kubeconfig(api.token)}"]
    settings = [f"--set-json={value}" for value in values]
    output("helm", "upgrade", *where, CHART, "--install", "--create-namespace", *settings)
    return objects(output("helm", "get", "manifest", *where))


def pod(name="plain", labels=None, annotations=None):
    plain = one(objects(MANIFESTS), "Pod", "plain")
    plain["metadata"] |= {"name": name, "annotations": annotations or {}}
    plain["metadata"]["labels"] |= labels or {}
    return plain


def token(api, namespace, account, *audiences):
    path = f"/api/v1/namespaces/{namespace}/serviceaccounts"
    api.send("POST", path, {"metadata": {"name": account}})
    request = {"spec": {"audiences": audiences}}
    return api.ask("POST", f"{path}/{account}/token", request)["status"]["token"]


def start_as_its_account(mesh, api, resources, component, *flags):
    """With no rights but those that the chart gives it."""
    spec = one(resources, "Deployment", component)["spec"]["template"]["spec"]
    config = api.kubeconfig(token(api, "mesh", spec["serviceAccountName"]))
    mesh.patch.setenv("KUBECONFIG", str(config))
    process = start(mesh, resources, component, *flags)
    process.address()
    return process


def start_control(mesh, api, resources, *flags):
    return start_as_its_account(mesh, api, resources, "control", "--http-listen=0", *flags)


def start_webhook(mesh, api, resources):
    webhook = start_as_its_account(mesh, api, resources, "webhook")
    lead_to(api, resources, webhook)
    eventually(lambda: is_injecting(api))
    return webhook


def lead_to(api, resources, webhook):
    """Points the webhook's Service at that process, since no cluster IP leads anywhere."""
    name = one(resources, "Service", "webhook")["metadata"]["name"]
    alias = {"type": "ExternalName", "externalName": "localhost", "ipFamilyPolicy": None}
    api.ask("PATCH", f"/api/v1/namespaces/mesh/services/{name}", {"spec": alias})
    [config] = api.ask("GET", HOOKS)["items"]
    for hook in config["webhooks"]:
        hook["clientConfig"]["service"]["port"] = int(webhook.address().split(":")[1])
    api.ask("PUT", f"{HOOKS}/{config['metadata']['name']}", config)


def is_injecting(api):
    probe = pod(labels={LABEL: "enabled"})
    probe["spec"]["serviceAccountName"] = "plain"
    return "injected" in api.send("POST", f"{SHOP}/pods?dryRun=All", probe)[1]


def bundle(api):
    [config] = api.ask("GET", HOOKS)["items"]
    [only] = {hook["clientConfig"].get("caBundle", "") for hook in config["webhooks"]}
    return base64.b64decode(only).decode()


def apply(api, resource, owner="argocd"):
    """On the server, as Argo CD and Flux do. Returns the status code."""
    metadata, version = resource["metadata"], resource["apiVersion"]
    within = f"/namespaces/{metadata['namespace']}" if "namespace" in metadata else ""
    path = f"/{'api' if version == 'v1' else 'apis'}/{version}{within}/{resource['kind'].lower()}s"
    query = f"{metadata['name']}?fieldManager={owner}&force=true"
    return api.send("PATCH", f"{path}/{query}", resource, "application/apply-patch+yaml")[0]


def test_an_upgrade_keeps_what_is_trusted_and_an_uninstall_keeps_the_ca(mesh, api):
    values = ["eureka.embedded=true", *MTLS]
    before = install(api, *values)
    # In release 0.1.0, Helm wrote the one certificate there, and the pods had it from a Secret.
    released = self_signed(mesh.directory, "DNS:old")[0].read_text()
    config, old = (
        one(before, "MutatingWebhookConfiguration", ""),
        one(before, "Deployment", "webhook"),
    )
    for hook in config["webhooks"]:
        hook["clientConfig"]["caBundle"] = base64.b64encode(released.encode()).decode()
    old["spec"]["template"]["spec"]["containers"][0]["args"] = ["webhook", "--tls-cert=tls.crt"]
    owned = api.ask("GET", HOOKS)["items"][0]["metadata"]
    for resource in [config, old]:
        resource["metadata"] |= {key: owned[key] for key in ["labels", "annotations"]}
        assert apply(api, resource, "helm") == 200
    for replicas in [1, 2]:
        after = install(api, *values, f"webhook.replicas={replicas}")
        start_as_its_account(mesh, api, after, "webhook")
        assert bundle(api).count("BEGIN") == replicas + 1
        assert "".join(released.split()) in "".join(bundle(api).split())
    trusted = bundle(api)
    install(api, *values, "webhook.replicas=3")
    output(
        "helm", "rollback", "mesh", "--namespace=mesh", f"--kubeconfig={api.kubeconfig(api.token)}"
    )
    assert bundle(api) == trusted
    assert one(after, "Secret", "ca") == one(before, "Secret", "ca")
    config = api.kubeconfig(api.token)
    output("helm", "uninstall", "mesh", "--namespace=mesh", f"--kubeconfig={config}")
    assert api.ask("GET", HOOKS)["items"] == []
    assert one(install(api, *values), "Secret", "ca") == one(before, "Secret", "ca")


def test_injection_goes_on_through_a_new_rendering_a_new_replica_and_a_wiped_bundle(mesh, api):
    api.add_namespace("mesh")
    resources = chart("eureka.embedded=true", *MTLS)
    assert {apply(api, resource) for resource in resources} == {201}
    first = start_webhook(mesh, api, resources)
    trusted = bundle(api)

    again = chart("eureka.embedded=true", *MTLS)
    refused = [one["kind"] for one in again if one["kind"] != "Service" and apply(api, one) != 200]
    # Another CA for the mesh would cut off every sidecar.
    assert refused == ["Secret"] and bundle(api) == trusted

    second = start_as_its_account(mesh, api, again, "webhook")
    for webhook in [first, second]:
        reviewed = webhook.count("reviewed a pod")
        lead_to(api, again, webhook)
        eventually(lambda w=webhook, n=reviewed: is_injecting(api) and w.count("reviewed") > n)

    [config] = api.ask("GET", HOOKS)["items"]
    for hook in config["webhooks"]:
        del hook["clientConfig"]["caBundle"]
    api.ask("PUT", f"{HOOKS}/{config['metadata']['name']}", config)
    eventually(lambda: bundle(api).count("BEGIN") == 2 and is_injecting(api))
    assert trusted in bundle(api)


def test_a_pod_that_a_quota_on_cpu_admits_is_admitted_with_its_sidecar(mesh, api):
    start_webhook(mesh, api, install(api, "eureka.embedded=true"))
    hard, quota = {"limits.cpu": "9"}, f"{SHOP}/resourcequotas"
    api.ask("POST", quota, {"metadata": {"name": "cpu"}, "spec": {"hard": hard}})
    api.ask("PATCH", f"{quota}/cpu/status", {"status": {"hard": hard, "used": {"limits.cpu": "0"}}})
    given = pod(labels={LABEL: "enabled"})
    eventually(
        lambda: "must specify limits.cpu" in api.send("POST", f"{SHOP}/pods?dryRun=All", given)[1]
    )
    for container in given["spec"]["containers"] + given["spec"]["initContainers"]:
        container["resources"] = {"limits": {"cpu": "500m"}}
    assert (
        api.ask("POST", f"{SHOP}/pods", given)["spec"]["initContainers"][0]["name"] == "outrigger"
    )


def test_a_running_sidecar_keeps_its_stream_when_mutual_tls_is_turned_on_permissively(mesh, api):
    port, values = lasting_port(), ["eureka.embedded=true"]
    sidecar = mesh.sidecar(f"--control=http://127.0.0.1:{port}")
    for step, more in enumerate([[], [*MTLS, "mtls.permissive=true"]]):
        resources = install(api, *values, *more, f'rules={{"services":{{"step-{step}":{{}}}}}}')
        control = start_control(mesh, api, resources, f"--listen={port}")
        eventually(lambda s=step: f"step-{s}" in http(sidecar.url("/rules", "admin-listen"))[1])
        control.kill()


def test_labelled_pods_are_injected_as_they_are_created_and_never_the_releases_own(mesh, api):
    start_webhook(mesh, api, install(api, "eureka.embedded=true"))
    api.add_namespace("meshed", {LABEL: "enabled"})
    for namespace in ["mesh", "kube-system"]:
        labelled = {"metadata": {"labels": {LABEL: "enabled"}}}
        api.ask("PATCH", f"/api/v1/namespaces/{namespace}", labelled)

    def sidecars(namespace, label):
        given = pod(labels={LABEL: label} if label else None)
        made = api.ask("POST", f"/api/v1/namespaces/{namespace}/pods?dryRun=All", given)
        return [one["name"] for one in made["spec"]["initContainers"]].count("outrigger")

    labels = [None, "enabled", "disabled"]
    expected = {"meshed": [1, 1, 0], "shop": [0, 1, 0], "mesh": [0, 0, 0], "kube-system": [0, 0, 0]}
    assert {at: [sidecars(at, label) for label in labels] for at in expected} == expected

    odd = pod(annotations={"outrigger.io/drain": "5"})
    status, text = api.send("POST", "/api/v1/namespaces/meshed/pods", odd)
    assert (status, "needs a unit" in text) == (400, True), text


@pytest.mark.parametrize("namespaces", [["shop"], ["shop", "*"]])
def test_a_services_pods_reach_a_sidecar_by_way_of_the_slice_controller(mesh, api, namespaces):
    api.start_controllers("endpointslice-controller")
    resources = install(api, f"kubernetes.namespaces={json.dumps(namespaces)}")
    control = start_control(mesh, api, resources)
    sidecar = mesh.sidecar(f"--control=http://{control.address()}")
    # A sidecar is told only of the services that it has called.
    eventually(lambda: http(sidecar.url("/orders/"))[0] == 404)

    node = {"name": "node", "labels": {"topology.kubernetes.io/zone": "a"}}
    api.ask("POST", "/api/v1/nodes", {"metadata": node})
    spec = {"selector": {"app": "plain"}, "ports": [{"port": 80, "targetPort": 8000}]}
    named = {"name": "orders", "labels": {"metadata.outrigger.io/team": "red"}}
    api.ask("POST", f"{SHOP}/services", {"metadata": named, "spec": spec})

    def report(number, ready):
        """As a kubelet would. Nothing calls these addresses."""
        address, conditions = f"192.0.2.{number}", [{"type": "Ready", "status": str(ready)}]
        status = {"podIP": address, "podIPs": [{"ip": address}], "conditions": conditions}
        api.ask("PATCH", f"{SHOP}/pods/pod-{number}/status", {"status": status})

    for number in [1, 2]:
        given = pod(f"pod-{number}")
        given["spec"]["nodeName"] = "node"
        api.ask("POST", f"{SHOP}/pods", given)
        report(number, True)
    first, second = "192.0.2.1:8000", "192.0.2.2:8000"
    eventually(lambda: serving(sidecar, "orders") == {first, second})
    metadata = instances(sidecar, "orders")[first]["metadata"]
    assert (metadata["zone"], metadata["team"]) == ("a", "red")
    report(2, False)
    eventually(lambda: serving(sidecar, "orders") == {first})
    report(2, True)
    api.ask("DELETE", f"{SHOP}/pods/pod-1?gracePeriodSeconds=0")
    eventually(lambda: serving(sidecar, "orders") == {second})
    assert control.count("cannot watch") == 0


def test_a_pod_is_certified_as_its_service_account_and_by_no_other_token(mesh, api):
    resources = install(api, "eureka.embedded=true", *MTLS)
    control, ca = start_control(mesh, api, resources), mesh.directory / "control-ca"
    # The chart's certificate is for a name that only a cluster's DNS knows.
    output(os.environ["OUTRIGGER"], "ca", ca, "--control-name=127.0.0.1")

    flags = [f"--control-ca={ca}/ca.crt", f"--control=https://{control.address()}"]
    given = pod(annotations={"outrigger.io/mtls": "strict"})
    given["spec"]["serviceAccountName"] = "plain"
    [injected] = objects(inject(json.dumps(given), *flags, "--set=register=false"))
    validate([injected])
    spec = api.ask("POST", f"{SHOP}/pods", injected)["spec"]
    container = spec["initContainers"][0]
    projection = spec["volumes"][-1]["projected"]["sources"][0]["serviceAccountToken"]
    mounted = f"{container['volumeMounts'][0]['mountPath']}/{projection['path']}"

    def sidecar(text):
        path = mesh.directory / f"token-{len(mesh.processes)}"
        path.write_text(text)
        words = [word.replace(mounted, str(path)) for word in container["args"][1:]]
        words = [word for word in words if "listen=" not in word]
        return mesh.sidecar(*words, "--inbound-listen=127.0.0.1:0")

    audience = projection["audience"]
    own = sidecar(token(api, "shop", "plain", audience))
    own.printed("a certificate is in use.*spiffe://mesh.local/plain")
    for other in [token(api, "shop", "plain"), token(api, "default", "plain", audience)]:
        sidecar(other).printed("the token is missing or wrong")
