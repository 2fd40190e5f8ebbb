"""Writes hot.ld: the functions that a sidecar runs, for the linker to put side by side.

The kernel maps a program in large pieces, so scattered functions keep most of it in memory.
"""

import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from . import cost, protocols, system
from .proxies import outrigger, plain_inbound

HEAD = "/* Written by `benches/run layout`. A name that is out of date only costs memory. */"


@contextmanager
def noting(command: Sequence[str], port: int, into: dict[str, None]) -> Iterator[None]:
    """Runs a sidecar under Callgrind, and adds the functions that it ran."""
    with system.scratch() as directory:
        tool = [
            "valgrind",
            "--tool=callgrind",
            "--demangle=no",
            f"--callgrind-out-file={directory}/out",
        ]
        with system.serving([*tool, *command, "--drain=0"], system.PROXY_CORE, port) as sidecar:
            with cost.scraping(command[command.index("--status-listen") + 1]):
                yield
                # For what it does every few seconds.
                time.sleep(6)
            sidecar.terminate()
            sidecar.wait()
        names = re.findall(r"^c?fn=\(\d+\) ([\w.$]+)", (directory / "out").read_text(), re.M)
    into.update(dict.fromkeys(sorted(re.sub(r"17h[0-9a-f]{16}E.*", "17h*", n) for n in names)))


def run() -> None:
    names: dict[str, None] = {}
    port, web, stream = (system.free_port() for _ in range(3))
    control = ["outrigger", "control", f"--listen={stream}", f"--http-listen={web}"]
    with system.scratch() as directory, cost.origin(directory) as origin:
        plain = outrigger(directory, port, [origin], False)
        with noting(plain, port, names):
            cost.load(directory, port, 3)
        member = [*plain, "--name=app", f"--app-port={origin}", "--health-url=/"]
        member += [f"--eureka=http://127.0.0.1:{web}/eureka", "--fetch-interval=1s"]
        with system.serving(control, system.LOAD_CORE, web):
            for command in [member, [*member, f"--control=127.0.0.1:{stream}"]]:
                with noting(command, port, names):
                    time.sleep(3)
                    post = ["curl", "--silent", "--data", "x", f"127.0.0.1:{port}/app/"]
                    subprocess.run(post, check=True, capture_output=True)
        with noting(plain_inbound(port, origin), port, names):
            cost.load(directory, port, 2)
        with (
            protocols.grpc_origin(directory) as grpc,
            noting(outrigger(directory, port, [grpc], False), port, names),
        ):
            protocols.grpc_load(directory, port, 2)
    lines = [HEAD, "SECTIONS { .text.hot : {", "*mimalloc*(.text .text.*)"]
    lines += [f"*(.text*.{name})" for name in names]
    Path("hot.ld").write_text("\n".join([*lines, "} } INSERT BEFORE .text;", ""]))
