"""What a request costs: CPU time, latency and memory, at 64 connections and 1 KiB."""

import json
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import astuple, dataclass
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from . import system
from .proxies import PROXIES, nginx_with

CONNECTIONS = 64
BODY_BYTES = 1024
LARGE_BYTES = 1 << 20

# Only `done` is defined, so wrk runs no Lua for a request.
REPORT = """
done = function(summary, latency)
  local e = summary.errors
  io.write(string.format("\\n[%d, %d, %d, %d]", summary.requests,
    e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
"""


@dataclass
class Round:
    cpu_us: float
    per_second: float
    p50_ms: float
    p99_ms: float
    rss_mib: float


# Requests made, and the median and 99th percentile of their latency in microseconds.
Tally = tuple[int, int, int]
Load = Callable[[Path, int, int], Tally]


def load(
    directory: Path,
    port: int,
    seconds: int,
    connections: int = CONNECTIONS,
    path: str = "/origin/item",
) -> Tally:
    script = directory / "report.lua"
    script.write_text(REPORT)
    pinned = ["taskset", "--cpu-list", str(system.LOAD_CORE)]
    wrk = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s", "-s", str(script)]
    url = f"http://127.0.0.1:{port}{path}"
    output = subprocess.check_output([*pinned, *wrk, url], text=True)
    requests, errors, p50, p99 = json.loads(output.splitlines()[-1])
    if errors or not requests:
        raise RuntimeError(f"requests failed, so the figures would mean nothing:\n{output}")
    return requests, p50, p99


# The servers between the load and the origin, each with its port; the last one takes the load.
Chain = Callable[[Path, int], list[tuple[list[str], int]]]


def alone(name: str) -> Chain:
    def chain(directory: Path, origin: int) -> list[tuple[list[str], int]]:
        port = system.free_port()
        return [(PROXIES[name](directory, port, [origin], False), port)]

    return chain


@contextmanager
def scraping(port: str) -> Iterator[None]:
    """Reads Outrigger's metrics each second."""
    over = threading.Event()

    def scrape() -> None:
        while not over.wait(1):
            with closing(HTTPConnection("127.0.0.1", int(port))) as connection:
                connection.request("GET", "/metrics")
                connection.getresponse().read()

    with ThreadPoolExecutor() as pool:
        scraper = pool.submit(scrape)
        try:
            yield
        finally:
            over.set()
        scraper.result()


@contextmanager
def nginx_origin(directory: Path, site: str, listen: str = "127.0.0.1:{}") -> Iterator[int]:
    port = system.free_port()
    server = f"server {{ listen {listen.format(port)}; {site} }}"
    with system.serving(nginx_with(directory, f"origin{port}", server), system.LOAD_CORE, port):
        yield port


def origin(directory: Path, listen: str = "127.0.0.1:{}") -> AbstractContextManager[int]:
    """It answers 1 KiB, or 1 MiB to a path that ends in `large`."""
    (directory / "large").write_bytes(bytes(LARGE_BYTES))
    large = f"location ~ large$ {{ sendfile on; root {directory}; try_files /large =404; }}"
    return nginx_origin(
        directory, f'{large} location / {{ return 200 "{"x" * BODY_BYTES}"; }}', listen
    )


def measure(chain: Chain, directory: Path, origin: int, seconds: int, load: Load) -> Round:
    with ExitStack() as stack:
        pids = []
        for command, port in chain(directory, origin):
            pids.append(stack.enter_context(system.serving(command, system.PROXY_CORE, port)).pid)
            if "--status-listen" in command:
                stack.enter_context(scraping(command[command.index("--status-listen") + 1]))
        load(directory, port, 1)
        before = sum(map(system.cpu_seconds, pids))
        requests, p50, p99 = load(directory, port, seconds)
        cpu_us = (sum(map(system.cpu_seconds, pids)) - before) / requests * 1e6
        rss = sum(map(system.peak_rss_mib, pids))
    return Round(cpu_us, requests / seconds, p50 / 1e3, p99 / 1e3, rss)


def run(
    title: str,
    chains: Mapping[str, Chain],
    rounds: int,
    seconds: int,
    load: Load = load,
    origin: Callable[[Path], AbstractContextManager[int]] = origin,
) -> dict[str, Round]:
    names = list(chains)
    results: dict[str, list[Round]] = {name: [] for name in names}
    with system.scratch() as directory, origin(directory) as port:
        for number in range(rounds):
            # Each round starts with another proxy, so that none always follows the same one.
            first = number % len(names)
            for name in [*names[first:], *names[:first]]:
                results[name].append(measure(chains[name], directory, port, seconds, load))

    medians = {
        name: Round(*map(median, zip(*map(astuple, all_rounds), strict=True)))
        for name, all_rounds in results.items()
    }
    base = "nginx" if "nginx" in medians else names[-1]
    print(f"\n{title}: medians of {rounds} rounds of {seconds} s\n")
    header = ["Proxy", "CPU µs per request", "Range", f"Ratio to {base}", "Requests/s"]
    rows = [
        [
            name,
            f"{m.cpu_us:.1f}",
            "-".join(f"{end(r.cpu_us for r in results[name]):.1f}" for end in (min, max)),
            f"{m.cpu_us / medians[base].cpu_us:.2f}",
            f"{m.per_second:.0f}",
            f"{m.p50_ms:.3f}",
            f"{m.p99_ms:.3f}",
            f"{m.rss_mib:.1f}",
        ]
        for name, m in medians.items()
    ]
    system.print_table([*header, "p50 ms", "p99 ms", "Peak RSS MiB"], rows)
    return medians
