"""Java callers that nobody has touched, and the instances that `--inbound-plain` runs for them."""

import json
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from bench import open_loop, scenes
from differential.cases import Case
from differential.clients import CLIENTS
from harness import (
    JVM_PATIENCE,
    PLAIN,
    TRAINS,
    Process,
    eventually,
    http,
    metric,
    serving,
    spring_client,
)

HERE = Path(__file__).parent
GUNICORN = [sys.executable, "-m", "gunicorn", "--no-control-socket", "--bind=127.0.0.1:0"]
UVICORN = [sys.executable, "-m", "uvicorn", f"--app-dir={HERE}", "--lifespan=off", "--port=0"]


def server(mesh, *command):
    """Its port."""
    return int(mesh.own(Process(*command, group=True)).printed(r"127\.0\.0\.1:([1-9]\d*)\s")[1])


def join(mesh, eureka, service, label, *flags):
    app = mesh.app(label)
    own = [f"--name={service}", f"--app-port={app.port}", "--health-url=/health"]
    return app, mesh.sidecar(f"--eureka={eureka}", "--fetch-interval=200ms", *PLAIN, *own, *flags)


def test_a_stock_caller_stays_out_of_a_lane_and_loses_no_call_to_a_kill_or_a_stop(
    mesh, train, eureka
):
    lanes = {"a": [], "b": [], "c": [], "gray": ["--metadata=lane=gray"]}
    members = {name: join(mesh, eureka, "orders", name, *flags) for name, flags in lanes.items()}
    for _, sidecar in members.values():
        eventually(lambda sidecar=sidecar: len(serving(sidecar, "orders")) == 4)
    # It never hears of a change, as in the 95 s that its caches may take.
    stale = ["--eureka.client.registry-fetch-interval-seconds=3600"]
    stale += ["--eureka.client.register-with-eureka=false"]
    caller = mesh.spring("service", train, *spring_client(eureka, "caller"), *stale)
    urls = [caller.url("/balanced/orders"), caller.url("/feign/orders")]

    def calls(count):
        """Who answered so many GETs and POSTs of LoadBalancer and of OpenFeign."""
        ways = [(url, "GET", {}, None) for url in urls]
        ways += [(url, "POST", {"Content-Type": "text/plain"}, b"hello") for url in urls]
        answers = [http(*way) for way in ways for _ in range(count)]
        assert [answer for answer in answers if answer[0] != 200] == []
        return Counter(body.split()[0] for _, body in answers)

    def handovers(name, cause):
        series = f'outrigger_inbound_handovers_total{{service="orders",cause="{cause}"}}'
        return metric(members[name][1], series)

    assert set(calls(32)) == {"a", "b", "c"} and handovers("gray", "lane") == 32

    members["a"][0].kill()
    assert set(calls(32)) == {"b", "c"}
    assert handovers("a", "dead") + handovers("a", "unhealthy") == 32

    app, sidecar = members["b"]
    sidecar.popen.terminate()
    with ThreadPoolExecutor(1) as pool:
        exited = pool.submit(lambda: (time.sleep(2), app.kill()))
        while not exited.done():
            calls(4)
    assert set(calls(32)) == {"c"} and handovers("b", "draining") > 32


@pytest.mark.parametrize("train", TRAINS[:1], indirect=True)
@pytest.mark.parametrize("has_joined", [False, True])
def test_spring_boot_admin_sees_each_instance_as_it_is(mesh, train, eureka, has_joined):
    its_eureka = eureka
    if has_joined:
        flags = ["--eureka-listen=0", "--eureka-pass-through=all", "--fetch-interval=200ms"]
        its_eureka = mesh.sidecar(f"--eureka={eureka}", *flags).url("/eureka", "eureka-listen")
    quick = ["--spring.boot.admin.monitor.status-interval=500ms"]
    quick += ["--spring.boot.admin.monitor.status-lifetime=500ms"]
    admin = mesh.spring("admin", train, *spring_client(its_eureka, "admin"), *quick)
    seldom = ["--health-interval=1h", "--app-concurrency=1"]
    join(mesh, eureka, "watched", "base", *seldom)
    gray, _ = join(mesh, eureka, "watched", "gray", "--metadata=lane=gray", *seldom)

    def shown():
        status, body = http(admin.url("/applications/WATCHED"))
        found = json.loads(body)["instances"] if status == 200 else []
        return {one["info"].get("app"): one["statusInfo"]["status"] for one in found}

    eventually(lambda: shown() == {"base": "UP", "gray": "UP"}, JVM_PATIENCE, pause=0.5)
    # A sibling must not answer for it, with its health or its name.
    gray.kill()
    eventually(lambda: shown() == {"base": "UP", None: "DOWN"}, pause=0.5)


def test_python_servers_read_a_body_that_javas_client_sends_in_chunks(mesh):
    ports = [
        server(mesh, *UVICORN, "differential.apps:asgi"),
        server(mesh, *GUNICORN, f"--pythonpath={HERE}", "django_app"),
    ]
    direct = [f"http://127.0.0.1:{port}" for port in ports]
    inbound = [mesh.in_front_of(port).url("", "inbound-listen") for port in ports]
    outbound = [mesh.before(port).url("/svc") for port in ports]
    case = Case("POST", b"/", [("x-reply", "200 0 length")], b"hello world", "chunked")
    results = CLIENTS["java"]([(origin, case) for origin in [*direct, *inbound, *outbound]])
    is_whole = [bool(got and got[0] == 200 and got[2].endswith(case.body)) for got in results]
    assert is_whole[1:] == [False, True, True, True, True]


@pytest.mark.alone
def test_one_worker_apps_keep_serving_at_twice_their_capacity(mesh):
    state = [f"APP_STATE={mesh.directory}", f"PYTHONPATH={HERE.parents[1] / 'benches'}"]
    app = server(mesh, "env", *state, *GUNICORN, "bench.wsgi")
    sidecar = mesh.in_front_of(app, "--app-concurrency=1", "--health-url=/health")
    sidecar.printed("the app is UP")
    port = int(sidecar.address("inbound-listen").rpartition(":")[2])
    stage = scenes.Stage(port, "", mesh.directory, [app], None, None)

    within = open_loop.Stream(stage.path("/work?ms=20"), 30, 0, 3)
    open_loop.run(port, [within])
    served, failed_after = scenes.overload(stage)
    print(f"served {served:.2f} of the capacity")
    assert within.failed() == 0 and served >= 0.85 and failed_after == 0
    assert not any("is DOWN" in line for line in sidecar.lines)
