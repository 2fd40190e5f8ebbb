"""The command line."""

import argparse
import os
import resource
import subprocess
import sys

from . import (
    cost,
    deploy,
    faults,
    footprint,
    idle,
    inbound,
    joined,
    layout,
    mtls,
    protocols,
    scale,
    streams,
    system,
    trouble,
)
from .proxies import PROXIES

SUITES = (
    "cost",
    "latency",
    "grpc",
    "large",
    "scale",
    "idle",
    "mtls",
    "inbound",
    "joined",
    "faults",
    "trouble",
    "streams",
    "deploy",
    "footprint",
    "control",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run", description="Compare with peers.")
    parser.add_argument(
        "suite", nargs="?", choices=[*SUITES, "layout"], help="default: all but layout"
    )
    parser.add_argument(
        "--rounds",
        type=int,
        help="default: 19 for cost, inbound and joined, 2 for faults, 3 for footprint, else 9",
    )
    parser.add_argument("--seconds", type=int, default=2, help="length of a round of cost")
    parser.add_argument("--only", nargs="+", choices=PROXIES, default=list(PROXIES))
    options = parser.parse_args()
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("the benchmarks need two cores")

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))

    if options.suite == "layout":
        layout.run()
    if options.suite in (None, "cost"):
        chains = {name: cost.alone(name) for name in options.only}
        cost.run("Cost", chains, options.rounds or 19, options.seconds)
    others = {
        "latency": protocols.latency,
        "grpc": protocols.grpc,
        "large": protocols.large,
        "scale": scale.run,
    }
    for name, suite in others.items():
        if options.suite in (None, name):
            suite(options.rounds or 9, options.seconds)
    if options.suite in (None, "idle"):
        idle.run()
    if options.suite in (None, "mtls"):
        cost.run("Mutual TLS", mtls.CHAINS, options.rounds or 9, options.seconds)
    if options.suite in (None, "inbound"):
        inbound.run(options.rounds or 19, options.seconds)
    if options.suite in (None, "joined"):
        joined.run(options.rounds or 19, options.seconds)
    if options.suite in (None, "faults"):
        faults.run(options.only, options.rounds or 2)
    if options.suite in (None, "trouble"):
        trouble.run(options.only)
    if options.suite in (None, "streams"):
        streams.run(options.only)
    if options.suite in (None, "deploy"):
        deploy.run()
    if options.suite in (None, "footprint"):
        footprint.run(options.rounds or 3)
    if options.suite in (None, "control"):
        pinned = ["taskset", "--cpu-list", str(system.LOAD_CORE)]
        subprocess.run([*pinned, "control_bench", str(system.PROXY_CORE)], check=True)


main()
