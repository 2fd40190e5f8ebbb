"""What is ZooKeeper's own."""

import json
import signal

import pytest
from harness import eventually, instances, no_failed_call, serving
from registries import OpenZooKeeper, ZooKeeper


@pytest.fixture
def zookeeper(mesh):
    return ZooKeeper(mesh).start()


def test_a_sidecar_registers_again_after_its_session_has_expired(zookeeper):
    caller, member = zookeeper.sidecar(), zookeeper.join("svc", "--lease-duration=2s")
    eventually(lambda: serving(caller, "svc"))
    member.sidecar.popen.send_signal(signal.SIGSTOP)
    eventually(lambda: not instances(caller, "svc"))
    member.sidecar.popen.send_signal(signal.SIGCONT)
    eventually(lambda: serving(caller, "svc") == {member.address})


def test_a_new_process_takes_over_the_node_of_one_that_was_killed(zookeeper):
    caller, old = zookeeper.sidecar(), zookeeper.join("svc", "--instance-id=one")
    eventually(lambda: serving(caller, "svc"))
    with zookeeper.client() as client, no_failed_call(caller.url("/svc/")):
        owner = client.exists("/services/svc/one").ephemeralOwner
        acls, _ = client.get_acls("/services/svc/one")
        assert owner and {acl.id.scheme for acl in acls} == {"digest"}
        other = zookeeper.join("svc")
        eventually(lambda: len(serving(caller, "svc")) == 2)
        old.sidecar.kill()
        new = zookeeper.join("svc", "--instance-id=one")
        eventually(lambda: serving(caller, "svc") == {new.address, other.address})
        assert client.exists("/services/svc/one").ephemeralOwner != owner


def test_a_chroot_a_root_and_a_node_that_turns_bad(mesh):
    zookeeper = OpenZooKeeper(mesh).start()
    caller = mesh.sidecar(f"--zookeeper=127.0.0.1:{zookeeper.port}/prod", "--zookeeper-root=apps/")
    with zookeeper.client() as client:
        node = json.dumps({"name": "svc", "id": "x", "address": "127.0.0.1", "port": 80})
        client.create("/prod/apps/svc/x", node.encode(), makepath=True)
        eventually(lambda: serving(caller, "svc") == {"127.0.0.1:80"})
        client.set("/prod/apps/svc/x", b"[")
        caller.printed("skipped an instance")
        assert serving(caller, "svc") == {"127.0.0.1:80"}
