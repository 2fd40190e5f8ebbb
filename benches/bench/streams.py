"""How much memory large bodies take when their reader is the slow side."""

import socket
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from . import system
from .proxies import PROXIES

GIB = 1 << 30
CHUNK = bytes(1 << 16)
# A reader rests this long after each MiB, which is far longer than a proxy takes to move one.
REST_SECONDS = 0.005
UPLOADS = 32


def read_head(stream: socket.socket) -> bytes:
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        byte = stream.recv(1)
        if not byte:
            raise ConnectionError("it closed within a head")
        head += byte
    return head


def send(stream: socket.socket, size: int) -> None:
    for _ in range(size // len(CHUNK)):
        stream.sendall(CHUNK)


def receive_slowly(stream: socket.socket, size: int) -> None:
    buffer = bytearray(1 << 20)
    while size:
        count = stream.recv_into(buffer, min(size, len(buffer)), socket.MSG_WAITALL)
        if not count:
            raise ConnectionError(f"it closed with {size} bytes to go")
        size -= count
        time.sleep(REST_SECONDS)


def serve(stream: socket.socket) -> None:
    """The path ends in the size of the request's body and that of the response's."""
    with stream:
        up, down = map(int, read_head(stream).split()[1].split(b"/")[-2:])
        receive_slowly(stream, up)
        stream.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % down)
        send(stream, down)


def transfer(port: int, up: int, down: int) -> None:
    with socket.create_connection(("127.0.0.1", port), timeout=120) as stream:
        head = b"PUT /origin/%d/%d HTTP/1.1\r\nHost: a.b\r\nContent-Length: %d\r\n\r\n"
        stream.sendall(head % (up, down, up))
        send(stream, up)
        if b" 200 " not in (answer := read_head(stream)):
            raise ConnectionError(answer)
        receive_slowly(stream, down)


def measure(name: str, origin: int) -> list[str]:
    port = system.free_port()
    with system.scratch() as directory:
        command = PROXIES[name](directory, port, [origin], False)
        with system.serving(command, system.PROXY_CORE, port) as proxy:
            transfer(port, 0, 0)
            before = system.peak_rss_mib(proxy.pid)
            transfer(port, GIB, GIB)
            after_one = system.peak_rss_mib(proxy.pid)
            with ThreadPoolExecutor(UPLOADS) as callers:
                list(callers.map(lambda _: transfer(port, GIB // 16, 0), range(UPLOADS)))
            after_many = system.peak_rss_mib(proxy.pid)
    return [name, f"{before:.1f}", f"{after_one - before:.1f}", f"{after_many - before:.1f}"]


def run(names: Sequence[str]) -> None:
    listener = socket.create_server(("127.0.0.1", 0), backlog=UPLOADS)

    def accept() -> None:
        while True:
            threading.Thread(target=serve, args=[listener.accept()[0]], daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    rows = [measure(name, listener.getsockname()[1]) for name in names]
    print("\nStreams: peak RSS in MiB, and its growth\n")
    system.print_table(["Proxy", "Before", "1 GiB each way", f"{UPLOADS} uploads of 64 MiB"], rows)
