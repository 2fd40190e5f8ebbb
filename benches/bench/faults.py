"""What one bad instance of three costs its callers."""

import asyncio
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing

from . import system
from .proxies import PROXIES

CALLERS = 8
GIVE_UP_SECONDS = 2
WARM_SECONDS = 1
FAULT_SECONDS = 5
FAULTS = {
    "Killed": signal.SIGKILL,
    "Answers 500": signal.SIGUSR1,
    "Takes 200 ms": signal.SIGUSR2,
    "Frozen": signal.SIGSTOP,
}


async def call(port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> str:
    """The body, in which the instance says whether it was fast or slow."""
    writer.write(b"GET /origin/item HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n\r\n" % port)
    head = await reader.readuntil(b"\r\n\r\n")
    if not head.startswith(b"HTTP/1.1 200"):
        raise ConnectionError(head)
    return (await reader.readexactly(4)).decode()


async def caller(port: int, until: float, tally: Counter[str]) -> None:
    while time.monotonic() < until:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with closing(writer):
            try:
                while time.monotonic() < until:
                    tally[await asyncio.wait_for(call(port, reader, writer), GIVE_UP_SECONDS)] += 1
            except (TimeoutError, ConnectionError, asyncio.IncompleteReadError):
                tally["lost"] += 1


async def suffer(port: int, victim: int, fault: signal.Signals) -> Counter[str]:
    tally: Counter[str] = Counter()
    until = time.monotonic() + WARM_SECONDS + FAULT_SECONDS
    asyncio.get_running_loop().call_later(WARM_SECONDS, os.kill, victim, fault)
    await asyncio.gather(*(caller(port, until, tally) for _ in range(CALLERS)))
    return tally


def measure(name: str, fault: signal.Signals) -> Counter[str]:
    with ExitStack() as stack:
        ports, instances = [], []
        for _ in range(3):
            ports.append(system.free_port())
            command = [sys.executable, "-m", "bench.instance", str(ports[-1])]
            instances.append(
                stack.enter_context(system.serving(command, system.LOAD_CORE, ports[-1]))
            )
        port = system.free_port()
        command = PROXIES[name](stack.enter_context(system.scratch()), port, ports, True)
        stack.enter_context(system.serving(command, system.PROXY_CORE, port))
        return asyncio.run(suffer(port, instances[0].pid, fault))


def span(tallies: Sequence[Counter[str]], kind: str) -> str:
    least, most = min(t[kind] for t in tallies), max(t[kind] for t in tallies)
    return str(least) if least == most else f"{least}-{most}"


def run(names: Sequence[str], rounds: int) -> None:
    results: dict[tuple[str, str], list[Counter[str]]] = {}
    for _ in range(rounds):
        for label, fault in FAULTS.items():
            for name in names:
                results.setdefault((name, label), []).append(measure(name, fault))

    print(f"\nFaults: the least and most of {rounds} rounds\n")
    header = ["Proxy", *(f"{label}: lost" for label in FAULTS), "Slow calls let through"]
    rows = [
        [
            name,
            *(span(results[name, label], "lost") for label in FAULTS),
            span(results[name, "Takes 200 ms"], "slow"),
            span([tally for label in FAULTS for tally in results[name, label]], "fast"),
        ]
        for name in names
    ]
    system.print_table([*header, "Fast calls"], rows)
