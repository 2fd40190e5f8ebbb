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
    parser.add_argument("suite", nargs="?", choices=SUITES, help="default: all")
    parser.add_argument(
        "--rounds", type=int, help="default: 2 for faults, 3 for footprint, else 30"
    )
    parser.add_argument("--seconds", type=int, default=1, help="length of a round")
    parser.add_argument(
        "--beside",
        action="append",
        default=[],
        metavar="PROGRAM",
        help="another build to measure in cost, latency, grpc, large, mtls and inbound",
    )
    parser.add_argument("--only", nargs="+", choices=PROXIES, default=list(PROXIES))
    options = parser.parse_args()
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("the benchmarks need two cores")

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))

    builds = {os.path.basename(path): os.path.abspath(path) for path in options.beside}
    if len(builds) < len(options.beside) or builds.keys() & PROXIES.keys():
        sys.exit("each program for --beside needs a file name of its own, for its rows")
    plan = cost.Plan(options.rounds or 30, options.seconds, builds)
    if options.suite in (None, "cost"):
        cost.with_both_heads("Cost", {name: cost.alone(name) for name in options.only}, plan)
    others = {
        "latency": protocols.latency,
        "grpc": protocols.grpc,
        "large": protocols.large,
        "scale": scale.run,
    }
    for name, suite in others.items():
        if options.suite in (None, name):
            suite(plan)
    if options.suite in (None, "idle"):
        idle.run()
    if options.suite in (None, "mtls"):
        cost.run("Mutual TLS", mtls.CHAINS, plan)
    if options.suite in (None, "inbound"):
        inbound.run(plan)
    if options.suite in (None, "joined"):
        joined.run(plan.rounds, plan.seconds)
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
