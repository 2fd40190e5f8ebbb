"""What a large registry costs a sidecar that calls three services. See docs/performance.md."""

import socket
import time
from contextlib import suppress
from threading import Thread

import pytest
from harness import eventually, http, memory, serving
from registries import Consul, Nacos, ZooKeeper

SERVICES, WATCHED_SECONDS = 5000, 30


class Meter:
    """A TCP relay that counts the bytes both ways."""

    def __init__(self, target):
        self.listener, self.target, self.bytes = socket.create_server(("127.0.0.1", 0)), target, 0
        self.port = self.listener.getsockname()[1]
        Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with suppress(OSError):
            while True:
                near, far = (
                    self.listener.accept()[0],
                    socket.create_connection(("127.0.0.1", self.target)),
                )
                for pair in [(near, far), (far, near)]:
                    Thread(target=self.copy, args=pair, daemon=True).start()

    def copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                self.bytes += len(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def kill(self):
        self.listener.close()


def measure(mesh, registry, last, *more):
    flags = registry.flags()
    meter = mesh.own(Meter(registry.port + (1000 if isinstance(registry, Nacos) else 0)))
    if isinstance(registry, Nacos):
        flags.append(f"--nacos-port-offset={meter.port - registry.port}")
    else:
        flags[0] = flags[0].replace(str(registry.port), str(meter.port))
    sidecar = mesh.sidecar(*flags, *more)
    for name in ["s0", "s1", "s2"]:
        eventually(lambda name=name: http(sidecar.url(f"/{name}/"))[0] == 200)
    time.sleep(WATCHED_SECONDS)
    figures = f"{meter.bytes / 1024:.0f} KiB, {memory(sidecar, 'VmRSS'):.1f} MiB"
    eventually(lambda: serving(sidecar, last))
    sidecar.kill()
    return figures


@pytest.mark.parametrize("kind", [Nacos, Consul, ZooKeeper], ids=lambda kind: kind.name)
def test_cost_of_many_names(mesh, kind, capsys):
    registry, port = kind(mesh).start(), mesh.app().port
    names = [f"s{number}" for number in range(SERVICES)]
    registry.add_services(names[:3], port)
    row = [kind.name, measure(mesh, registry, names[2])]
    registry.add_services(names[3:], port)
    row.append(measure(mesh, registry, names[-1]))
    row.append(measure(mesh, registry, names[-1], f"--prefetch-services={SERVICES}"))
    with capsys.disabled():
        print("\n|", " | ".join(row), "|")
