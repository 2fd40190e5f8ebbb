"""Spring Cloud's own clients of Nacos, Consul and ZooKeeper, on the other side."""

import json

import pytest
from harness import JVM_PATIENCE, QUICK, TRAINS, eventually, http, instances, lasting_port, serving
from registries import SECRET, Consul, Nacos, OpenZooKeeper, is_signed

APPLICATION = """
server.port: 0
spring.application.name: Python-App
sidecar:
  port: {port}
  ip: 127.0.0.1
  health-check-url: http://localhost:{port}/health
"""


@pytest.mark.parametrize("kind", [Nacos, Consul, OpenZooKeeper], ids=lambda kind: kind.name)
def test_each_finds_and_calls_the_other_and_minds_its_status(mesh, kind):
    registry, port = kind(mesh).start(), lasting_port()
    options = registry.spring_options()
    metadata = f"--spring.cloud.{kind.name}.discovery.metadata.version"
    own = ["--spring.application.name=Spring-App", f"--server.port={port}", f"{metadata}=v1"]
    spring = mesh.spring("member", TRAINS[0], *options, *own)

    # The sidecar gets the same keys as Spring.
    app, file = mesh.app("python"), mesh.directory / "application.yml"
    keys = [option[2:].replace("=", ": ", 1) for option in [*options, f"{metadata}=v2"]]
    file.write_text(APPLICATION.format(port=app.port) + "\n".join(keys))
    sidecar = mesh.sidecar(*QUICK, "--spring-config", file, "--drain=0")

    eventually(lambda: http(sidecar.url("/spring-app/hello")) == (200, "spring"), JVM_PATIENCE)
    assert instances(sidecar, "spring-app")[f"127.0.0.1:{port}"]["metadata"]["version"] == "v1"

    def spring_gets(status):
        eventually(lambda: http(spring.url("/balanced/Python-App"))[0] == status, pause=0.3)

    spring_gets(200)
    [seen] = json.loads(http(spring.url("/instances/Python-App"))[1])
    assert (seen["uri"], seen["metadata"]["version"]) == (f"http://127.0.0.1:{app.port}", "v2")
    for health, status in [(b"DOWN", 500), (b"UP", 200)]:
        http(f"http://127.0.0.1:{app.port}/health", "POST", body=health)
        spring_gets(status)

    sidecar.popen.terminate()
    spring_gets(500)

    caller = registry.sidecar()
    eventually(lambda: serving(caller, "spring-app"))
    if kind is Consul:
        # Spring sends no token when it sets a status there.
        spring.popen.terminate()
    else:
        word = "DOWN" if kind is Nacos else "OUT_OF_SERVICE"
        assert http(spring.url(f"/status/{word}"), "POST")[0] == 200
    eventually(lambda: not serving(caller, "spring-app"))


def both_with(mesh, keys):
    """A Spring app and a sidecar with the same settings, and the ports that they register."""
    ports, file = [lasting_port(), mesh.app().port], mesh.directory / "application.properties"
    lines = [f"{key}={value}" for key, value in keys.items()]
    spring = mesh.spring(
        "member", TRAINS[0], f"--server.port={ports[0]}", *[f"--{one}" for one in lines]
    )
    file.write_text("\n".join([*lines, "server.port=0", f"sidecar.port={ports[1]}"]))
    sidecar = mesh.sidecar(*QUICK, "--spring-config", file)
    spring.port()
    return spring, sidecar, ports


def keys_of(registry, *left_out, **own):
    """Its usual keys, and `own` under its `discovery`."""
    pairs = [option[2:].split("=", 1) for option in registry.spring_options()]
    own = {key.replace("_", "-"): value for key, value in own.items()}
    usual = {key: value for key, value in pairs if key.rpartition(".")[2] not in left_out}
    return usual | {
        f"spring.cloud.{registry.name}.discovery.{key}": value for key, value in own.items()
    }


def test_nacos_gets_the_same_record_and_the_same_signature(mesh):
    nacos = Nacos(mesh).start()
    relay = nacos.relay()
    own = {"service": "Store", "namespace": "", "metadata.zone": "eu", "access_key": "id"}
    own |= {"secret_key": SECRET, "server_addr": f"http://127.0.0.1:{relay.port}"}
    keys = {"spring.application.name": "shop", "spring.cloud.loadbalancer.zone": "eu"}
    _, _, ports = both_with(mesh, keys | keys_of(nacos, "ip", **own))

    def by_port():
        found = {one.fields["instance"]["port"]: one for one in relay.asked("InstanceRequest")}
        return len(found) == 2 and found

    def record(request):
        fields, instance = request.fields, request.fields["instance"]
        place = [fields[key] for key in ["namespace", "groupName", "serviceName"]]
        own = [instance[key] for key in ["ip", "weight", "ephemeral"]]
        own.append(instance["clusterName"] or "DEFAULT")
        return place, own, instance["metadata"]["zone"], is_signed(request)

    springs, own = (record(eventually(by_port)[port]) for port in ports)
    assert springs == own and own[-1]


def test_consul_gets_the_same_record_and_the_same_instances_are_picked(mesh):
    consul = Consul(mesh).start()
    for name in ["svc", "own"]:
        for port, tags in enumerate([["blue"], ["blue", "v1"], ["green"]], 1):
            consul.client.agent.service.register(name, f"{name}{port}", port=port, tags=tags)
    own = {
        "prefer_ip_address": "true",
        "instance_zone": "eu",
        "instance_group": "shop",
        "tags": "a",
    }
    own |= {"default_query_tag": "blue,v1", "server_list_query_tags.own": "green"}
    keys = {"spring.application.name": "order__service.v2"} | keys_of(consul, **own)
    spring, sidecar, _ = both_with(mesh, keys)

    def records():
        found = [one["Service"] for one in consul.client.health.service("order-service-v2")[1]]
        shown = [[one[key] for key in ["Service", "Address", "Tags", "Meta"]] for one in found]
        return len(shown) == 2 and shown

    first, second = eventually(records)
    for record in [first, second]:
        record[2] = [tag for tag in record[2] if not tag.startswith("management.port=")]
        record[-1] = {key: record[-1][key] for key in ["zone", "group", "secure"]}
    assert first == second
    for name, port in {"svc": 2, "own": 3}.items():
        picked = {
            one["uri"].removeprefix("http://")
            for one in json.loads(http(spring.url(f"/instances/{name}"))[1])
        }
        assert picked == serving(sidecar, name) == {f"127.0.0.1:{port}"}


def test_zookeeper_gets_the_same_nested_node_and_an_alias_leads_to_it(mesh):
    zookeeper = OpenZooKeeper(mesh).start()
    keys = {"spring.application.name": "com/acme/orders"}
    keys["spring.cloud.zookeeper.dependencies.cart.path"] = "/com/acme/cart"
    zookeeper.add_services(["com/acme/cart"], mesh.app("cart").port)
    _, sidecar, _ = both_with(mesh, keys | keys_of(zookeeper, prefer_ip_address="true"))
    with zookeeper.client() as client:
        path = "/services/com/acme/orders"
        eventually(lambda: client.exists(path) and len(client.get_children(path)) == 2)
        nodes = [json.loads(client.get(f"{path}/{one}")[0]) for one in client.get_children(path)]
    assert len({(node["name"], node["address"]) for node in nodes}) == 1
    eventually(lambda: len(serving(sidecar, "com.acme.orders")) == 2)
    assert http(sidecar.url("/cart/")) == (200, "cart /")
