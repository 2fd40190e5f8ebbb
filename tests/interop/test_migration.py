"""A fleet in several registries at once."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from harness import answers, eventually, http, instances, no_failed_call, serving
from registries import JSON, Consul, Dns, Nacos, OpenZooKeeper


def test_an_app_is_in_all_and_one_that_is_away_holds_up_no_other(mesh):
    eureka = mesh.control().url("/eureka", "http-listen")
    nacos, consul, zookeeper = (kind(mesh).start() for kind in [Nacos, Consul, OpenZooKeeper])
    member = nacos.join("svc", f"--eureka={eureka}", *consul.flags(), *zookeeper.flags())
    callers = [one.sidecar() for one in [consul, zookeeper]]
    callers.append(mesh.sidecar(f"--eureka={eureka}", "--fetch-interval=200ms"))

    def all_see(expected, callers):
        for caller in callers:
            eventually(lambda one=caller: serving(one, "svc") == expected)

    all_see({member.address}, [*callers, nacos.sidecar(), member.sidecar])
    command = [os.environ["OUTRIGGER"], "status", "--admin", member.sidecar.address("admin-listen")]
    eventually(
        lambda: b" in eureka, nacos, consul, zookeeper\n" in subprocess.check_output(command)
    )

    nacos.kill()
    assert http(member.sidecar.url("/drain", "admin-listen"), "POST")[0] == 202
    all_see(set(), callers)
    # An operator's word at one registry ends the drain in all.
    [service_id] = {check["ServiceID"] for check in consul.client.agent.checks().values()}
    consul.client.agent.service.maintenance(service_id, False)
    all_see({member.address}, callers)
    member.leave()
    all_see(set(), callers)


def test_a_service_is_the_union_or_that_of_the_first_that_has_it(mesh):
    nacos, consul = Nacos(mesh).start(), Consul(mesh).start()
    old = consul.join("svc", *nacos.flags(), "--register-in=consul", label="old")
    union = nacos.sidecar(*consul.flags())
    first = nacos.sidecar(*consul.flags(), "--combine=first")
    reverse = nacos.sidecar(*consul.flags(), "--combine=first", "--registry-order=Consul")
    eventually(lambda: serving(first, "svc") == {old.address})

    with no_failed_call(first.url("/svc/")):
        both = nacos.join("svc", *consul.flags(), label="both")
        eventually(lambda: serving(reverse, "svc") == {old.address, both.address})
        new = nacos.join("svc", label="new")
        eventually(lambda: serving(first, "svc") == {both.address, new.address})
    sources = {old.address: "consul", both.address: "nacos", new.address: "nacos"}
    eventually(
        lambda: {at: one["source"] for at, one in instances(union, "svc").items()} == sources
    )
    assert "new" not in answers(reverse, "svc")


@pytest.mark.parametrize("has_http", [True, False], ids=["with-http", "grpc-only"])
def test_what_is_disabled_in_nacos_gets_no_calls_by_consul_but_what_has_moved_does(mesh, has_http):
    nacos, consul = Nacos(mesh).start(), Consul(mesh).start()
    a, b = (nacos.join("svc", *consul.flags(), label=label) for label in "ab")
    relay = nacos.relay()
    relay.http.refuse = lambda request: "/ns/" in request.path and not has_http and 404

    def caller():
        return mesh.sidecar(*relay.flags, *consul.flags(), "--fetch-interval=200ms")

    def sees(sidecar, *members):
        eventually(lambda: serving(sidecar, "svc") == {one.address for one in members})

    early = caller()
    eventually(lambda: [one["source"] for one in instances(early, "svc").values()] == ["nacos"] * 2)
    nacos.instance("PUT", "svc", b.address, enabled="false")
    sees(early, a)
    assert set(answers(early, "svc")) == {"a"}
    if has_http:
        sees(caller(), a)
    nacos.instance("PUT", "svc", b.address, enabled="true")
    sees(early, a, b)

    b.leave()
    eventually(lambda: b.address not in instances(early, "svc"))
    own = ["--name=svc", f"--app-port={b.app.port}", "--advertise=127.0.0.1"]
    consul.sidecar(*own)
    sees(early, a, b)


def test_an_instance_is_one_under_a_host_name_and_under_its_address(mesh):
    eureka, consul, dns = (
        mesh.control().url("/eureka", "http-listen"),
        Consul(mesh).start(),
        Dns(mesh).start(),
    )
    dns.answer("--host-record=box.mesh.test,127.0.0.1")
    ports = {name: mesh.app(name).port for name in ["named", "resolved", "well"]}
    for name, port in ports.items():
        consul.client.agent.service.register("svc", name, "box.mesh.test", port)
        record = {"instanceId": name, "app": "SVC", "dataCenterInfo": {"name": "MyOwn"}}
        record |= {"hostName": "127.0.0.1" if name == "resolved" else "BOX.mesh.test"}
        record |= {"ipAddr": "127.0.0.1" if name == "resolved" else "127.0.0.9"}
        record |= {"status": "UP" if name == "well" else "OUT_OF_SERVICE"}
        body = json.dumps({"instance": record | {"port": {"$": port, "@enabled": "true"}}})
        assert http(f"{eureka}/apps/SVC", "POST", JSON, body.encode())[0] == 204
    caller = consul.sidecar(f"--eureka={eureka}", dns.flags()[0], "--prefetch-services=0")
    eventually(lambda: len(instances(caller, "svc")) == 3)
    consul.client.agent.service.register("svc", "more", "box.mesh.test", mesh.app("more").port)
    eventually(lambda: len(instances(caller, "svc")) == 4 and len(serving(caller, "svc")) == 2)
    assert set(answers(caller, "svc")) == {"well", "more"}


def test_registries_that_are_not_named_have_no_thread_or_socket(mesh):
    sidecar = mesh.sidecar()
    sidecar.printed("started")
    process = Path(f"/proc/{sidecar.popen.pid}")
    names = {(task / "comm").read_text().strip() for task in process.glob("task/*")}
    assert names == {"outrigger", "worker-0"}
    owned = {os.readlink(fd) for fd in process.glob("fd/*")}
    rows = [row.split() for table in process.glob("net/[tu][cd]p*") for row in table.open()]
    listening = "0A"
    assert [row[3] for row in rows if f"socket:[{row[9]}]" in owned] == [listening] * 3
