"""Services in DNS, against dnsmasq and Consul."""

import json
import socket
from contextlib import suppress
from threading import Thread
from types import SimpleNamespace

import pytest
from harness import (
    Process,
    answers,
    eventually,
    http,
    instances,
    lasting_port,
    self_signed,
    serving,
)
from registries import Consul, Dns


@pytest.fixture
def dns(mesh):
    return Dns(mesh).start()


def caller_of(dns, *flags):
    return dns.mesh.sidecar(f"--dns-server=127.0.0.1:{dns.port}", *flags)


def test_both_families_are_instances_and_search_domains_apply(dns):
    hosts = [f"--host-record=db.mesh.test,{ips}" for ips in ["127.0.0.2,::1", "127.0.0.3"]]
    # The server refuses to say anything of this name's other family.
    dns.answer(*hosts, "--address=/only.example/127.0.0.4", "--local=/other.test/")
    names = ["--dns-service=db=db:5432", "--dns-service=v4=only.example.:80"]
    caller = caller_of(
        dns, *names, "--dns-service=none=no.mesh.test.:1", "--dns-search=other.test,mesh.test"
    )
    eventually(lambda: serving(caller, "db") == {"127.0.0.2:5432", "127.0.0.3:5432", "[::1]:5432"})
    assert serving(caller, "v4") == {"127.0.0.4:80"}


def test_https_is_checked_against_the_name_which_is_also_the_host(mesh, dns):
    (certificate, key), port = self_signed(mesh.directory, "DNS:web.mesh.test"), lasting_port()
    own = ["-www", "-key", key, "-cert", certificate, "-accept", f"127.0.0.1:{port}"]
    mesh.own(Process("openssl", "s_server", *own))
    dns.answer("--host-record=web.mesh.test,127.0.0.1")
    plain = f"web.mesh.test:{mesh.app().port}"
    services = [f"--dns-service=safe=https://web.mesh.test:{port}", f"--dns-service=plain={plain}"]
    rules = mesh.rules({"defaults": {"tls": {"ca_file": str(certificate)}}})
    caller = caller_of(dns, *services, "--rules", rules)
    eventually(lambda: http(caller.url("/safe/"))[0] == 200)
    assert json.loads(http(caller.url("/plain/echo"))[1])["headers"]["host"] == plain


def test_an_answer_is_kept_for_its_ttl(dns):
    dns.answer(
        "--host-record=long.mesh.test,127.0.0.2,::2,3600",
        "--host-record=short.mesh.test,127.0.0.2,::2",
    )
    caller = caller_of(
        dns, *[f"--dns-service={name}={name}.mesh.test.:80" for name in ["long", "short"]]
    )
    eventually(lambda: "".join(dns.process.lines).count("query[A] short") >= 3)
    assert "".join(dns.process.lines).count("query[A] long") == 1
    assert len(serving(caller, "long")) == 2


def test_srv_weights_share_the_calls_and_priorities_take_over_in_turn(mesh, dns):
    apps = {name: mesh.app(name) for name in ["heavy", "light", "second", "third"]}
    ranks = {"heavy": "10,30", "light": "10,10", "second": "20,0", "third": "30,0"}
    records = [
        f"--srv-host=_svc._tcp.mesh.test,a.mesh.test,{apps[n].port},{ranks[n]}" for n in apps
    ]
    dns.answer("--host-record=a.mesh.test,127.0.0.1", *records)
    caller = dns.sidecar("--rules", mesh.rules({"defaults": {"balancer": "round_robin"}}))
    eventually(lambda: len(serving(caller, "svc")) == 4)
    assert answers(caller, "svc") == {"heavy": 30, "light": 10}
    for gone, heir in [(["heavy", "light"], "second"), (["second"], "third")]:
        for name in gone:
            apps[name].kill()
        eventually(lambda heir=heir: set(answers(caller, "svc")) == {heir})

    # A target of "." says that there is no such service.
    dns.answer("--srv-host=_svc._tcp.mesh.test")
    eventually(lambda: not instances(caller, "svc"))


def udp_relay(mesh, port, answer):
    """A server with no TCP. `answer` is given each query, and a way to ask the one at `port`."""
    listener = socket.socket(type=socket.SOCK_DGRAM)
    listener.bind(("127.0.0.1", lasting_port()))

    def ask(query):
        with socket.socket(type=socket.SOCK_DGRAM) as own:
            own.settimeout(5)
            own.sendto(query, ("127.0.0.1", port))
            return own.recv(65535)

    def serve():
        with suppress(OSError):
            while True:
                query, sender = listener.recvfrom(65535)
                if reply := answer(query, ask):
                    listener.sendto(reply, sender)

    Thread(target=serve, daemon=True).start()
    mesh.own(SimpleNamespace(kill=listener.close))
    return f"--dns-server=127.0.0.1:{listener.getsockname()[1]}"


def test_consuls_dns_gives_every_instance_though_it_cuts_its_answers_without_a_word(mesh):
    consul = Consul(mesh, acl={}, dns_port=lasting_port()).start()
    counts = {"few": 12, "many": 150}
    for name, count in counts.items():
        for number in range(1, count + 1):
            consul.client.agent.service.register(name, f"{name}{number}", f"127.0.1.{number}", 80)
    names = [f"--dns-service={name}={name}.service.consul." for name in counts]
    names += [f"--dns-service={name}-a={name}.service.consul.:80" for name in counts]
    caller = mesh.sidecar(f"--dns-server=127.0.0.1:{consul.dns_port}", *names)
    for name, count in counts.items():
        for kind in [name, f"{name}-a"]:
            eventually(lambda kind=kind, count=count: len(serving(caller, kind)) == count)
    only_udp = mesh.sidecar(udp_relay(mesh, consul.dns_port, lambda query, ask: ask(query)), *names)
    eventually(lambda: len(serving(only_udp, "few-a")) == 12)


def test_aliases_large_answers_and_addresses_that_come_only_with_the_srv_records(mesh, dns):
    large = [f"--srv-host=_big._tcp.mesh.test,a.mesh.test,{port}" for port in range(1, 101)]
    records = ["--host-record=a.mesh.test,127.0.0.1", "--cname=alias.mesh.test,a.mesh.test"]
    records += ["--srv-host=_svc._tcp.mesh.test,a.mesh.test,80", *large]
    dns.answer(*records, "--srv-host=_svc._tcp.mesh.test,gone.mesh.test,81")
    names = ["--dns-service=big=_big._tcp.mesh.test.", "--dns-service=alias=alias.mesh.test.:80"]
    caller = dns.sidecar(*names)
    eventually(lambda: len(serving(caller, "big")) == 100)
    assert serving(caller, "alias") == serving(caller, "svc") == {"127.0.0.1:80"}
    assert not dns.process.count("query[A] a.mesh.test")


def test_a_server_that_refuses_edns_works_and_a_name_without_an_answer_hides_no_other(mesh, dns):
    dns.answer("--host-record=web.mesh.test,127.0.0.1")

    def answer(query, ask):
        has_edns, format_error = query[11] > 0, b"\x81\x81"
        if b"silent" not in query:
            return query[:2] + format_error + query[4:] if has_edns else ask(query)

    names = [
        f"--dns-service={name}={name}.mesh.test.:{mesh.app().port}" for name in ["silent", "web"]
    ]
    caller = mesh.sidecar(udp_relay(mesh, dns.port, answer), *names)
    assert http(caller.url("/web/")) == (200, "app /")
