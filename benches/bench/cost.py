"""What a request costs: CPU time, latency and memory, at 64 connections and 1 KiB."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from statistics import median

from . import system
from .proxies import PROXIES, nginx_with

CONNECTIONS = 64
BODY_BYTES = 1024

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


def load(directory: Path, port: int, seconds: int) -> tuple[int, int, int]:
    """Requests made, and the median and 99th percentile of their latency in microseconds."""
    script = directory / "report.lua"
    script.write_text(REPORT)
    pinned = ["taskset", "--cpu-list", str(system.LOAD_CORE)]
    wrk = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", str(script)]
    url = f"http://127.0.0.1:{port}/origin/item"
    output = subprocess.check_output([*pinned, *wrk, url], text=True)
    requests, errors, p50, p99 = json.loads(output.splitlines()[-1])
    if errors or not requests:
        raise RuntimeError(f"requests failed, so the figures would mean nothing:\n{output}")
    return requests, p50, p99


def measure(name: str, directory: Path, origin: int, seconds: int) -> Round:
    port = system.free_port()
    command = PROXIES[name](directory, port, [origin], False)
    with system.serving(command, system.PROXY_CORE, port) as proxy:
        load(directory, port, 1)
        before = system.cpu_seconds(proxy.pid)
        requests, p50, p99 = load(directory, port, seconds)
        cpu_us = (system.cpu_seconds(proxy.pid) - before) / requests * 1e6
        rss = system.peak_rss_mib(proxy.pid)
    return Round(cpu_us, requests / seconds, p50 / 1e3, p99 / 1e3, rss)


def run(names: Sequence[str], rounds: int, seconds: int) -> None:
    results: dict[str, list[Round]] = {name: [] for name in names}
    origin = system.free_port()
    site = f'server {{ listen 127.0.0.1:{origin}; return 200 "{"x" * BODY_BYTES}"; }}'
    with (
        system.scratch() as directory,
        system.serving(nginx_with(directory, "origin", site), system.LOAD_CORE, origin),
    ):
        for number in range(rounds):
            # Each round starts with another proxy, so that none always follows the same one.
            first = number % len(names)
            for name in [*names[first:], *names[:first]]:
                results[name].append(measure(name, directory, origin, seconds))

    medians = {
        name: Round(*map(median, zip(*map(astuple, all_rounds), strict=True)))
        for name, all_rounds in results.items()
    }
    base = "nginx" if "nginx" in medians else names[0]
    print(f"\nCost: medians of {rounds} rounds of {seconds} s\n")
    header = ["Proxy", "CPU µs per request", "Range", f"Ratio to {base}", "Requests/s"]
    rows = [
        [
            name,
            f"{m.cpu_us:.1f}",
            "-".join(f"{end(r.cpu_us for r in results[name]):.1f}" for end in (min, max)),
            f"{m.cpu_us / medians[base].cpu_us:.2f}",
            f"{m.per_second:.0f}",
            f"{m.p50_ms:.2f}",
            f"{m.p99_ms:.2f}",
            f"{m.rss_mib:.1f}",
        ]
        for name, m in medians.items()
    ]
    system.print_table([*header, "p50 ms", "p99 ms", "Peak RSS MiB"], rows)
