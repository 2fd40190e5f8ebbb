"""Other people's Eureka clients and the embedded registry."""

import sys
from pathlib import Path

import pytest
from harness import QUICK, Process, eventually, http, registered, statuses

HERE = Path(__file__).parent
CLIENTS = {
    "py-eureka-client": [sys.executable, HERE / "python_client.py"],
    "eureka-js-client": ["node", HERE / "node-client/client.js"],
}


@pytest.mark.parametrize("package", CLIENTS)
def test_a_client_registers_discovers_and_cancels(mesh, package):
    registry = mesh.control().url("/eureka", "http-listen")
    client = mesh.own(Process(*CLIENTS[package], registry, mesh.app("client").port))
    client.printed('"heartbeat":true')
    assert statuses(registry, "client") == ["UP"]

    orders = mesh.app()
    flags = ["--name=orders", f"--app-port={orders.port}", "--metadata=a_b=<&>", "--drain=0"]
    sidecar = mesh.sidecar(*QUICK, f"--eureka={registry}", *flags)
    eventually(lambda: http(sidecar.url("/client/x")) == (200, "client /x"))
    client.printed(rf'"orders":\[{orders.port}\]')

    sidecar.popen.terminate()
    client.printed(rf'(?s)"orders":\[{orders.port}\].*"orders":\[\]')
    client.popen.stdin.close()
    assert client.popen.wait(60) == 0
    assert registered(registry, "client") == []
