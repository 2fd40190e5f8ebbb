"""The images, the chart and injected pods, under a real kubelet. Nothing here is timed."""

import re
from contextlib import contextmanager

import pytest
from guest import APPLY, PATIENCE, Guest, in_time
from manifests import DEPLOY
from workloads import (
    PROBE,
    deployment,
    load,
    namespace,
    pod,
    resource,
    server,
    service,
    template,
    within,
)

INJECT = "outrigger.io/inject"
CAPTURE = {"capture": "true"}
WAIT = f"--timeout={PATIENCE}s"
VALUES = [
    "eureka.embedded=true",
    'kubernetes.namespaces=["shop"]',
    # A pod's share of the one processor follows its request, and the webhook would starve.
    'control.resources.requests.cpu="150m"',
    'webhook.resources.requests.cpu="100m"',
    # An emulated processor may take longer than this for one call.
    'rules.defaults={"connect_timeout":"20s","retry":{"wait_for_instance":"60s"}}',
    'rules.services.night={"routes":[{"match":{"time":{"zone":"Europe/Berlin","days":["mon"]}}}]}',
]


@pytest.fixture(scope="session")
def guest(tmp_path_factory):
    guest = Guest(tmp_path_factory.mktemp("guest"))
    try:
        guest.until_ready()
        guest.apply(
            *namespace("shop", {INJECT: "enabled"}), *namespace("other", {INJECT: "enabled"})
        )
        guest.helm(*VALUES)
        # Each pod gets OUTRIGGER_APP_PORT=tcp://… for this.
        guest.apply(service("outrigger-app", "nothing", {"http": (80, 80)}))
        in_time(lambda: guest.attempt("get", "serviceaccount", "default").returncode == 0)
        yield guest
    finally:
        guest.stop()


@pytest.fixture
def cluster(guest):
    yield guest
    print(guest.kubectl("get", "pods,events", "--all-namespaces"))
    for name in ["shop", "other"]:
        guest.kubectl("delete", "deployments,jobs", "--all", "--cascade=foreground", "-n", name)
        guest.kubectl("delete", "pods,events", "--all", "-n", name)


def pods(cluster, app):
    return cluster.get("pods", f"--selector=app={app}")["items"]


def until_ready(cluster, *names, namespace="shop"):
    cluster.kubectl("wait", "--for=condition=Ready", WAIT, "-n", namespace, "pod", *names)


def log(cluster, name, container="app"):
    return cluster.attempt("logs", name, f"--container={container}").stdout


def fetch(cluster, name, *words):
    """The answer to a GET from within a pod, or nothing."""
    return cluster.attempt("exec", name, "-c", "app", "--", "wget", "-qO-", *words).stdout


def restarts(cluster):
    statuses = [one["status"] for one in cluster.get("pods")["items"]]
    kinds = ["initContainerStatuses", "containerStatuses"]
    return sum(one["restartCount"] for all in statuses for k in kinds for one in all.get(k, []))


@contextmanager
def no_failed_call(cluster, made):
    cluster.apply(pod("load", made))
    in_time(lambda: "ok " in log(cluster, "load"))
    before = log(cluster, "load").index("ok ")
    yield
    seen = len(log(cluster, "load").splitlines())
    in_time(lambda: len(log(cluster, "load").splitlines()) > seen + 20)
    answers = log(cluster, "load")[before:].splitlines()
    print(len(answers), "calls")
    assert [line for line in answers if not line.startswith("ok ")] == []


def roll(cluster, app):
    """Replaces a Deployment's pods, waits for the old ones' end, and returns the new names."""
    old = {one["metadata"]["name"] for one in pods(cluster, app)}
    cluster.kubectl("rollout", "restart", f"deployment/{app}")
    cluster.kubectl("rollout", "status", f"deployment/{app}", WAIT)
    in_time(lambda: not old & {one["metadata"]["name"] for one in pods(cluster, app)})
    return [one["metadata"]["name"] for one in pods(cluster, app)]


def test_the_chart_installs_and_its_rules_may_name_a_time_zone(cluster):
    made = cluster.get("deployments", "--namespace=outrigger")["items"]
    assert [one["status"]["readyReplicas"] for one in made] == [1, 2]
    printed = cluster.kubectl("logs", "--namespace=outrigger", "deployment/outrigger-control")
    assert "rules applied" in printed


def test_the_example_is_injected_and_calls_a_name_that_only_the_registry_knows(cluster):
    # Its pods have no limits.
    cluster.kubectl("delete", "resourcequota", "cpu")
    cluster.kubectl(*APPLY, f"--filename={DEPLOY}/example/shop.yaml")
    for name in ["orders", "checkout"]:
        cluster.kubectl("rollout", "status", f"deployment/{name}", WAIT)
    cluster.apply(*namespace("shop", {INJECT: "enabled"}))
    [checkout] = pods(cluster, "checkout")
    added = [one["name"] for one in checkout["spec"]["initContainers"]]
    assert added == ["outrigger-intercept", "outrigger"]
    in_time(lambda: "200 OK" in log(cluster, checkout["metadata"]["name"]))
    assert restarts(cluster) == 0


@pytest.mark.parametrize(
    "annotations",
    [{}, {"sidecar": "classic"}, {"inbound-plain": "true"}],
    ids=["native", "classic", "inbound-plain"],
)
def test_a_rolling_update_under_load_fails_no_call(cluster, annotations):
    cluster.apply(deployment(server("orders", annotations), 2))
    cluster.kubectl("rollout", "status", "deployment/orders", WAIT)
    with no_failed_call(cluster, load("http://orders/", annotations | CAPTURE)):
        new = roll(cluster, "orders")
    assert log(cluster, "load").splitlines()[-1].split()[1] in new
    assert restarts(cluster) == 0


@pytest.mark.parametrize("style", ["native", "classic"])
def test_a_job_calls_through_its_sidecar_and_completes(cluster, style):
    cluster.apply(pod("orders", server("orders", {"drain": "0"})))
    until_ready(cluster, "orders")
    script = "wget -qO- 127.0.0.1:15001/orders/"
    if style == "classic":
        script += " && wget -qO /dev/null --post-data= 127.0.0.1:15000/quit"
    made = template("job", ["sh", "-c", script], {"sidecar": style})
    made["spec"]["restartPolicy"] = "Never"
    cluster.apply(resource("batch/v1", "Job", "job", spec={"template": made, "backoffLimit": 0}))
    status = in_time(lambda: cluster.get("job/job")["status"].get("conditions"))
    assert status[0]["type"] in ["SuccessCriteriaMet", "Complete"]
    assert log(cluster, "job/job").startswith("orders 8000")


def test_a_captured_call_ends_where_it_would_without_a_sidecar(cluster):
    quick = {"drain": "0"}
    never = {"readinessProbe": PROBE | {"httpGet": {"port": 1}}}
    several = {"shop": (80, 9000), "http": (81, 8000), "swapped": (8000, 9000)}
    idle = ["sh", "-c", "trap exit TERM; sleep 1d & wait"]
    callers = [pod("captured", template("a", idle, CAPTURE)), pod("direct", template("b", idle))]
    callers[1]["metadata"]["labels"][INJECT] = "disabled"
    cluster.apply(
        *[pod(name, server("stock", quick)) for name in ["stock-0", "stock-1"]],
        pod("cart", server("cart", quick)),
        pod("early", server("early", quick, **never)),
        service("cart", "cart", several),
        service("stock", "stock", {"http": (8000, 8000)}, clusterIP="None"),
        service("early", "early", {"http": (80, 8000)}, publishNotReadyAddresses=True),
        *callers,
        # The mesh does not watch this namespace.
        *within("other", pod("other-cart", server("other-cart", quick)), *callers),
        *within("other", service("cart", "other-cart", {"http": (80, 8000)})),
    )
    until_ready(cluster, "stock-0", "stock-1", "cart", "captured", "direct")
    until_ready(cluster, "other-cart", "captured", "direct", namespace="other")
    in_time(lambda: fetch(cluster, "direct", "early"))

    second = cluster.get("pod/stock-1")["status"]["podIP"]
    calls = {
        "shop cart": "cart 9000 cart",
        "shop cart:81": "cart 8000 cart:81",
        "shop cart.shop.svc.cluster.local:8000": "cart 9000 cart.shop.svc.cluster.local:8000",
        "shop early": "early 8000 early",
        "shop cart.other": "other-cart 8000 cart.other",
        f"shop --header=Host:stock {second}:8000": "stock-1 8000 stock",
        "other cart": "other-cart 8000 cart",
        "other cart.shop": "cart 9000 cart.shop",
    }
    for call, expected in calls.items():
        where, words = call.split(" ", 1)
        script = f"for _ in 1 2 3 4 5 6; do wget -qO- {words}; echo; done"
        for caller in ["direct", "captured"]:
            printed = cluster.kubectl(
                "exec", "-n", where, caller, "-capp", "--", "sh", "-c", script
            )
            assert set(printed.splitlines()) == {expected}, (caller, call)

    scrape = fetch(cluster, "captured", "127.0.0.1:15020/metrics")
    counted = re.findall(r'outrigger_requests_total.service="(.+?)",outcome="success". 6', scrape)
    assert {name.replace(".shop", "") for name in counted} == {
        "cart",
        "cart:shop",
        "cart:swapped",
        "early",
    }


def test_a_pod_that_is_ready_without_a_sidecar_is_ready_with_one(cluster):
    quick, stale = {"drain": "0"}, [{"containerPort": 80}]
    by_command = {"exec": {"command": ["true"]}, "timeoutSeconds": 20}
    slow = PROBE | {"initialDelaySeconds": 10, "successThreshold": 2}
    # The probe's port looks like the app's here, and the declared one is right.
    side = PROBE | {"httpGet": {"path": "/ready", "port": 9000}}
    made = {
        "stale": server("stale", quick, ports=stale),
        "unprobed": server("unprobed", quick, ports=stale, readinessProbe=None),
        "command": server("command", quick, readinessProbe=by_command),
        "slow": server(
            "slow", quick, readinessProbe=slow, startupProbe=PROBE | {"failureThreshold": 99}
        ),
        "side": server("side", quick, readinessProbe=side),
    }
    cluster.apply(*[pod(name, one) for name, one in made.items()])
    until_ready(cluster, *made)
    for name in ["stale", "command", "slow", "side"]:
        url = f"127.0.0.1:15001/{name}/"
        assert in_time(lambda url=url: fetch(cluster, "unprobed", url)).startswith(f"{name} 8000")


def test_compose_takes_the_app_out_before_it_stops_it(guest):
    guest.compose("up", "--detach", "--no-build", "--pull=never")
    in_time(lambda: "200 OK" in guest.compose("logs", "caller"))
    guest.compose("stop", "orders", "orders-sidecar")
    printed = guest.compose("logs", "--timestamps")
    guest.compose("down")
    print(printed)

    def first(text):
        return min(line.split("| ")[1].split()[0] for line in printed.splitlines() if text in line)

    # The caller knew before the app had gone, so no call has met a dead app.
    assert first("status=DOWN") < first("draining") and " 502 " not in printed


def test_mutual_tls_is_turned_on_without_a_failed_call(cluster):
    def orders(annotations):
        made = server("orders", annotations)
        made["spec"]["serviceAccountName"] = "orders"
        return deployment(made, 1)

    found = service("orders", "orders", {"http": (80, 8000)})
    cluster.apply(resource("v1", "ServiceAccount", "orders"), found, orders({}))
    cluster.kubectl("rollout", "status", "deployment/orders", WAIT)
    mtls = [*VALUES, "mtls.enabled=true", 'mtls.namespaces=["shop"]']
    with no_failed_call(cluster, load("http://127.0.0.1:15001/orders.shop/")):
        cluster.helm(*mtls, "mtls.permissive=true")
        # Only the control plane can tell this caller of the new pod, and it has no token.
        [new] = roll(cluster, "orders")
    assert log(cluster, "load").splitlines()[-1].split()[1] == new
    unmoved = ["pods", "--selector=outrigger.io/injected,!outrigger.io/authenticated", "-oname"]
    assert cluster.kubectl("get", *unmoved) == "pod/load\n"

    cluster.kubectl("delete", "pod/load")
    caller = load("http://127.0.0.1:15001/orders/", {"mtls": "true", "name": "default"})
    with no_failed_call(cluster, caller):
        cluster.helm(*mtls)
        cluster.apply(orders({"mtls": "true"}))
        [new] = roll(cluster, "orders")
    assert log(cluster, "load").splitlines()[-1].split()[1] == new
    assert "a certificate is in use" in log(cluster, new, "outrigger")
