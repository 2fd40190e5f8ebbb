"""Several Consul agents: behind one address, and without a leader."""

import random

import pytest
from harness import eventually, http, serving
from registries import SECRET, Consul
from relays import HttpRelay


def joining(mesh, first, name, **settings):
    own = {"node_name": name, "bootstrap": False, "retry_join": [f"127.0.0.1:{first.port - 1000}"]}
    return Consul(mesh, **(first.settings | own | settings)).start()


@pytest.mark.parametrize("has_acls", [True, False], ids=["acls-in-turn", "open-at-random"])
def test_behind_a_load_balancer_there_is_one_record_and_its_drain_stands(mesh, has_acls):
    server = (Consul(mesh) if has_acls else Consul(mesh, acl={})).start()
    agents = [server, *[joining(mesh, server, name, server=False) for name in "bc"]]
    balancer = mesh.own(HttpRelay(*[agent.port for agent in agents]))
    if not has_acls:
        lots = random.Random(1)
        balancer.choose = lambda: lots.choice(agents).port
    caller, app = server.sidecar(), mesh.app()
    flags = [f"--consul=127.0.0.1:{balancer.port}", f"--consul-token={SECRET}", "--drain=0"]
    flags += ["--name=svc", "--instance-id=one", f"--app-port={app.port}", "--advertise=127.0.0.1"]
    flags += ["--heartbeat-interval=200ms", "--lease-duration=1m"]

    def holders():
        return [agent for agent in agents if "one" in agent.client.agent.services()]

    def after_heartbeats():
        before = len(balancer.queries)
        eventually(lambda: sum("check/update" in one for one in balancer.queries[before:]) > 20)

    # What earlier processes have left behind.
    for agent in agents[:2]:
        agent.client.agent.service.register("svc", "one", "127.0.0.1", app.port)
    sidecar = mesh.sidecar(*flags)
    after_heartbeats()
    assert len(holders()) == 1
    eventually(lambda: serving(caller, "svc"))

    assert http(sidecar.url("/drain", "admin-listen"), "POST")[0] == 200
    after_heartbeats()
    [holder] = holders()
    assert "_service_maintenance:one" in holder.client.agent.checks()
    assert not serving(caller, "svc") and not sidecar.count("undone the drain")
    # An operator's word still counts.
    holder.client.agent.service.maintenance("one", False)
    eventually(lambda: serving(caller, "svc"))

    assert http(sidecar.url("/drain", "admin-listen"), "POST")[0] == 200
    holder.client.agent.service.deregister("one")
    after_heartbeats()
    [holder] = holders()
    assert "_service_maintenance:one" in holder.client.agent.checks()

    sidecar.popen.terminate()
    assert sidecar.popen.wait() == 0
    assert holders() == [] and server.client.health.service("svc")[1] == []


def test_one_id_on_two_agents_is_two_instances_and_a_lost_leader_hides_neither(mesh):
    first = Consul(mesh, acl={}).start()
    second = joining(mesh, first, "b")
    members = [agent.join("svc", "--instance-id=one") for agent in [first, second]]
    addresses = {member.address for member in members}
    for member in members:
        eventually(lambda one=member: serving(one.sidecar, "svc") == addresses)
    members[0].leave()
    assert "one" in second.client.agent.services()
    second.client.kv.put("config/app/greeting", "hello")

    eventually(lambda: len(first.client.status.peers()) == 2)
    first.kill()
    eventually(lambda: not second.client.status.leader())
    late = second.sidecar("--app-config=consul:/config/app")
    eventually(lambda: members[1].address in serving(late, "svc"))
    assert "hello" in http(late.url("/app-config", "admin-listen"))[1]
