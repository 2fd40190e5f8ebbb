"""What is Nacos's own."""

import json
import time

import pytest
from harness import answers, eventually, instances, lasting_port, serving
from registries import SECRET, Nacos


@pytest.fixture
def nacos(mesh):
    return Nacos(mesh).start()


def test_namespaces_and_groups_keep_fleets_apart(nacos):
    scopes = [[], ["--nacos-namespace=test"], ["--nacos-group=SHOP"]]
    members = [nacos.join("svc", *flags) for flags in scopes]
    for member in members:
        eventually(lambda one=member: serving(one.sidecar, "svc") == {one.address})


def test_calls_stay_in_the_cluster_and_a_weight_of_zero_gets_none(nacos):
    near = nacos.join("svc", "--zone=eu_1", label="near")
    far = nacos.join("svc", "--nacos-cluster=SH", "--metadata=weight=2.5", label="far")
    # With no look at the names, only a push can bring what follows.
    eventually(lambda: len(serving(far.sidecar, "svc")) == 2)
    caller = nacos.mesh.sidecar(*nacos.flags(), "--zone=eu_1", "--fetch-interval=1h")
    eventually(lambda: len(serving(caller, "svc")) == 2)
    assert set(answers(caller, "svc")) == {"near"}
    assert set(answers(far.sidecar, "svc")) == {"far"}
    listed = json.loads(nacos.instance("GET", "svc", far.address, "/list"))["hosts"]
    assert {(one["clusterName"], one["weight"]) for one in listed} == {("eu-1", 1), ("SH", 2.5)}

    nacos.instance("PUT", "svc", near.address, clusterName="eu-1", weight=0)
    eventually(lambda: instances(caller, "svc")[near.address]["weight"] == 0)
    assert set(answers(caller, "svc")) == {"far"}


def test_an_operator_disables_an_instance_and_its_sidecar_leaves_it_so(nacos):
    member = nacos.join("svc")
    eventually(lambda: serving(member.sidecar, "svc"))
    nacos.instance("PUT", "svc", member.address, enabled="false")
    eventually(lambda: member.standing()["overriddenStatus"] == "OUT_OF_SERVICE")
    eventually(lambda: not serving(member.sidecar, "svc"))
    nacos.instance("PUT", "svc", member.address, enabled="true")
    eventually(lambda: member.standing()["status"] == "UP" and serving(member.sidecar, "svc"))
    # The operator's "enabled" must not outlast the app's health.
    member.set_health("DOWN")
    eventually(lambda: not serving(member.sidecar, "svc"))


def test_a_persistent_instance_outlasts_its_sidecar_but_not_a_stop(nacos):
    kept, stopped = (nacos.join("kept", "--nacos-persistent") for _ in range(2))
    witness, caller = nacos.join("brief"), nacos.sidecar()
    eventually(lambda: len(serving(caller, "kept")) == 2 and serving(caller, "brief"))
    stopped.leave()
    kept.sidecar.kill()
    witness.sidecar.kill()
    eventually(lambda: not serving(caller, "brief"))
    eventually(lambda: serving(caller, "kept") == {kept.address})


def test_an_instance_that_nacos_finds_unhealthy_gets_no_calls(mesh, nacos):
    well, silent = nacos.join("svc"), f"127.0.0.1:{mesh.app('silent').port}"
    nacos.instance("POST", "svc", silent)
    eventually(lambda: serving(well.sidecar, "svc") == {well.address, silent})
    # It sends no heartbeats, so Nacos marks it after 15 s.
    eventually(lambda: serving(well.sidecar, "svc") == {well.address})


def test_a_token_is_renewed_and_a_dead_server_is_passed_over(mesh):
    nacos = Nacos(mesh)
    nacos.token_seconds = 2
    servers = f"127.0.0.1:{lasting_port()},http://nacos:{SECRET}@127.0.0.1:{nacos.port}/nacos"
    nacos.start()
    caller = mesh.sidecar(f"--nacos={servers}", "--fetch-interval=200ms")
    expired = time.monotonic() + 3 * nacos.token_seconds
    eventually(lambda: time.monotonic() > expired)
    member = nacos.join("svc")
    eventually(lambda: serving(caller, "svc") == {member.address})
    assert "cannot fetch" not in "".join(caller.lines)


def test_a_login_in_a_file_goes_before_one_in_the_url(mesh, nacos):
    member, file = nacos.join("svc"), mesh.directory / "login"
    file.write_text(f"nacos:{SECRET}\n")
    url = f"http://nacos:old@127.0.0.1:{nacos.port}"
    caller = mesh.sidecar(f"--nacos={url}", "--nacos-auth-file", file, "--fetch-interval=200ms")
    eventually(lambda: serving(caller, "svc") == {member.address})
