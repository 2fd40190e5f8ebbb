"""Stock apps whose Eureka URL is their sidecar's, in a fleet on the real Eureka server."""

import json
import sys
from pathlib import Path
from urllib.parse import urlencode

import pytest
from harness import (
    JVM_PATIENCE,
    PLAIN,
    QUICK,
    TRAINS,
    Process,
    Zipkin,
    eventually,
    free_port,
    http,
    lasting_port,
    metric,
    no_failed_call,
    registered,
    serving,
    spring_client,
    spring_command,
    statuses,
)
from pki import Pki

HERE = Path(__file__).parent
TRACE = "0af7651916cd43dd8448eb211c80319c"
GRAY = {"x-outrigger-lane": "gray"}
ROUTE = "--spring.cloud.gateway.server.webflux.routes[0]"
GATEWAY = [f"{ROUTE}.id=all", f"{ROUTE}.uri=lb://orders", f"{ROUTE}.predicates[0]=Path=/**"]
EAGER = "--eureka.client.registry-fetch-interval-seconds=1"
CLIENTS = ["rest-template", "rest-client", "web-client", "feign"]
# The train of the server, the app and its train, and its paths that call `orders`.
APPS = [
    *[(train, "joiner", train, CLIENTS) for train in TRAINS],
    (TRAINS[0], "ribbon", "Hoxton", CLIENTS[:1]),
    (TRAINS[-1], "gateway", TRAINS[-1], ["routed"]),
]


def relayed(client, url):
    """The path at which an app fetches `url`."""
    return f"/{client}?{urlencode({'url': url})}"


def own_options(name, port):
    """What the app had before it joined. Only its heartbeat is quicker than Spring's."""
    own = ["hostname=127.0.0.1", "lease-renewal-interval-in-seconds=1", "metadata-map.team=shop"]
    named = [f"--spring.application.name={name}", f"--server.port={port}"]
    return [*named, *[f"--eureka.instance.{option}" for option in own]]


def joining(sidecar):
    return f"--eureka.client.service-url.defaultZone={sidecar.url('/eureka', 'eureka-listen')}"


def pod(mesh, service, label, *flags):
    app = mesh.app(label)
    own = [f"--name={service}", f"--app-port={app.port}", "--health-url=/health"]
    return app, mesh.sidecar(*QUICK, *own, *flags)


@pytest.mark.parametrize(
    ("train", "module", "built", "clients"),
    APPS,
    indirect=["train"],
    ids=[f"{module}-{built}" for _, module, built, _ in APPS],
)
def test_an_app_joins_by_one_url(mesh, eureka, module, built, clients):
    rules = mesh.rules({"services": {"orders": {"timeout": "30s"}}})
    control = mesh.control(f"--eureka={eureka}", "--fetch-interval=200ms", "--rules", rules)
    fleet = [f"--eureka={eureka}", f"--control={control.url()}"]
    lanes = {"a": [], "b": [], "gray": ["--metadata=lane=gray"]}
    pods = {name: pod(mesh, "orders", name, *fleet, *flags) for name, flags in lanes.items()}
    eventually(lambda: len(serving(pods["a"][1], "orders")) == 3)

    listen, port = f"--eureka-listen={lasting_port()}", free_port()
    sidecar = mesh.sidecar(listen, *fleet)
    routes = GATEWAY if module == "gateway" else []
    # It never fetches again, so all that follows works with the listing that it has cached.
    once = "--eureka.client.registry-fetch-interval-seconds=3600"
    app = mesh.spring(module, built, *own_options("cart", port), joining(sidecar), once, *routes)
    urls = [app.url(relayed(client, "http://orders/42")) for client in clients]

    def answerers():
        answers = [http(url) for url in urls for _ in range(30)]
        assert [answer for answer in answers if answer[0] != 200] == []
        return {body.split()[0] for _, body in answers}

    eventually(lambda: statuses(eureka, "cart") == ["UP"])
    [record] = registered(eureka, "cart")
    assert record["instanceId"].endswith(f":cart:{port}") and record["port"]["$"] == port
    assert (record["vipAddress"], record["metadata"]["team"]) == ("cart", "shop")
    eventually(lambda: answerers() == {"a", "b"})

    # The first call after the sidecar has the rule follows it.
    canary = {"match": {"callers": ["cart"]}, "lane": "gray"}
    for routes, expected in [([canary], {"gray"}), ([], {"a", "b"})]:
        applied = sidecar.count("rules applied")
        rules.write_text(json.dumps({"services": {"orders": {"routes": routes}}}))
        eventually(lambda before=applied: sidecar.count("rules applied") > before)
        assert answerers() <= expected

    with no_failed_call(urls[-1]):
        for process in pods["a"]:
            process.kill()
        assert answerers() == {"b"}

    sidecar.kill()
    http(f"{eureka}/apps/CART/{record['instanceId']}", "DELETE")
    eventually(lambda: statuses(eureka, "cart") == [])
    sidecar = mesh.sidecar(listen, *fleet)
    sidecar.printed('"started"')
    assert answerers() == {"b"}
    eventually(lambda: statuses(eureka, "cart") == ["UP"])

    # Eureka alone would list it as UP for three minutes, which is beyond this wait.
    app.kill()
    eventually(lambda: statuses(eureka, "cart") == ["DOWN"])


@pytest.mark.parametrize("train", TRAINS[:1], indirect=True)
def test_a_chain_of_java_python_and_java_keeps_its_lane_and_its_trace_over_mutual_tls(mesh, eureka):
    zipkin, pki = mesh.own(Zipkin()), Pki(mesh.directory)
    rules = mesh.rules({"defaults": {"mtls": {"required": True}}})
    fleet = [f"--eureka={eureka}", "--rules", rules, f"--zipkin={zipkin.url}"]
    identity = {name: pki.flags(name) for name in ["edge", "front", "relay", "back", "orders"]}
    strict = ["--inbound-listen=127.0.0.1:0", "--inbound-strict", "--inbound-protocol=http"]

    def java(name, train):
        """Its sidecar starts it, and it has no Eureka setting at all."""
        old, new = "management.zipkin.tracing", "management.tracing.export.zipkin"
        spans = [f"--{key}.endpoint={zipkin.url}/api/v2/spans" for key in [old, new]]
        spans += [f"--{old}.export.enabled=true", f"--{new}.enabled=true"]
        options = [*own_options(name, free_port()), *spans]
        command = spring_command("joiner", train, *options, EAGER)
        flags = [*QUICK, *fleet, *identity[name], *strict, "--eureka-listen=0"]
        return mesh.sidecar(*flags, "--", *command)

    relays = {}
    for service in ["relay", "orders"]:
        for label, lane in [("base", []), ("gray", ["--metadata=lane=gray"])]:
            flags = [*fleet, *identity[service], *strict, *lane]
            relays[service, label] = pod(mesh, service, label, *flags)[1]
    java("front", TRAINS[0]), java("back", TRAINS[-1])
    edge = mesh.sidecar(*QUICK, *fleet, *identity["edge"])

    def call(label, headers):
        back = relayed("web-client", "http://orders/echo")
        relay = relayed("relay", relays["relay", label].url(f"/back{back}"))
        front = relayed("rest-client", f"http://relay{relay}")
        return http(edge.url(f"/front{front}"), headers=headers)

    def ends_in(label, headers):
        first, _, echo = call(label, headers)[1].partition(" got ")
        last = json.loads(echo)
        assert (first, last["app"]) == (label, label)
        assert last["headers"]["x-forwarded-client-cert"].endswith("spiffe://mesh.local/back")
        return last["headers"]

    eventually(lambda: '"app": "base"' in call("base", {})[1], JVM_PATIENCE, pause=0.5)
    for _ in range(10):
        assert "x-outrigger-lane" not in ends_in("base", {})
        assert ends_in("gray", GRAY)["x-outrigger-lane"] == "gray"
    traced = GRAY | {"traceparent": f"00-{TRACE}-b7ad6b7169203331-01"}
    assert TRACE in ends_in("gray", traced)["traceparent"]

    def is_one_tree_with_both_apps():
        spans = zipkin.spans(TRACE)
        roots = {span["parentId"] for span in spans} - {span["id"] for span in spans}
        of_spring = [span for span in spans if span["name"].startswith("http get /")]
        apps = {span["localEndpoint"]["serviceName"] for span in of_spring}
        called = {span.get("remoteEndpoint", {}).get("serviceName") for span in spans}
        hops = {"front", "relay", "back", "orders"}
        return roots == {"b7ad6b7169203331"} and apps == {"front", "back"} and hops <= called

    eventually(is_one_tree_with_both_apps, pause=0.5)


@pytest.mark.parametrize("train", TRAINS[:1], indirect=True)
def test_an_app_finds_its_config_server_and_drains_and_stops_as_spring_does(mesh, train, eureka):
    (mesh.directory / "cart.yml").write_text("greeting: from the config server")
    native = f"--spring.cloud.config.server.native.search-locations=file:{mesh.directory}"
    prefixed = ["--spring.cloud.config.server.prefix=/conf"]
    prefixed += ["--eureka.instance.metadata-map.configPath=/conf"]
    config = [*spring_client(eureka, "configserver"), "--spring.profiles.active=native", native]
    mesh.spring("config-server", train, *config, *prefixed)
    peers = [pod(mesh, "cache", label, f"--eureka={eureka}")[0] for label in "ab"]
    flags = ["--eureka-listen=0", "--eureka-pass-through=cache", *PLAIN, *QUICK]
    sidecar = mesh.sidecar(f"--eureka={eureka}", *flags)
    eventually(lambda: serving(sidecar, "configserver"), JVM_PATIENCE)
    eventually(lambda: len(serving(sidecar, "cache")) == 2)

    first = ["--spring.config.import=configserver:", "--spring.cloud.config.discovery.enabled=true"]
    app = mesh.spring("joiner", train, *own_options("cart", free_port()), joining(sidecar), *first)
    assert http(app.url("/greeting")) == (200, "from the config server")
    assert metric(sidecar, 'outrigger_requests_total{service="configserver",outcome="success"}')
    real = {f"http://127.0.0.1:{peer.port}" for peer in peers}
    assert set(json.loads(http(app.url("/instances/cache"))[1])) == real

    eventually(lambda: statuses(eureka, "cart") == ["UP"])
    [record], inbound = registered(eureka, "cart"), sidecar.address("inbound-listen")
    assert f"127.0.0.1:{record['port']['$']}" == inbound
    assert record["healthCheckUrl"] == f"http://{inbound}/actuator/health"
    assert json.loads(http(record["healthCheckUrl"])[1])["status"] == "UP"

    actuator, kind = app.url("/actuator/serviceregistry"), {"Content-Type": "application/json"}
    for asked, listed in [("OUT_OF_SERVICE", "OUT_OF_SERVICE"), ("CANCEL_OVERRIDE", "UP")]:
        assert http(actuator, "POST", kind, json.dumps({"status": asked}).encode())[0] == 200
        eventually(lambda listed=listed: statuses(eureka, "cart") == [listed])
    app.popen.terminate()
    eventually(lambda: statuses(eureka, "cart") == [])


def test_an_app_starts_while_the_registry_is_away_and_carries_a_lane_as_baggage(mesh):
    registry = mesh.control()
    eureka = f"--eureka={registry.url('/eureka', 'http-listen')}"
    pod(mesh, "orders", "base", eureka)
    pod(mesh, "orders", "gray", eureka, "--metadata=lane=gray")
    flags = [eureka, "--eureka-listen=0", f"--state-dir={mesh.directory}/state", "--drain=0"]
    earlier = mesh.sidecar(*QUICK, *flags)
    eventually(lambda: len(serving(earlier, "orders")) == 2)
    earlier.popen.terminate()
    earlier.popen.wait()
    registry.kill()

    options = [*own_options("cart", free_port()), joining(mesh.sidecar(*flags))]
    baggage = "--management.tracing.baggage.remote-fields=x-outrigger-lane"
    app = mesh.spring("joiner", TRAINS[-1], *options, baggage)
    # OpenFeign passes on nothing without feign-micrometer.
    for client in CLIENTS[:3]:
        url = app.url(relayed(client, "http://orders/42"))
        assert [http(url), http(url, headers=GRAY)] == [(200, "base /42"), (200, "gray /42")]


@pytest.mark.parametrize("train", TRAINS[:1], indirect=True)
def test_py_eureka_client_registers_calls_and_cancels(mesh, eureka):
    pod(mesh, "orders", "base", f"--eureka={eureka}")
    pod(mesh, "orders", "gray", f"--eureka={eureka}", "--metadata=lane=gray")
    sidecar = mesh.sidecar(f"--eureka={eureka}", "--eureka-listen=0", *QUICK)
    url, port = sidecar.url("/eureka", "eureka-listen"), mesh.app("client").port
    client = mesh.own(Process(sys.executable, HERE / "python_client.py", url, port, "/42"))
    eventually(lambda: statuses(eureka, "client") == ["UP"])
    assert registered(eureka, "client")[0]["port"]["$"] == port
    eventually(lambda: client.count('"answer":"base /42"') >= 10)
    assert client.count('"answer":"gray') == 0
    client.popen.stdin.close()
    assert client.popen.wait(60) == 0
    eventually(lambda: statuses(eureka, "client") == [])
