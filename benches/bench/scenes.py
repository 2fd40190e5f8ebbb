"""Everyday trouble that is not one bad instance. The interop tests play these scenes too."""

import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from . import open_loop
from .open_loop import Stream

SURGE_SECONDS = 12


@dataclass
class Stage:
    """A proxy in front of instances of the app in `wsgi.py`."""

    port: int
    # What a path begins with to reach them.
    prefix: str
    state: Path
    instances: Sequence[int]
    # These two are for the first instance.
    stop: Callable[[], object]
    start: Callable[[], object]

    def path(self, path: str) -> Callable[[random.Random], str]:
        """`{id}` in it becomes a random id."""
        return lambda rng: self.prefix + path.format(id=f"{rng.getrandbits(48):012x}")

    def runs(self, start: str) -> int:
        return sum(line.startswith(start) for line in (self.state / "runs").read_text().split())


def broken_url(stage: Stage) -> tuple[int, float]:
    """The failed calls to a healthy URL, and how often a call to the broken one runs."""
    broken = Stream(stage.path("/broken/{id}"), 60, 0, 8)
    fine = Stream(stage.path("/fine/{id}"), 40, 0, 8)
    open_loop.run(stage.port, [broken, fine])
    return fine.failed(), stage.runs("/broken/") / len(broken.calls)


def slow_report(stage: Stage) -> int:
    """How often a GET of 2 s runs, on a quiet service of quick calls."""
    quick = Stream(stage.path("/quick"), 20, 0, 1)
    report = Stream(stage.path("/report?ms=2000"), 0.001, 1.2, 1.3)
    open_loop.run(stage.port, [quick, report])
    return stage.runs("/report")


def outage(stage: Stage) -> tuple[int, int]:
    """After all instances have answered 500 for 3 s: the failed calls, and the instances in use."""
    calls, flag = Stream(stage.path("/item"), 100, 0, 11), stage.state / "outage"
    open_loop.run(stage.port, [calls], [(1, flag.touch), (4, flag.unlink)])
    in_use = {call.body for call in calls.calls if call.sent >= 4 and call.status == 200}
    return calls.failed(since=4), len(in_use)


def restart(stage: Stage) -> int:
    """The failed GETs and POSTs, when the only instance is away for 2 s.

    No call is sent in the moment of its stop: a POST that it has already taken cannot be saved.
    """

    def away() -> None:
        stage.stop()
        time.sleep(2)
        stage.start()

    streams = [
        Stream(stage.path("/item"), 25, start, end, method)
        for method in ("GET", "POST")
        for start, end in ((0, 0.8), (1.2, 9))
    ]
    open_loop.run(stage.port, streams, [(1, away)])
    return sum(stream.failed() for stream in streams)


def uneven_work(stage: Stage) -> float:
    """The mean milliseconds of POSTs that keep six workers 70% busy. One in ten is long."""

    def path(rng: random.Random) -> str:
        return f"{stage.prefix}/work?ms={200 if rng.random() < 0.1 else 10}"

    calls = Stream(path, 6 * 0.7 / 0.029, 0, 20, "POST")
    open_loop.run(stage.port, [calls])
    return calls.mean_ms()


def overload(stage: Stage) -> tuple[float, int]:
    """At twice the capacity: the share of it that is served, and the failed calls afterwards."""
    capacity, end = open_loop.capacity(stage.instances, "/work?ms=20"), 2 + SURGE_SECONDS
    light = len(stage.instances) * 50 / 3
    before, surge, after = (
        Stream(stage.path("/work?ms=20"), per_second, start, stop, patience=1)
        for per_second, start, stop in (
            (light, 0, 2),
            (capacity * 2, 2, end),
            (light, end, end + 5),
        )
    )
    open_loop.run(stage.port, [before, surge, after])
    return surge.served() / (capacity * SURGE_SECONDS), after.failed()


def doubling(stage: Stage) -> int:
    """The failed calls, when the load goes from 55 to 110 a second, and 20 ms of work allow 150."""
    streams = [Stream(stage.path("/work?ms=20"), 55, start, 8, patience=1) for start in (0, 3)]
    open_loop.run(stage.port, streams)
    return sum(stream.failed() for stream in streams)
