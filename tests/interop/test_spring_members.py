"""Spring Cloud's own clients of Nacos, Consul and ZooKeeper, on the other side."""

import json

import pytest
from harness import JVM_PATIENCE, QUICK, TRAINS, eventually, http, instances, lasting_port, serving
from registries import Consul, Nacos, OpenZooKeeper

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
