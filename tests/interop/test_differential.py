"""Real clients call real servers, directly and through sidecars. What each side sees must agree.

`comparable` holds the only differences that may be, which are those that docs/calling.md and
docs/inbound.md list. DIFFERENTIAL_SEED gives other mixtures.
"""

import os
import re
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import pytest
from conftest import Mesh
from differential.cases import cases, plain
from differential.clients import CLIENTS, GO, JAVA, NODE, curl, pairs, program
from harness import Process
from pki import Pki

HERE = Path(__file__).parent
CASES = list(cases(os.environ.get("DIFFERENTIAL_SEED", "1")))
HOP_BY_HOP = {"connection", "keep-alive", "transfer-encoding", "upgrade", "http2-settings"}
GUNICORN = ["differential.apps:wsgi", "--no-control-socket", "--threads=4", "--bind=127.0.0.1:0"]
UVICORN = ["differential.apps:asgi", "--lifespan=off", "--no-access-log", "--port=0"]
SERVERS = {
    "gunicorn": [sys.executable, "-m", "gunicorn", f"--pythonpath={HERE}", *GUNICORN],
    "uvicorn": [sys.executable, "-m", "uvicorn", f"--app-dir={HERE}", *UVICORN],
    "node": [*NODE, "serve"],
    "go": [*GO, "serve"],
    "tomcat": [*JAVA, "{}"],
}


class Fleet:
    """Each server is two services: `NAME` directly, and `NAME-in` behind its own sidecar."""

    def __init__(self, mesh):
        self.pki, services = Pki(mesh.directory), {}
        self.direct, self.inbound, self.plain = {}, {}, {}
        for name, command in SERVERS.items():
            words = [str(word).replace("{}", str(mesh.directory)) for word in command]
            port = mesh.own(Process(*words, group=True)).printed(r"127\.0\.0\.1:([1-9]\d*)\s")[1]
            own = [f"--name={name}-in", f"--app-port={port}", "--register=false", "--fetch=false"]
            own += ["--inbound-listen=127.0.0.1:0", *self.pki.flags(f"{name}-in")]
            self.direct[name] = f"127.0.0.1:{port}"
            self.inbound[name] = mesh.sidecar(*own).address("inbound-listen")
            self.plain[name] = mesh.in_front_of(port).url("", "inbound-listen")
            services[name] = {"endpoints": [self.direct[name]]}
            services[f"{name}-in"] = {"endpoints": [self.inbound[name]], "mtls": {"required": True}}
        rules = mesh.rules({"services": services})
        self.caller = mesh.sidecar("--rules", rules, *self.pki.flags("caller"))


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    mesh = Mesh(tmp_path_factory.mktemp("fleet"), None)
    try:
        yield Fleet(mesh)
    finally:
        for process in mesh.processes:
            process.kill()


def by_name(headers, but):
    named = {}
    for name, value in headers:
        named.setdefault(name.lower(), []).append(value)
    return {name: values for name, values in named.items() if name not in HOP_BY_HOP | but}


def comparable(case, result):
    """What the client saw, and what the server did."""
    status, headers, body = result
    head, _, echoed = body.partition(b"\n\n")
    line, _, seen = head.partition(b"\n")
    path, mark, query = line.decode(errors="surrogateescape").partition("?")

    def escape(found):
        return quote(found[0], errors="surrogateescape")

    line = re.sub("[<>`\udc80-\udcff]", escape, path) + mark
    line += re.sub('[<>"\udc80-\udcff]', escape, query)
    # The length is that of an echo, in which `Host` differs.
    has_length = "content-length" in by_name(headers, set())
    client_saw = (status, by_name(headers, {"date", "content-length"}), has_length)
    seen = re.sub(rb"(?im)^x-forwarded-for: 127\.0\.0\.1$|, 127\.0\.0\.1$", b"", seen)
    added = {"host", "x-forwarded-client-cert"}
    added |= {"content-length"} if case.framing == "chunked" else set()
    return client_saw, (line, by_name(pairs(seen), added), echoed)


def worked(case, result):
    status = int(dict(case.headers)["x-reply"].split()[0])
    return result and result[0] == status and (not result[2] or result[2].endswith(case.body))


def assert_agree(fleet, client, ways):
    """`ways` gives the client and the origin of each way to a server through the mesh."""
    direct = client([(f"http://{at}", case) for at in fleet.direct.values() for case in CASES])
    wanted = [(name, case) for name in SERVERS for case in CASES]
    wanted = [
        (*call, got) for call, got in zip(wanted, direct, strict=True) if worked(call[1], got)
    ]
    for name in SERVERS:
        assert sum(own == name for own, *_ in wanted) > len(CASES) / 3, f"little works with {name}"
    for through, origin in ways:
        results = through([(origin(name), case) for name, case, _ in wanted])
        for (name, case, expected), got in zip(wanted, results, strict=True):
            where = f"{case.method} {origin(name)} {case.target[:80]} {case.headers[:4]}"
            assert got, where
            assert comparable(case, got) == comparable(case, expected), where


@pytest.mark.parametrize("client", CLIENTS.values(), ids=CLIENTS)
def test_a_call_through_one_sidecar_or_two_or_a_plain_inbound_port_is_as_a_direct_one(
    fleet, client
):
    one, two = (lambda name, end=end: fleet.caller.url(f"/{name}{end}") for end in ["", "-in"])
    assert_agree(fleet, client, [(client, one), (client, two), (client, fleet.plain.get)])


def test_so_is_one_as_a_proxy_request_in_a_tunnel_and_straight_to_the_inbound_port(fleet):
    certificate, key = fleet.pki.issue("curl")
    tls = ["--cert", certificate, "--key", key, "--cacert", key.with_name("ca.crt")]
    proxy = ["-x", fleet.caller.url(), "-HProxy-Connection:"]

    ways = [
        (lambda calls: curl(calls, *proxy), "http://{}".format),
        (lambda calls: curl(calls, *proxy, "--proxytunnel"), "http://{}".format),
        *(
            (
                lambda calls, own=version: curl(calls, own, *tls),
                lambda name: f"https://{fleet.inbound[name]}",
            )
            for version in ["--http1.1", "--http2"]
        ),
    ]
    assert_agree(fleet, curl, ways)
    undici = program(NODE, HTTP_PROXY=fleet.caller.url())
    assert_agree(fleet, CLIENTS["fetch"], [(undici, "http://{}".format)])


OK, REST = b"HTTP/1.1 200 OK\r\n", b"Content-Length: 2\r\n\r\nhi"
CHUNKS = b"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n"
SLOPPY = [
    *(OK + line + b"\r\n" + REST for line in [b"Expires : -1", b"A: b\r\n c", b"A", b"A b: c"]),
    *(OK + line + b"\r\n" + REST for line in [b": a", b"A(b): c", b"\xe9: a", b"A: \xe9\x01\x7f"]),
    *(OK + line + b"\r\n" + REST for line in [b" A: b", b"A:b", b"Content-Length: 2"]),
    *(
        line + REST
        for line in [b"HTTP/1.1 200\r\n", b"HTTP/1.1  200  OK\r\n", b"HTTP/1.1 200 \xe9\n"]
    ),
    *(line + CHUNKS for line in [b"HTTP/1.0 200 OK\r\n", OK + b"Content-Length: 9\r\n"]),
    *(OK + line + b"\r\n\r\nhi" for line in [b"Content-Length: 2, 2", b"Content-Length: 002"]),
    *(
        OK + line + b"\r\n\r\nhi"
        for line in [b"Transfer-Encoding: identity", b"Content-Length : 2"]
    ),
    *(OK + REST + more for more in [b"\r\n", b"and more"]),
    *(b"HTTP/1.1 %d X\r\n\r\n" % status + OK + REST for status in [100, 102, 103]),
    *(
        line + b"\r\n" + REST
        for line in [b"HTTP/1.2 200 OK", b"HTTP/2.0 200 OK", b"HTTP/1.1 200 O\x01K\r"]
    ),
    b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1  200 OK\r\n" + REST,
    b"\r\n\r\n" + OK + REST,
    b"HTTP/1.1 200 OK\nContent-Length: 2\n\nhi",
    OK + b"Transfer-Encoding: Chunked\r\n\r\n02 ;a=b\r\nhi\r\n0\r\nA: b\r\n\r\n",
    OK + b"Transfer-Encoding: chunked\r\n" + CHUNKS,
    OK + b"A: b\r\n" * 120 + REST,
]


def test_a_sloppy_response_that_any_client_takes_passes(mesh):
    listener = socket.create_server(("127.0.0.1", 0))

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as peer, suppress(ConnectionError, IndexError):
                    peer.sendall(SLOPPY[int(peer.recv(1 << 16).split()[1][1:])])

    threading.Thread(target=serve, daemon=True).start()
    port, asked = listener.getsockname()[1], [plain(b"/%d" % n) for n in range(len(SLOPPY))]
    origins = [f"http://127.0.0.1:{port}", mesh.before(port).url("/svc")]
    taken = set()
    with listener:
        for name, client in CLIENTS.items():
            results = client([(origin, case) for case in asked for origin in origins])
            for sent, *both in zip(SLOPPY, results[::2], results[1::2], strict=True):
                direct, through = (got and (got[0], got[2]) == (200, b"hi") for got in both)
                assert through or not direct, (name, sent, both)
                taken |= {sent} if direct else set()
    assert taken == set(SLOPPY)
