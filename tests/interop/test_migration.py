"""A fleet in several registries at once."""

import os
import subprocess
from pathlib import Path

from harness import answers, eventually, http, instances, no_failed_call, serving
from registries import Consul, Nacos, OpenZooKeeper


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
