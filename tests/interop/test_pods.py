"""Injected pods and real iptables, in network namespaces."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from cluster import AS_SIDECAR, DNS, PROGRAM, Node, Pod, injected
from harness import JVM_PATIENCE, eventually, spring_command

HERE = Path(__file__).parent
FLEET = [f"--eureka=http://{DNS}:8761/eureka", "--drain=2s"]
GREETER = """
import socket
server = socket.create_server(("", 2525), family=socket.AF_INET6, dualstack_ipv6=True)
print("listening", flush=True)
while True:
    with server.accept()[0] as peer:
        peer.sendall(b"220 hello")
        peer.sendall(b" then " + peer.makefile("rb").read())
"""
SLOPPY = """
import socket, sys
server = socket.create_server(("", int(sys.argv[1])))
print("listening", flush=True)
while True:
    with server.accept()[0] as peer:
        head = b""
        while not head.endswith(b"\\n\\r\\n") and (more := peer.recv(1 << 16)):
            head += more
        if head:
            seen = f"{sys.argv[1]} {head.split()[1].decode()} {head.count(b'x-')}"
            peer.sendall(f"HTTP/1.1 200 OK\\r\\nExpires : -1\\r\\n\\r\\n{seen}".encode())
"""
LOGIN = """
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
class Whoami(BaseHTTPRequestHandler):
    protocol_version, user = "HTTP/1.1", "NTLM nobody"
    def do_GET(self):
        self.user = self.headers.get("Authorization", self.user)
        body = f"{self.user[5:]} at {sys.argv[1]};".encode()
        head = b"HTTP/1.1 200 OK\\r\\nContent-Length: %d\\r\\n\\r\\n" % len(body)
        self.wfile.write(head + body)
server = ThreadingHTTPServer(("", int(sys.argv[1])), Whoami)
print("listening", flush=True)
server.serve_forever()
"""
GREETED = """
import socket, sys
peer = socket.create_connection((sys.argv[1], 2525), timeout=20)
first = peer.recv(9)
peer.sendall(b"GET / HTTP/1.1 bye")
peer.shutdown(socket.SHUT_WR)
print((first + peer.makefile("rb").read()).decode())
"""


@pytest.fixture
def node(mesh):
    """With a control plane, its registry, and a DNS server that knows `outside.example`."""
    node = Node(mesh)
    ports = ["--listen=:15010", "--http-listen=:8761", "--insecure"]
    node.start(PROGRAM, "control", *ports).printed("started")
    alone = ["--no-daemon", "--no-resolv", "--no-hosts", "--conf-file=/dev/null", "--local=/#/"]
    node.start("dnsmasq", *alone, f"--host-record=outside.example,{DNS}").printed("started")
    return node


def orders(name, *flags):
    container = {
        "name": "app",
        "image": "python",
        "command": [sys.executable, str(HERE / "python_app.py"), name, "8000", "::"],
        "ports": [{"name": "http", "containerPort": 8000}],
        "readinessProbe": {"httpGet": {"path": "/health", "port": "http"}},
    }
    metadata = {"name": name, "labels": {"app": "orders"}}
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata}
    return injected(pod | {"spec": {"containers": [container]}}, *FLEET, *flags)


def caller(command, *flags, annotations=None):
    metadata = {"name": "checkout", "labels": {"app": "checkout"}, "annotations": annotations}
    container = {"name": "app", "image": "python", "command": [str(word) for word in command]}
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata}
    return injected(pod | {"spec": {"containers": [container]}}, *FLEET, "--capture", *flags)


@pytest.mark.parametrize("sidecar", ["native", "classic"])
@pytest.mark.alone
def test_a_rolling_update_under_captured_load_fails_no_call(node, sidecar):
    flags = [f"--control={DNS}:15010", f"--sidecar={sidecar}"]
    old = Pod(node, orders("old", *flags))
    eventually(old.is_ready)
    eventually(
        lambda: '"UP"' in (node.get(f"http://{DNS}:8761/eureka/apps/orders", "-Haccept:json") or "")
    )
    checkout = Pod(node, caller([sys.executable, HERE / "pod_load.py", "http://orders/"], *flags))
    load = checkout.running["app"][1]
    load.printed("answer 200 old")

    new = Pod(node, orders("new", *flags))
    eventually(new.is_ready)
    load.printed("answer 200 new")
    assert old.terminate() == {"app": -15, "outrigger": 0}
    seen = len(load.lines)
    eventually(lambda: len(load.lines) > seen + 50)
    assert checkout.terminate() == {"app": 0, "outrigger": 0}

    assert [line for line in load.lines if not line.startswith("answer 200")] == []
    listed = json.loads(node.get(f"http://{DNS}:8761/eureka/apps/orders", "-Haccept:json"))
    [instance] = listed["application"]["instance"]
    assert (instance["instanceId"], instance["ipAddr"]) == ("new.shop:orders:8000", new.host.ip)


@pytest.mark.parametrize("sidecar", ["native", "classic"])
def test_a_pod_hands_over_until_a_caller_that_has_cached_it_stops(node, sidecar):
    # This app drops its calls on SIGTERM, so it needs the sleep that --drain gives it.
    flags = [f"--control={DNS}:15010", f"--sidecar={sidecar}", "--set=inbound-plain=true"]
    old, new = (Pod(node, orders(name, *flags)) for name in ["old", "new"])
    eventually(lambda: old.is_ready() and new.is_ready())
    eventually(lambda: '"siblings": 1' in old.host.get("http://127.0.0.1:15000/status"))
    load = node.start(sys.executable, HERE / "pod_load.py", f"http://{old.host.ip}:15006/")
    load.printed("answer 200 old")

    with ThreadPoolExecutor(1) as pool:
        terminated = pool.submit(old.terminate)
        old.running["outrigger"][1].printed("lingering")
        seen = len(load.lines)
        eventually(lambda: len(load.lines) > seen + 50)
        load.kill()
        assert terminated.result() == {"app": -15, "outrigger": 0}
    assert {line.split()[2] for line in load.lines[seen:]} == {"new"}
    assert [line for line in load.lines if not line.startswith("answer 200")] == []


def test_a_pod_is_ready_with_a_certificate_of_the_first_version_as_the_kubelet_finds_it(mesh, node):
    key, certificate = mesh.directory / "key.pem", mesh.directory / "cert.pem"
    request = f"openssl req -new -newkey rsa:2048 -nodes -subj /CN=old -keyout {key} -out {key}.csr"
    node.sh(f"{request}; openssl x509 -req -in {key}.csr -signkey {key} -out {certificate}")
    assert "Version: 1 " in node.sh(f"openssl x509 -text -in {certificate}")
    command = ["openssl", "s_server", "-www", "-port", "8443", "-key", key, "-cert", certificate]
    app = {"name": "app", "image": "old", "command": [str(word) for word in command]}
    app["ports"] = [{"containerPort": 8443}]
    app["readinessProbe"] = {"httpGet": {"port": 8443, "path": "/", "scheme": "HTTPS"}}
    metadata = {"name": "old", "labels": {"app": "old"}}
    manifest = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata}
    pod = Pod(node, injected(manifest | {"spec": {"containers": [app]}}, *FLEET))
    eventually(pod.is_ready)


def test_one_annotation_brings_a_java_pod_into_the_mesh(node):
    provider = Pod(node, orders("orders"))
    eventually(provider.is_ready)
    own = ["--spring.application.name=cart", "--server.address=0.0.0.0", "--server.port=8080"]
    java = {"name": "app", "image": "cart", "command": spring_command("ribbon", "Hoxton", *own)}
    java["readinessProbe"] = {"tcpSocket": {"port": 8080}}
    metadata = {"name": "cart", "annotations": {"outrigger.io/eureka-listen": "true"}}
    manifest = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata}
    cart = Pod(node, injected(manifest | {"spec": {"containers": [java]}}, *FLEET))
    eventually(cart.is_ready, JVM_PATIENCE, pause=0.5)

    url = f"http://{cart.host.ip}:8080/rest-template?url=http://orders/42"
    eventually(lambda: node.get(url) == "orders /42")
    scrape = node.get(f"http://{cart.host.ip}:15020/metrics")
    assert 'outrigger_requests_total{service="orders",outcome="success"} 1' in scrape
    back = "localhost:15001/cart/rest-template?url=http://orders/43"
    eventually(lambda: provider.host.get(back) == "orders /43")
    assert cart.host.get("localhost:15003/eureka/apps")
    assert node.get(f"http://{cart.host.ip}:15003/eureka/apps", "-HHost:localhost") is None


def test_only_http_for_a_service_is_taken_and_the_rest_goes_where_it_was_going(mesh, node):
    provider = Pod(node, orders("orders"))
    provider.host.start(sys.executable, "-c", GREETER).printed("listening")
    node.start(sys.executable, "-c", GREETER).printed("listening")
    for port in [8080, 9000]:
        node.start(sys.executable, HERE / "python_app.py", "outside", port, "::").printed("port")
    key, certificate = mesh.directory / "key.pem", mesh.directory / "cert.pem"
    files = f"-keyout {key} -out {certificate}"
    node.sh(f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=orders {files}")
    node.start(
        "openssl", "s_server", "-www", "-port", "8443", "-key", key, "-cert", certificate
    ).printed("ACCEPT")
    (mesh.directory / "page").write_text("over HTTP/2")
    node.start("nghttpd", "-v", "--no-tls", "-d", mesh.directory, "8082").printed("listen")

    rules = {"outrigger.io/exclude-ports": "9000-9001", "outrigger.io/fetch-interval": "200ms"}
    pod = Pod(node, caller(["cat"], annotations=rules)).host
    # With so few ports, the app's look-ups soon use one that the sidecar's have used.
    pod.sh("echo 40000 40100 > /proc/sys/net/ipv4/ip_local_port_range")
    eventually(lambda: pod.get("http://orders/a") == "orders /a")
    look_ups = "import socket; [socket.gethostbyname('orders') for _ in range(300)]"
    pod.run(sys.executable, "-c", look_ups)
    for origin in [DNS, "[fd09::1]", "outside.example"]:
        assert pod.get(f"http://{origin}:8080/a", "-HHost:ORDERS") == "orders /a"
        assert pod.get(f"http://{origin}:8080/orders/a") == "outside /orders/a"
    assert pod.get(f"http://{DNS}:1/a", "-HHost:orders") == "orders /a"
    assert pod.get(f"http://{DNS}:9000/a", "-HHost:orders") == "outside /a"
    assert pod.get(f"http://{DNS}:1/") is None
    assert pod.run("getent", "hosts", "nobody", check=False).stdout == ""

    # Only a connection that was passed on as it is keeps a header of that kind.
    echo = json.loads(pod.get(f"http://{DNS}:8080/echo", "-HKeep-Alive:1"))
    assert echo["headers"]["keep-alive"] == "1"
    two_hosts = [f"http://{DNS}:8080/1", "-HHost:orders", "--next"]
    assert pod.get(f"http://{DNS}:8080/2", *two_hosts) == "orders /1outside /2"
    http2 = "--http2-prior-knowledge"
    assert pod.get(f"http://{DNS}:8082/page", http2) == "over HTTP/2"
    assert pod.get(f"http://{DNS}:8082/page", http2, "-HHost:orders") == "orders /page"
    tls = ["--cacert", certificate, "--resolve", f"orders:8443:{DNS}"]
    assert "s_server" in pod.get("https://orders:8443/", *tls)
    for host in [DNS, "fd09::1"]:
        greeting = pod.run(sys.executable, "-c", GREETED, host).stdout
        assert greeting == "220 hello then GET / HTTP/1.1 bye\n"


def capturing(node, rules):
    """A pod whose sidecar captures its connections and its DNS."""
    pod = node.plug("pod")
    pod.sh(f"install -m 644 {rules} /usr/local/bin/rules.json; {PROGRAM} intercept")
    flags = ["--rules=/usr/local/bin/rules.json", "--capture-listen=15002", "--dns-listen=15053"]
    pod.start(*AS_SIDECAR, PROGRAM, "run", *flags).printed("started")
    return pod


def test_a_name_that_only_the_rules_know_also_carries_plain_tcp(mesh, node):
    node.start(sys.executable, "-c", GREETER).printed("listening")
    pod = capturing(node, mesh.rules({"services": {"mail": {"endpoints": [f"{DNS}:2525"]}}}))
    assert pod.run(sys.executable, "-c", GREETED, "mail").stdout.startswith("220 hello then GET")


def test_what_works_directly_works_when_it_is_captured(mesh, node):
    for port in [2525, 2526]:
        node.start(sys.executable, "-c", SLOPPY, port).printed("listening")
    pod = capturing(node, mesh.rules({"services": {"svc": {"endpoints": [f"{DNS}:2525"]}}}))
    odd, escaped = '/s?filter={"a":1}&age<30', "/s?filter={%22a%22:1}&age%3C30"
    options = ["-g", "-w %header{expires};", *(f"-HX-{n}:1" for n in range(120))]
    for origin in ["http://svc", "http://svc:81", f"http://{DNS}:2526"]:
        twice = pod.get(origin + odd, *options, "-HHost:svc", origin + odd)
        assert twice == f"2525 {escaped} 120 -1;" * 2, origin
    # The connection's second request names no service.
    elsewhere = f"http://{DNS}:2526{odd}"
    both = pod.get(elsewhere, *options, "-HHost:svc", elsewhere, "--next", "-s", *options)
    assert both == f"2525 {escaped} 120 -1;2526 {escaped} 120 -1;"


def test_a_captured_login_stays_with_its_caller(mesh, node):
    for port in [2525, 2526]:
        node.start(sys.executable, "-c", LOGIN, port).printed("listening")
    service = {"endpoints": [f"{DNS}:2525", f"{DNS}:2526"], "balancer": "round_robin"}
    pod = capturing(node, mesh.rules({"services": {"svc": service}}))
    url = "http://svc/"
    answers = pod.get(url, "-HAuthorization:NTLM ann", url, "--next", "-s", url, url)
    assert answers in ("ann at 2525;" * 4, "ann at 2526;" * 4)
    assert {pod.get(url) for _ in range(4)} == {"nobody at 2525;", "nobody at 2526;"}


def test_the_rules_go_in_once_and_come_out_whole(node):
    pod = node.plug("pod")

    def tables():
        saved = pod.sh("iptables-save; ip6tables-save")
        return [line for line in saved.splitlines() if line.startswith(("-A", ":OUTRIGGER"))]

    pod.sh("iptables -t nat -A OUTPUT -p udp --dport 9 -j ACCEPT")
    before = tables()
    assert "--to-ports 15002" in pod.run(PROGRAM, "intercept", "--dry-run").stdout
    assert tables() == before

    pod.run(PROGRAM, "intercept", "--exclude-ports=1")
    flags = ["--exclude-networks=10.1.2.3/16,fd00::/8", "--user=7,8"]
    pod.run(PROGRAM, "intercept", *flags)
    once = tables()
    pod.run(PROGRAM, "intercept", *flags)
    assert tables() == once and once.count("-A OUTPUT -j OUTRIGGER") == 3
    assert {"-A OUTRIGGER -d 10.1.0.0/16 -j RETURN", "-A OUTRIGGER -d fd00::/8 -j RETURN"} < set(
        once
    )
    assert not any("--dport 1 " in line for line in once)

    for _ in range(2):
        pod.run(PROGRAM, "intercept", "--remove")
        assert tables() == before
    assert "NET_ADMIN" in pod.run(*AS_SIDECAR, PROGRAM, "intercept", check=False).stderr


def test_a_sidecar_whose_own_connections_are_captured_does_not_loop(node):
    pod = node.plug("pod")
    pod.run(PROGRAM, "intercept", "--user=1", "--dns-port=0")
    sidecar = pod.start(*AS_SIDECAR, PROGRAM, "run", "--capture-listen=15002")
    sidecar.printed("started")
    for url, cause in [
        (f"http://{DNS}:8761/ready", "own; give"),
        # Given `localhost`, curl answers an early reset by trying the other address too.
        ("127.0.0.1:15002", "not redirected"),
    ]:
        assert pod.get(url) is None
        sidecar.printed(cause)
    scrape = pod.get("localhost:15020/metrics")
    assert 'outrigger_captured_connections_total{result="refused"} 2' in scrape


def test_the_images_files_are_enough_to_run_it(mesh, node):
    image = mesh.directory / "image"
    node.run(HERE.parents[1] / "deploy/root.sh", PROGRAM, image)
    at_night = {"match": {"time": {"zone": "Europe/Berlin", "daily": "02:00-03:00"}}}
    rules = mesh.rules({"services": {"other": {"routes": [at_night]}}})
    node.run("install", "-m644", rules, image / "rules.json")
    inside = ["chroot", "--userspec=15001:15001", image, PROGRAM]
    app = ["--name=bare", "--app-port=8761", f"--eureka=http://{DNS}:8761/eureka"]
    node.start(*inside, "run", *app, "--rules=/rules.json")
    node.run(*inside, "ready")
    eventually(lambda: node.get("localhost:15001/bare/live") == "live\n")


def test_the_capture_images_files_are_enough_to_set_the_rules(mesh, node):
    image, pod = mesh.directory / "image", node.plug("pod")
    pod.run(HERE.parents[1] / "deploy/root.sh", PROGRAM, image, "capture")
    assert pod.run("chroot", image, PROGRAM, "intercept", f"--dns-server={DNS}").stderr == ""
    for saved in [pod.sh("iptables-nft-save"), pod.sh("ip6tables-nft-save")]:
        assert "--to-ports 15002" in saved
