"""Captured calls to Kubernetes' Services, with real iptables and DNS.

There is no kube-proxy. What goes on to a Service's address is answered there as `direct`.
"""

import json
import sys
from pathlib import Path

import pytest
from api_server import write_kubeconfig
from cluster import AS_SIDECAR, DNS, PROGRAM, Node
from harness import eventually

HERE = Path(__file__).parent
# Whoever is called says at which address, and with which Host.
SERVER = """
import sys, threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        ip, port = self.connection.getsockname()
        who = "direct" if ip.startswith("10.96.") else f"{ip.rpartition('.')[2]}:{port}"
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"{who} {self.headers['Host']}".encode())
for port in [80, 81, 8000, 9000]:
    threading.Thread(target=ThreadingHTTPServer(("", port), Handler).serve_forever).start()
print("listening", flush=True)
"""
SEVERAL = {"shop": (80, 9000), "http": (81, 8000), "swapped": (8000, 9000)}
ONE = {"": (80, 8000)}
# The last byte of its cluster IP, its ports, and the last bytes of its pods' addresses.
SERVICES = {
    "cart.shop": (1, SEVERAL, [101]),
    "cart.staging": (2, ONE, [102]),
    "cart.unwatched": (3, ONE, []),
    "stock.shop": (None, {"": (8000, 8000)}, [103, 104]),
    "sticky.shop": (4, ONE, [105]),
    "grpc.shop": (5, {"": (80, 8082)}, [106]),
    "orders.shop": (6, ONE, [107]),
    "legacy.unwatched": (7, ONE, []),
    "numbers.shop": (10, {"80": (80, 8000), "8000": (8000, 9000)}, [108]),
    "kept.shop": (8, {"http": (80, 8000), "admin": (9000, 9000)}, [108]),
}


def lists():
    services, slices = [], []
    for name, (ip, ports, pods) in SERVICES.items():
        metadata = dict(zip(["name", "namespace"], name.split("."), strict=True))
        spec = {"clusterIP": f"10.96.0.{ip}" if ip else "None"}
        spec["ports"] = [{"name": key, "port": own} for key, (own, _) in ports.items()]
        spec["sessionAffinity"] = "ClientIP" if name == "sticky.shop" else "None"
        services.append({"metadata": metadata, "spec": spec})
        labels = {"kubernetes.io/service-name": metadata["name"]}
        targets = [{"name": key, "port": to} for key, (_, to) in ports.items()]
        endpoints = [{"addresses": [f"10.9.0.{pod}"]} for pod in pods]
        whole = {"metadata": metadata | {"labels": labels}, "ports": targets}
        slices.append(whole | {"endpoints": endpoints})
    return {"services": services, "endpointslices": slices}


@pytest.fixture
def node(mesh):
    node = Node(mesh)
    pods = [f"10.9.0.{pod}" for pod in range(101, 111)]
    for ip in pods + [f"10.96.0.{last}" for last in range(1, 11)]:
        node.sh(f"ip address add {ip}/32 dev bridge")
    records = [
        f"--host-record={name}.svc.cluster.local,{f'10.96.0.{ip}' if ip else f'10.9.0.{pods[0]}'}"
        for name, (ip, _, pods) in SERVICES.items()
    ]
    alone = ["--no-daemon", "--no-resolv", "--no-hosts", "--conf-file=/dev/null", "--local=/#/"]
    node.start("dnsmasq", *alone, *records).printed("started")
    node.start(sys.executable, "-c", SERVER).printed("listening")
    return node


def start_control(mesh, node, served, rules=None):
    file, config = mesh.directory / "lists.json", mesh.directory / "kubeconfig"
    file.write_text(json.dumps(served))
    node.start(sys.executable, HERE / "listing_api.py", file).printed("listening")
    write_kubeconfig(config, f"http://{DNS}:6443")
    flags = ["--listen=:15010", "--http-listen=:8761", "--insecure", "--embedded-registry"]
    rules = mesh.rules({"defaults": {"balancer": "round_robin"}, **(rules or {})})
    flags += ["--kubernetes-namespaces=staging,shop", f"--rules={rules}"]
    node.start("env", f"KUBECONFIG={config}", PROGRAM, "control", *flags).printed("started")


def register(node, name, pod, port, namespace):
    record = {"instanceId": str(pod), "app": name, "vipAddress": name, "status": "UP"}
    record |= {"hostName": f"10.9.0.{pod}", "ipAddr": f"10.9.0.{pod}"}
    record |= {"port": {"$": port, "@enabled": "true"}, "dataCenterInfo": {"name": "MyOwn"}}
    body = json.dumps({"instance": record | {"metadata": {"outrigger.namespace": namespace}}})
    url = f"http://{DNS}:8761/eureka/apps/{name}"
    assert node.get(url, "-HContent-Type:application/json", "-d", body) == ""
    eventually(lambda: f"10.9.0.{pod}" in node.get(f"http://{DNS}:8761/eureka/apps"))


def pod_in(node, namespace, *options):
    pod = node.plug(namespace)
    search = f"search {namespace}.svc.cluster.local svc.cluster.local"
    lines = [f"nameserver {DNS}", search, f"options {' '.join(options or ['ndots:5'])}"]
    pod.run("sh", "-c", 'printf "%s\\n" "$@" >/etc/resolv.conf', "-", *lines)
    pod.run(PROGRAM, "intercept")
    flags = [f"--namespace={namespace}", f"--control={DNS}:15010"]
    pod.start(*AS_SIDECAR, PROGRAM, "run", *flags, "--capture-listen=15002", "--dns-listen=15053")
    pod.run(PROGRAM, "ready")
    return pod


def answers(pod, url, *options):
    """The different answers to several calls, or the sidecar's errors."""
    words = ["curl", "-s", "-w", r"%header{x-outrigger-error}\n", *options, *[url] * 6]
    lines = pod.run(*words).stdout.splitlines()
    return " | ".join(sorted({line.rpartition("}")[2] for line in lines} - {""}))


def counted(pod):
    scrape = pod.get("localhost:15020/metrics").splitlines()
    return {line.split('"')[1] for line in scrape if line.startswith("outrigger_requests_total")}


def test_a_call_reaches_the_service_and_port_that_it_dialled(mesh, node):
    start_control(mesh, node, lists())
    shop, unwatched = pod_in(node, "shop"), pod_in(node, "unwatched", "ndots:1")
    for pod, call, expected in [
        (shop, "cart", "101:9000 cart"),
        (shop, "cart:81", "101:8000 cart:81"),
        (shop, "cart.shop.svc.cluster.local:8000", "101:9000 cart.shop.svc.cluster.local:8000"),
        (shop, "cart.staging", "102:8000 cart.staging"),
        (shop, "10.96.0.2 -HHost:cart", "102:8000 cart"),
        (shop, "10.96.0.9 -HHost:cart", "direct cart"),
        (shop, "cart.unwatched", "direct cart.unwatched"),
        (shop, "10.9.0.104:8000 -HHost:stock", "104:8000 stock"),
        (shop, "stock:8000", "103:8000 stock:8000"),
        (shop, "numbers:8000", "108:9000 numbers:8000"),
        (shop, "sticky", "direct sticky"),
        (shop, "kept:9000", "108:9000 kept:9000"),
        # The Service has no such port, so this works only with a sidecar.
        (shop, "orders:8000", "107:8000 orders:8000"),
        (unwatched, "cart", "direct cart"),
        (unwatched, "cart.shop", "101:9000 cart.shop"),
        (unwatched, "sticky.shop", "direct sticky.shop"),
        # DNS has no such name here, so the address is the sidecar's own.
        (unwatched, "kept:9000", "108:9000 kept:9000"),
        (unwatched, "stock:8000", "103:8000 stock:8000 | 104:8000 stock:8000"),
    ]:
        assert answers(pod, *call.split()) == expected, call
    assert {"cart.shop:shop", "cart.shop", "cart", "kept:9000"} < counted(shop)

    (mesh.directory / "page").write_text("over HTTP/2")
    node.start("nghttpd", "-v", "--no-tls", "-d", mesh.directory, "8082").printed("listen")
    assert shop.get("http://grpc/page", "--http2-prior-knowledge") == "over HTTP/2"
    assert "grpc" in counted(shop)


def test_a_registry_adds_only_instances_that_are_the_same_service(mesh, node):
    start_control(mesh, node, lists())
    register(node, "orders", 109, 8000, "shop")
    register(node, "kept", 110, 8000, "staging")
    register(node, "legacy", 110, 8000, "shop")
    shop, unwatched = pod_in(node, "shop"), pod_in(node, "unwatched")
    assert answers(shop, "orders") == "107:8000 orders | 109:8000 orders"
    assert answers(shop, "kept") == "108:8000 kept"
    assert answers(shop, "legacy") == "110:8000 10.9.0.110:8000"
    assert answers(unwatched, "legacy") == "direct legacy"

    register(node, "orders", 107, 9000, "shop")
    eventually(lambda: "107:9000" in shop.get("localhost:15000/services/orders"))
    assert answers(shop, "orders") == "107:8000 orders"


def test_rules_hold_also_for_a_call_that_would_go_around_the_mesh(mesh, node):
    required = {"mtls": {"required": True}}
    services = {
        "stock": required,
        "kept": required,
        "legacy": {},
        "orders": {"preserve_host": False},
    }
    blocked = ["sticky", "cart", "cart.shop"]
    start_control(mesh, node, lists(), {"services": services, "blocked_services": blocked})
    register(node, "legacy", 110, 8000, "unwatched")
    register(node, "kept", 110, 8000, "staging")
    shop, unwatched = pod_in(node, "shop"), pod_in(node, "unwatched")
    for call in ["sticky", "cart", "cart:8000", "10.9.0.101:9000 -HHost:cart"]:
        assert answers(shop, *call.split()) == "denied", call
    # No instance has a certificate, and the last address is no instance's yet.
    assert answers(shop, "stock:8000") == answers(shop, "kept") == "denied"
    assert answers(shop, "10.9.0.109:8000", "-HHost:stock") == "no_endpoints"
    assert answers(shop, "orders") == "107:8000 10.9.0.107:8000"
    assert answers(unwatched, "legacy") == "110:8000 legacy"


def test_without_the_right_to_read_services_only_a_call_that_is_certain_is_taken(mesh, node):
    start_control(mesh, node, {"endpointslices": lists()["endpointslices"]})
    shop, unwatched = pod_in(node, "shop"), pod_in(node, "unwatched")
    assert answers(shop, "orders") == "107:8000 orders"
    assert answers(shop, "cart") == answers(unwatched, "cart") == "direct cart"
    assert answers(shop, "10.9.0.104:8000", "-HHost:stock") == "104:8000 stock"
