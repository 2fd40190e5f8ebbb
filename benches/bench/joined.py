"""A Spring app that has joined the mesh, beside the same app without a sidecar."""

import json
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from . import cost, fleet, footprint
from .system import (
    LOAD_CORE,
    PROXY_CORE,
    free_port,
    memory_mib,
    print_table,
    scratch,
    serving,
    wait_until,
)

PATH = "/balanced/origin"
# For the JVM's compiler.
WARM_UP_SECONDS = 60
PUSHES = 50
SERVICES = 1000
FETCHES = 21


def run(rounds: int, seconds: int) -> None:
    eureka, stream, api, own, direct, joined = (free_port() for _ in range(6))
    with scratch() as directory, cost.origin(directory) as origin, ExitStack() as stack:
        rules = directory / "rules.json"
        write_rules(rules, 0)
        control = ["outrigger", "control", f"--listen={stream}", f"--http-listen={eureka}"]
        stack.enter_context(serving([*control, f"--rules={rules}"], LOAD_CORE, eureka))
        provider = fleet.sidecar(own, eureka, "--name=origin", f"--app-port={origin}")
        stack.enter_context(serving(provider, LOAD_CORE, own))
        flags = [f"--eureka-listen={api}", f"--control=http://127.0.0.1:{stream}"]
        sidecar = stack.enter_context(serving(fleet.sidecar(0, eureka, *flags), PROXY_CORE, api))
        for port, registry in [(direct, eureka), (joined, api)]:
            app = fleet.spring_caller("service", port, registry)
            stack.enter_context(serving(app, PROXY_CORE, port))
            fleet.wait_for_answer(port, PATH)
            cost.load(directory, port, WARM_UP_SECONDS, 1, PATH)

        latency(directory, {"No sidecar": direct, "Joined": joined}, rounds, seconds)
        pushes = sorted(push(rules, joined, number) for number in range(1, PUSHES + 1))
        print(f"\nFrom the write of a rule to the first call that follows it, {PUSHES} times\n")
        print_table(["Median ms", "Most ms"], [[f"{median(pushes):.0f}", f"{pushes[-1]:.0f}"]])

        rows = [listing(api, sidecar.pid, 1)]
        for number in range(SERVICES * footprint.PER_SERVICE):
            footprint.register(eureka, number, origin)
        rows.append(listing(api, sidecar.pid, 1 + SERVICES))
        print("\nThe app's listing\n")
        print_table(["Services", "Full fetch ms", "KiB", "Sidecar's RSS MiB"], rows)


def listing(api: int, pid: int, services: int) -> list[str]:
    footprint.wait_for_listing(api, services)
    times = []
    for _ in range(FETCHES):
        began = time.monotonic()
        _, body = fleet.call(api, "/eureka/apps")
        times.append((time.monotonic() - began) * 1000)
    size, rss = len(body) / 1024, memory_mib(pid, "VmRSS")
    return [str(services), f"{median(times):.1f}", f"{size:.0f}", f"{rss:.1f}"]


def latency(directory: Path, apps: dict[str, int], rounds: int, seconds: int) -> None:
    tallies: dict[str, list[cost.Tally]] = {name: [] for name in apps}
    for number in range(rounds):
        for name in sorted(apps, reverse=number % 2 == 1):
            tallies[name].append(cost.load(directory, apps[name], seconds, 1, PATH))
    base = median(p50 for _, p50, _ in next(iter(tallies.values())))
    rows = []
    for name, own in tallies.items():
        _, p50s, p99s = zip(*own, strict=True)
        spread = f"{min(p50s) / 1e3:.3f}-{max(p50s) / 1e3:.3f}"
        p50, p99 = median(p50s), median(p99s)
        rows.append([name, f"{p50 / 1e3:.3f}", spread, f"{p50 / base:.2f}", f"{p99 / 1e3:.3f}"])
    print(f"\nOne connection: medians of {rounds} rounds of {seconds} s\n")
    print_table(["App", "p50 ms", "Range", "Ratio", "p99 ms"], rows)


def write_rules(file: Path, number: int) -> None:
    """An odd number makes every call fail."""
    policy = {"fault": {"status": 503}} if number % 2 else {"timeout": "30s"}
    file.write_text(json.dumps({"services": {"origin": policy}}))


def push(file: Path, app: int, number: int) -> float:
    """The milliseconds until the app's calls show the change."""
    written = time.monotonic()
    write_rules(file, number)
    wait_until(lambda: (fleet.call(app, PATH)[0] != 200) == number % 2, "the rule", pause=0.001)
    return (time.monotonic() - written) * 1000
