"""What is Consul's own, on the stand-in, with py-consul on the other side."""

import json
import sys

import pytest
from consul import Check
from harness import answers, eventually, http, instances, lasting_port, self_signed, serving
from registries import HERE, SECRET, Consul


@pytest.fixture
def consul(mesh):
    return Consul(mesh).start()


def queries(consul):
    return json.loads(http(f"http://127.0.0.1:{consul.port}/stand-in/queries")[1])


def test_tags_metadata_and_weights_go_both_ways(mesh, consul):
    own = ["--consul-tags=blue,v=1", "--metadata=weight=3", "--metadata=team.name=x", "--zone=a"]
    member = consul.join("svc", *own)
    [entry] = eventually(lambda: consul.client.health.service("svc", passing=True)[1])
    assert entry["Service"]["Tags"] == ["blue", "v=1", "team.name=x"]
    assert entry["Service"]["Meta"] == {"weight": "3", "zone": "a", "secure": "false"}
    assert entry["Service"]["Weights"]["Passing"] == 3

    port, agent = mesh.app().port, consul.client.agent
    given = {"tags": ["canary", "version=v2"], "meta": {"zone": "b"}, "check": Check.ttl("1m")}
    agent.service.register("other", port=port, weights={"Passing": 10, "Warning": 2}, **given)
    for tell, weight in [(agent.check.ttl_pass, 10), (agent.check.ttl_warn, 2)]:
        tell("service:other")

        def seen(weight=weight):
            listed = instances(member.sidecar, "other").get(f"127.0.0.1:{port}")
            return listed and (listed["status"], listed["weight"]) == ("UP", weight) and listed

        metadata = eventually(seen)["metadata"]
    assert metadata == {"tag.canary": "true", "version": "v2", "zone": "b", "datacenter": "dc1"}


def test_maintenance_is_an_override_and_ending_it_undoes_a_drain(consul):
    member = consul.join("svc", "--instance-id=one")
    eventually(lambda: serving(member.sidecar, "svc"))
    consul.client.agent.service.maintenance("one", True)
    eventually(lambda: member.standing()["overriddenStatus"] == "OUT_OF_SERVICE")
    eventually(lambda: not serving(member.sidecar, "svc"))
    consul.kill()
    consul.start()
    eventually(lambda: "_service_maintenance:one" in consul.client.agent.checks())
    http(member.sidecar.url("/drain", "admin-listen"), "POST")
    consul.client.agent.service.maintenance("one", False)
    eventually(lambda: member.standing()["held"] is None and serving(member.sidecar, "svc"))


def test_an_app_is_not_registered_while_it_starts_or_stops(mesh, consul):
    app = mesh.app()
    http(f"http://127.0.0.1:{app.port}/health", "POST", body=b"DOWN")
    own = ["--name=svc", f"--app-port={app.port}", "--health-url=/health", "--drain=1h"]
    sidecar = consul.sidecar(*own)
    assert '"registered": false' in http(sidecar.url("/service-registry", "admin-listen"))[1]
    assert consul.client.health.service("svc")[1] == []
    http(f"http://127.0.0.1:{app.port}/health", "POST", body=b"UP")
    eventually(lambda: consul.client.health.service("svc")[1])
    sidecar.popen.terminate()
    eventually(lambda: not consul.client.health.service("svc")[1])
    assert sidecar.popen.poll() is None


def test_a_second_data_centre_is_a_backup_and_a_lost_one_hides_nothing(mesh, consul):
    near = consul.join("svc", label="near")
    far = {"ID": "far", "Service": "svc", "Port": mesh.app("far").port}
    consul.client.catalog.register("remote", "127.0.0.1", far, dc="dc2")
    caller = consul.sidecar("--consul-datacenters=dc1,lost,dc2")
    eventually(lambda: len(serving(caller, "svc")) == 2)
    assert set(answers(caller, "svc")) == {"near"}
    caller.printed("consul/lost.*No path to datacenter")
    near.set_health("DOWN")
    eventually(lambda: set(answers(caller, "svc")) == {"far"})


@pytest.mark.parametrize("index", [0, 2])
def test_an_index_that_goes_back_is_started_over_and_never_sent_as_zero(consul, index):
    caller = consul.sidecar()
    for port in range(1, 6):
        consul.client.agent.service.register("svc", f"id{port}", port=port)
    eventually(lambda: len(serving(caller, "svc")) == 5)
    eventually(lambda: "/v1/health/service/svc?index=6&wait=30s" in queries(consul))
    http(f"http://127.0.0.1:{consul.port}/stand-in/index?to={index}")
    consul.client.agent.service.register("svc", "new", port=6)
    eventually(lambda: len(serving(caller, "svc")) == 6)
    assert not [query for query in queries(consul) if "index=0" in query]


def test_a_large_catalog_is_followed_with_two_blocking_queries(consul):
    agent = consul.client.agent
    for number in range(60):
        agent.service.register(f"s{number}", port=80, check=Check.ttl("1h"))
    caller = consul.sidecar()
    eventually(lambda: any("state/any?index" in query for query in queries(consul)))
    agent.check.ttl_pass("service:s7")
    eventually(lambda: serving(caller, "s7"))
    # No check changes with this.
    agent.service.register("s7", port=81, check=Check.ttl("1h"))
    eventually(lambda: serving(caller, "s7") == {"127.0.0.1:81"})
    blocking = {query.split("?")[0] for query in queries(consul) if "index=" in query}
    assert blocking == {"/v1/catalog/services", "/v1/health/state/any"}


def test_mutual_tls_and_a_token_from_a_file_as_windows_saves_it(mesh):
    (certificate, key), port = self_signed(mesh.directory, "IP:127.0.0.1"), lasting_port()
    Consul(mesh).serve(sys.executable, HERE / "consul_stand_in.py", port, SECRET, certificate, key)
    token = mesh.directory / "token"
    token.write_text("stale\r\n", "utf-16")
    files = {"registry-ca": certificate, "registry-cert": certificate, "registry-key": key}
    flags = [f"--{flag}={path}" for flag, path in (files | {"consul-token-file": token}).items()]
    own = ["--name=svc", f"--app-port={mesh.app().port}", "--advertise=127.0.0.1"]
    sidecar = mesh.sidecar(f"--consul=https://127.0.0.1:{port}", *flags, *own)
    eventually(lambda: "403" in http(sidecar.url("/service-registry", "admin-listen"))[1])
    token.write_text(f"{SECRET}\r\n", "utf-16")
    eventually(lambda: serving(sidecar, "svc"))
