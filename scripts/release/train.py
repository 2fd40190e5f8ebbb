"""Runs a small fleet, to show the compiler and the linker what is hot.

It shares no request with the benchmarks. URLs, methods, headers and bodies vary. Some instances
come from rules, and others from a registry, with sidecars of their own.
"""

import argparse
import json
import os
import random
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

from bench.mtls import issue
from bench.proxies import nginx_with
from bench.system import LOAD_CORE, PROXY_CORE, free_port, scratch, serving, wait_until

PARSER = argparse.ArgumentParser(description=__doc__)
PARSER.add_argument("program", type=os.path.abspath)
PARSER.add_argument("profiles", type=Path, help="gets a directory for each kind of process")
PARSER.add_argument("--scale", type=float, default=1.0, help="of the numbers of calls")
PARSER.add_argument("--callgrind", action="store_true", help="for a program without counters")
OPTIONS = PARSER.parse_args()
RANDOM = random.Random(1)

# The kinds of process, from common to rare. order.py keeps that order.
CALLER, MEMBER, GRPC, MUTUAL, CONTROL = "1-caller", "2-member", "3-grpc", "4-mutual", "5-control"

SCRIPT = ["accept: */*"]
SERVICE = [
    "accept: application/json",
    "accept-encoding: gzip",
    f"b3: {RANDOM.randbytes(16).hex()}-{RANDOM.randbytes(8).hex()}-0",
    f"x-api-key: {RANDOM.randbytes(20).hex()}",
]
PERSON = [
    "accept: text/html,application/xhtml+xml;q=0.9,*/*;q=0.8",
    "accept-language: de-CH,de;q=0.8",
    f"authorization: Bearer {RANDOM.randbytes(300).hex()}",
    f"cookie: JSESSIONID={RANDOM.randbytes(16).hex()}; theme=dark",
    f"traceparent: 00-{RANDOM.randbytes(16).hex()}-{RANDOM.randbytes(8).hex()}-00",
    "baggage: tenant=north,plan=free",
    "referer: https://example.com/basket",
    "x-correlation-id: 41d9c2",
    "x-forwarded-for: 198.51.100.7",
    "sec-fetch-mode: cors",
]


def get(port: int, path: str) -> tuple[int, bytes]:
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


@contextmanager
def apps(directory: Path, web: Sequence[int], grpc: int) -> Iterator[None]:
    """One nginx is all the instances."""
    for name, size in [("small", 60), ("medium", 2500), ("large", 300_000)]:
        (directory / name).write_bytes(b"\0" + size.to_bytes(4) + RANDOM.randbytes(size))
    record = RANDOM.randbytes(300).hex()
    site = f"""
        limit_req_zone $server_addr zone=slow:1m rate=50r/s;
        server {{
            {" ".join(f"listen 127.0.0.1:{port};" for port in web)} root {directory};
            location /health {{ return 200 '{{"status": "UP"}}'; }}
            location /items {{ return 200 "{record[:180]}"; }}
            location /search {{ gzip on; gzip_types *; return 200 "{record * 4}"; }}
            location /users {{
                add_header Cache-Control "private, max-age=60"; add_header Vary Accept;
                add_header Set-Cookie "seen=1; Path=/; HttpOnly"; add_header Referrer-Policy origin;
                add_header Content-Security-Policy "default-src 'self'"; add_header X-Served-By a;
                return 200 "{record * 2}";
            }}
            location /reports {{ limit_req zone=slow burst=1000; try_files /medium =404; }}
            location /events {{ return 204; }}
            location /files {{ try_files /large =404; }}
        }}
        server {{
            listen 127.0.0.1:{grpc} http2; root {directory};
            default_type application/grpc; add_trailer grpc-status 0;
            location ~ /List$ {{ error_page 404 =200 /medium; return 404; }}
            location ~ /Get$ {{ error_page 404 =200 /small; return 404; }}
        }}
    """
    with serving(nginx_with(directory, "apps", site), LOAD_CORE, grpc):
        yield


@contextmanager
def outrigger(kind: str, port: int, arguments: Sequence[str]) -> Iterator[None]:
    """It writes its profile only when it exits by itself."""
    profile = OPTIONS.profiles / kind / "%p.profile"
    profile.parent.mkdir(exist_ok=True)
    tool = ["env", f"LLVM_PROFILE_FILE={profile}"]
    if OPTIONS.callgrind:
        tool = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}"]
        tool += ["--demangle=no", "--compress-strings=no", "--fair-sched=try"]
    with serving([*tool, OPTIONS.program, *arguments], PROXY_CORE, port) as process:
        yield
        process.terminate()
        if code := process.wait(120):
            raise RuntimeError(f"{kind} ended with {code}")


@contextmanager
def sidecar(kind: str, *flags: str, least_seconds: int = 0) -> Iterator[int]:
    """`least_seconds` gives it time for what it does only now and then."""
    port, status = free_port(), free_port()
    ports = [f"--listen={port}", "--admin-listen=0", f"--status-listen=127.0.0.1:{status}"]
    with outrigger(kind, status, ["run", "--drain=0", *ports, *flags]):
        wait_until(lambda: get(status, "/ready")[0] == 200, f"{kind} to be ready")
        ends = time.monotonic() + least_seconds
        yield port
        time.sleep(max(0, ends - time.monotonic()))
        get(status, "/metrics")


def send(urls: Sequence[str], count: int, headers: Sequence[str], *options: str) -> None:
    command = ["h2load", f"-n{max(64, round(count * OPTIONS.scale))}", *options]
    command += [f"--header={header}" for header in headers]
    output = subprocess.check_output([*command, *urls], text=True, timeout=300)
    if " 0 failed, 0 errored" not in output:
        raise RuntimeError(f"calls to {urls[0]} failed:\n{output}")


def call_web(directory: Path, port: int, prefix: str, count: int) -> None:
    def urls(*paths: str) -> list[str]:
        chosen = (RANDOM.choice(paths).format(RANDOM.randrange(10**6)) for _ in range(100))
        return [f"http://127.0.0.1:{port}{prefix}{path}" for path in chosen]

    def is_served() -> bool:
        with suppress(ConnectionError):
            return get(port, f"{prefix}/health")[0] == 200
        return False

    wait_until(is_served, f"an instance of {prefix or 'the app'}")
    reads = urls("/items/{}", "/items/{}/stock", "/items", "/users/me", "/search?q={}&page=2")
    send(reads, count, SCRIPT, "--h1", "-c12")
    send(reads, count, SERVICE, "--h1", "-c40")
    send(urls("/users/{}", "/users/{}/basket?full=true"), count, PERSON, "--h1", "-c24")
    send(reads, count // 8, SERVICE, "--h1", "-c1")
    send(reads, count // 20, [*SCRIPT, "connection: close"], "--h1", "-c4")
    for body in ("small", "medium"):
        writes = urls("/events", "/items/{}/reservations")
        send(writes, count // 4, PERSON, "--h1", "-c8", f"-d{directory / body}")
    send(urls("/files/{}.png"), count // 100, SCRIPT, "--h1", "-c2")
    # Calls that queue at an instance, and callers that leave before or within their answers.
    send(urls("/reports/{}"), 64, SERVICE, "--h1", "-c16")
    with ExitStack() as callers:
        for path in ["/reports"] * 24 + ["/files/a.png"]:
            leaving = callers.enter_context(socket.create_connection(("127.0.0.1", port), 30))
            leaving.sendall(f"GET {prefix}{path} HTTP/1.1\r\nhost: localhost\r\n\r\n".encode())
        leaving.recv(1)
    # An answer that is no success, and a service that is not there.
    get(port, f"{prefix}/missing")
    get(port, "/nobody/items")


def call_grpc(directory: Path, port: int, count: int) -> None:
    urls = [f"http://127.0.0.1:{port}/prices/shop.Prices/{name}" for name in ("Get", "Get", "List")]
    usual = ["content-type: application/grpc", "te: trailers", "grpc-accept-encoding: gzip"]
    send(urls, count, usual, "-c3", "-m20", f"-d{directory / 'small'}")
    more = [*usual, "grpc-timeout: 20S", *SERVICE[2:]]
    send(urls, count // 2, more, "-c6", "-m2", f"-d{directory / 'medium'}")


def main() -> None:
    web, grpc = [free_port() for _ in range(3)], free_port()
    with scratch() as directory, apps(directory, web, grpc), ExitStack() as stack:
        secured, registry, stream = free_port(), free_port(), free_port()
        route = {"match": {"path": {"prefix": "/search"}}, "timeout": "20s"}
        services = {
            "catalog": {"endpoints": [f"127.0.0.1:{port}" for port in web]},
            "legacy": {"endpoints": [f"127.0.0.1:{web[0]}"]},
            "orders": {"routes": [route], "retry": {"attempts": 2}},
            "prices": {"endpoints": [f"127.0.0.1:{grpc}"]},
            "vault": {"endpoints": [f"127.0.0.1:{secured}"], "mtls": {"required": True}},
        }
        rules = directory / "rules.json"
        rules.write_text(json.dumps({"services": services}))

        with sidecar(CALLER, f"--rules={rules}", least_seconds=6) as port:
            call_web(directory, port, "/catalog", 12_000)
            call_web(directory, port, "/legacy", 6_000)
        with sidecar(GRPC, f"--rules={rules}") as port:
            call_grpc(directory, port, 20_000)

        def identity(name: str) -> list[str]:
            files = zip(("cert", "key", "ca"), issue(directory, name), strict=True)
            return [f"--rules={rules}", *(f"--tls-{kind}={path}" for kind, path in files)]

        vault = ["--name=vault", f"--app-port={web[0]}", "--register=false", "--fetch=false"]
        with (
            sidecar(MUTUAL, *vault, f"--inbound-listen=127.0.0.1:{secured}", *identity("vault")),
            sidecar(MUTUAL, *identity("shop")) as port,
        ):
            call_web(directory, port, "/vault", 3_000)

        control = [f"--listen={stream}", f"--http-listen={registry}", f"--rules={rules}"]
        stack.enter_context(outrigger(CONTROL, registry, ["control", *control]))
        eureka = [f"--eureka=http://127.0.0.1:{registry}/eureka", "--fetch-interval=1s"]
        inbound = [free_port(), free_port()]
        for app, port in zip(web, inbound, strict=False):
            own = ["--name=orders", f"--app-port={app}", "--health-url=/health"]
            own += ["--inbound-plain", f"--inbound-listen=127.0.0.1:{port}", "--linger=0"]
            stack.enter_context(sidecar(MEMBER, *own, "--advertise=127.0.0.1", *eureka))
        call_web(directory, inbound[0], "", 10_000)
        for source in (eureka, [f"--control=127.0.0.1:{stream}"]):
            with sidecar(MEMBER, *source) as port:
                call_web(directory, port, "/orders", 2_000)
    print(f"{OPTIONS.program} is trained")


main()
