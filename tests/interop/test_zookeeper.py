"""What is ZooKeeper's own."""

import json
import signal
import subprocess

import pytest
from harness import eventually, http, instances, lasting_port, no_failed_call, self_signed, serving
from kazoo.security import make_acl
from registries import SECRET, WRONG, OpenZooKeeper, ZooKeeper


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


@pytest.mark.parametrize("prefetch", [0, 32])
def test_a_service_at_a_nested_path_is_called_with_dots(mesh, zookeeper, prefetch):
    zookeeper.add_services(["com/acme/orders", "com/acme"], mesh.app("old").port)
    caller = zookeeper.sidecar(f"--prefetch-services={prefetch}")
    for name in ["com.acme.orders", "com.acme"]:
        assert http(caller.url(f"/{name}/")) == (200, "old /")
    member = zookeeper.join("cart", "--register-as=zookeeper=/com/acme/shop/cart")
    eventually(lambda: serving(caller, "com.acme.shop.cart") == {member.address})
    assert len(instances(caller, "com.acme")) == 1 and not caller.count("skipped")
    member.leave()
    eventually(lambda: not instances(caller, "com.acme.shop.cart"))


def test_mutual_tls_and_sasl(mesh):
    certificate, key = self_signed(mesh.directory, "IP:127.0.0.1")
    store, logins, port = mesh.directory / "own.p12", mesh.directory / "jaas.conf", lasting_port()
    pack = ["pkcs12", "-export", "-in", certificate, "-inkey", key, "-passout", "pass:secret"]
    subprocess.run(["openssl", *pack, "-out", store], check=True)
    module = "org.apache.zookeeper.server.auth.DigestLoginModule"
    logins.write_text(f'Server {{ {module} required user_mesh="{SECRET}"; }};')
    settings = {"secureClientPort": port, "secureClientPortAddress": "127.0.0.1"}
    settings["serverCnxnFactory"] = "org.apache.zookeeper.server.NettyServerCnxnFactory"
    settings["authProvider.1"] = "org.apache.zookeeper.server.auth.SASLAuthenticationProvider"
    settings |= {"ssl.keyStore.location": store, "ssl.keyStore.password": "secret"}
    settings |= {"ssl.trustStore.location": certificate, "ssl.trustStore.type": "PEM"}
    zookeeper = OpenZooKeeper(mesh, f"-Djava.security.auth.login.config={logins}", **settings)
    with zookeeper.start().client() as client:
        client.create("/services", acl=[make_acl("sasl", "mesh", all=True)])

    server = [f"--zookeeper=127.0.0.1:{port}", f"--registry-ca={certificate}"]
    tls = [*server, "--zookeeper-tls", f"--registry-cert={certificate}", f"--registry-key={key}"]
    own = ["--name=svc", f"--app-port={mesh.app().port}", "--advertise=127.0.0.1"]
    sidecar = mesh.sidecar(*tls, "--zookeeper-sasl", f"--zookeeper-auth=mesh:{SECRET}", *own)
    eventually(lambda: serving(sidecar, "svc"))
    for flags, advice in [
        (server, "needs --zookeeper-tls"),
        ([*server, "--zookeeper-tls"], "--registry-cert"),
        ([*tls, f"--zookeeper-auth=mesh:{SECRET}"], "--zookeeper-auth"),
        ([*tls, "--zookeeper-sasl", f"--zookeeper-auth=mesh:{WRONG}"], "--zookeeper-auth"),
    ]:
        refused = mesh.sidecar(*flags, "--log-level=trace")
        refused.printed(f"cannot fetch the registry.*{advice}")
        assert not refused.count(SECRET) + refused.count(WRONG)
