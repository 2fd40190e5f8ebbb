"""The scenes of everyday trouble, with gunicorn behind each proxy."""

import asyncio
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from . import open_loop, scenes, system
from .proxies import PROXIES

Result = TypeVar("Result")
# The command for a directory, its own port, and those of the instances.
Proxy = Callable[[Path, int, list[int]], list[str]]


def play(proxy: Proxy, count: int, scene: Callable[[scenes.Stage], Result]) -> Result:
    with system.scratch() as directory, ExitStack() as first, ExitStack() as others:
        ports = [system.free_port() for _ in range(count)]

        def start(stack: ExitStack, port: int) -> None:
            gunicorn = [sys.executable, "-m", "gunicorn", "--no-control-socket", "bench.wsgi"]
            command = ["env", f"APP_STATE={directory}", *gunicorn, f"--bind=127.0.0.1:{port}"]
            stack.enter_context(system.serving(command, system.LOAD_CORE, port))

        for port in ports:
            start(first if port == ports[0] else others, port)
        for port in ports:
            # Its port is open before its worker has started.
            asyncio.run(open_loop.exchange(port, "GET", "/health"))
        port = system.free_port()
        command = proxy(directory, port, ports)
        others.enter_context(system.serving(command, system.PROXY_CORE, port))
        return scene(
            scenes.Stage(
                port, "/origin", directory, ports, first.close, lambda: start(first, ports[0])
            )
        )


def column(name: str, tuned: bool) -> dict[str, str]:
    def proxy(directory: Path, port: int, instances: list[int]) -> list[str]:
        return PROXIES[name](directory, port, instances, tuned)

    healthy_failed, broken_runs = play(proxy, 3, scenes.broken_url)
    failed_after_outage, in_use = play(proxy, 3, scenes.outage)
    served, failed_after_overload = play(proxy, 3, scenes.overload)
    return {
        "One broken URL: healthy calls failed": str(healthy_failed),
        "One broken URL: runs of a broken call": f"{broken_runs:.2f}",
        "A 2 s report: runs": str(play(proxy, 3, scenes.slow_report)),
        "After a 3 s outage: calls failed": str(failed_after_outage),
        "After a 3 s outage: instances in use": str(in_use),
        "A 2 s restart: calls failed": str(play(proxy, 1, scenes.restart)),
        "Uneven work: mean ms": f"{play(proxy, 6, scenes.uneven_work):.0f}",
        "Overload: share of capacity served": f"{served:.2f}",
        "After the overload: calls failed": str(failed_after_overload),
        "Load doubles within capacity: calls failed": str(play(proxy, 3, scenes.doubling)),
    }


def run(names: Sequence[str]) -> None:
    columns = {
        f"{name}, tuned" if tuned else name: column(name, tuned)
        for name in names
        for tuned in ([False] if name == "outrigger" else [False, True])
    }
    print("\nEveryday trouble\n")
    titles = next(iter(columns.values()))
    rows = [[title, *(figures[title] for figures in columns.values())] for title in titles]
    system.print_table(["Scene", *columns], rows)
