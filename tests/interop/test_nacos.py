"""What is Nacos's own."""

import json
import time
from collections import Counter

import pytest
from harness import answers, eventually, http, instances, lasting_port, metric, self_signed, serving
from registries import SECRET, WRONG, Nacos, is_signed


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


def test_later_groups_are_discovered_as_backups_and_a_blank_namespace_is_public(nacos):
    own = nacos.join("svc", "--nacos-group=SHOP,DEFAULT_GROUP", "--nacos-namespace=", label="own")
    nacos.join("svc", label="shared")
    nacos.join("common")
    eventually(lambda: len(serving(own.sidecar, "svc")) == 2 and serving(own.sidecar, "common"))
    assert set(answers(own.sidecar, "svc")) == {"own"}
    assert own.address not in instances(nacos.sidecar(), "svc")
    own.set_health("DOWN")
    eventually(lambda: set(answers(own.sidecar, "svc")) == {"shared"})


def test_services_are_read_at_the_pace_that_a_server_allows(mesh, nacos):
    names, relay, spent = [f"s{number}" for number in range(150)], nacos.relay(), Counter()
    nacos.add_services(names, mesh.app().port)

    def limit(request):
        second = int(time.monotonic())
        spent[second] += request.kind == "SubscribeServiceRequest"
        return (
            request.kind in ["SubscribeServiceRequest", "ServiceListRequest"]
            and spent[second] > 50
            and 503
        )

    relay.refuse = limit
    caller = mesh.sidecar(*relay.flags, "--prefetch-services=150")
    eventually(lambda: all(serving(caller, name) for name in names))
    assert (
        caller.count("the registry limits requests") and len(relay.asked("ServerCheckRequest")) == 1
    )

    relay.refuse, relay.requests = lambda _: None, []
    assert http(mesh.sidecar(*relay.flags).url("/s7/"))[0] == 200
    first = next(
        one for one in relay.asked("SubscribeServiceRequest") if one.fields["serviceName"] == "s7"
    )
    assert (first.client_ip, first.headers["app"]) == ("127.0.0.1", "outrigger")


@pytest.mark.parametrize("has_http", [True, False], ids=["with-http", "grpc-only"])
def test_what_is_disabled_during_a_break_gets_no_calls_after_it(mesh, nacos, has_http):
    members, relay = [nacos.join("svc", label=label) for label in "abc"], nacos.relay()
    lone = nacos.join("lone", "--nacos-cluster=SH")
    relay.http.refuse = lambda request: "/ns/" in request.path and not has_http and 404
    caller = mesh.sidecar(*relay.flags, "--fetch-interval=200ms")
    eventually(lambda: len(serving(caller, "svc")) == 3 and serving(caller, "lone"))
    relay.cut()
    eventually(lambda: metric(caller, 'outrigger_registry_up{registry="nacos"}') == 0)
    for member in members[1:]:
        nacos.instance("PUT", "svc", member.address, enabled="false")
    nacos.instance("PUT", "lone", lone.address, enabled="false", clusterName="SH")
    eventually(lambda: len(serving(lone.sidecar, "svc")) == 1 and not serving(lone.sidecar, "lone"))
    relay.is_cut = False
    eventually(lambda: serving(caller, "svc") == {members[0].address})
    assert set(answers(caller, "svc")) == {"a"}
    # Over gRPC, a service with no instance left looks like one that a server has forgotten.
    eventually(lambda: bool(serving(caller, "lone")) != has_http)
    nacos.instance("PUT", "svc", members[1].address, enabled="true")
    eventually(lambda: len(serving(caller, "svc")) == 2)


def test_what_a_server_has_only_forgotten_during_a_break_keeps_its_calls(mesh, nacos):
    kept, forgotten, relay = (
        nacos.join("svc", label="a"),
        nacos.join("svc", label="b"),
        nacos.relay(),
    )
    witness, caller = nacos.join("witness"), mesh.sidecar(*relay.flags, "--fetch-interval=200ms")
    eventually(lambda: len(serving(caller, "svc")) == 2 and serving(caller, "witness"))
    relay.cut()
    eventually(lambda: metric(caller, 'outrigger_registry_up{registry="nacos"}') == 0)
    forgotten.sidecar.kill()
    eventually(lambda: serving(kept.sidecar, "svc") == {kept.address})
    returns, relay.is_cut = caller.count("answers again"), False
    eventually(lambda: caller.count("answers again") > returns)
    # Nothing counts as having left until the registry has settled, and then all at once.
    witness.leave()
    eventually(lambda: not serving(caller, "witness"))
    assert set(answers(caller, "svc")) == {"a", "b"}


def test_tls_on_the_grpc_port_goes_with_a_plain_login_only_when_that_is_asked_for(mesh, nacos):
    tls = self_signed(mesh.directory, "IP:127.0.0.1")
    relay, login = nacos.relay(tls), nacos.flags()[1]
    trust = f"--registry-ca={tls[0]}"
    mesh.sidecar(*relay.flags, trust).printed("cannot fetch the registry.*add --nacos-tls")
    both = mesh.sidecar(f"--nacos=https://127.0.0.1:{relay.port}", login, trust)
    both.printed("cannot fetch the registry.*cannot log in.*--nacos-tls")
    assert not [query for query in relay.http.queries if "login" in query]
    mesh.sidecar(*relay.flags, "--nacos-tls").printed("cannot fetch the registry.*TLS failed")

    own = ["--name=svc", f"--app-port={mesh.app().port}", "--advertise=127.0.0.1"]
    sidecar = mesh.sidecar(*relay.flags, trust, "--nacos-tls", "--fetch-interval=200ms", *own)
    eventually(lambda: serving(sidecar, "svc"))


def test_requests_are_signed_with_an_access_key_which_is_never_logged(mesh, nacos):
    relay, file = nacos.relay(), mesh.directory / "key"
    relay.refuse = lambda request: "module" in request.fields and not is_signed(request) and 403
    file.write_text(f"id:{WRONG}\r\n", "utf-16")
    own = ["--name=svc", f"--app-port={mesh.app().port}", "--advertise=127.0.0.1"]
    flags = ["--nacos-access-key-file", file, "--fetch-interval=200ms", "--log-level=trace"]
    sidecar = mesh.sidecar(*relay.flags, *flags, *own)
    sidecar.printed("cannot register.*refuses access")
    file.write_text(f"id:{SECRET}\n")
    eventually(lambda: serving(sidecar, "svc"))
    assert not sidecar.count(WRONG) + sidecar.count(SECRET)

    document = {"dataId": "app.properties", "group": "DEFAULT_GROUP", "content": "greeting=hello"}
    assert nacos.send("POST", "v1/cs/configs", accessToken=nacos.token(), **document)[0] == 200
    reader = mesh.sidecar(
        *relay.flags, f"--nacos-access-key=id:{SECRET}", "--app-config=nacos:app.properties"
    )
    eventually(lambda: "hello" in http(reader.url("/app-config", "admin-listen"))[1])
    assert is_signed(eventually(lambda: relay.asked("ConfigBatchListenRequest"))[0])
