"""Calls that come at random moments, however slow the last ones were, as real traffic does."""

import asyncio
import random
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field


@dataclass
class Stream:
    """`path` is called for each call. The times are seconds from the start of the load."""

    path: Callable[[random.Random], str]
    per_second: float
    start: float
    end: float
    method: str = "GET"
    patience: float = 30
    calls: list["Call"] = field(default_factory=list)

    def failed(self, since: float = 0) -> int:
        return sum(call.status != 200 for call in self.calls if call.sent >= since)

    def served(self) -> int:
        """The calls that succeeded before the stream's end."""
        return sum(
            call.status == 200 and call.sent + call.seconds <= self.end for call in self.calls
        )

    def mean_ms(self) -> float:
        return sum(call.seconds for call in self.calls) / len(self.calls) * 1000


@dataclass
class Call:
    sent: float
    seconds: float
    # 0 if no answer came in time.
    status: int
    body: bytes


async def exchange(port: int, method: str, path: str) -> tuple[int, bytes]:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with closing(writer):
        head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nConnection: close\r\n"
        rest = "Content-Length: 2\r\n\r\n{}" if method == "POST" else "\r\n"
        writer.write((head + rest).encode())
        answer, _, body = (await reader.read()).partition(b"\r\n\r\n")
        return int(answer[9:12] or 0), body


async def send(port: int, stream: Stream, path: str, origin: float) -> None:
    sent = time.monotonic()
    try:
        status, body = await asyncio.wait_for(exchange(port, stream.method, path), stream.patience)
    except OSError:
        status, body = 0, b""
    stream.calls.append(Call(sent - origin, time.monotonic() - sent, status, body))


Event = tuple[float, Callable[[], object]]


def run(port: int, streams: Sequence[Stream], events: Sequence[Event] = ()) -> None:
    """Sends the same calls each time. Each event is run at its time, in a thread of its own."""

    async def flow(stream: Stream, seed: int, origin: float, tasks: asyncio.TaskGroup) -> None:
        rng, due = random.Random(seed), stream.start
        while due < stream.end:
            await asyncio.sleep(origin + due - time.monotonic())
            tasks.create_task(send(port, stream, stream.path(rng), origin))
            due += rng.expovariate(stream.per_second)

    async def happen(at: float, event: Callable[[], object]) -> None:
        await asyncio.sleep(at)
        await asyncio.to_thread(event)

    async def everything() -> None:
        origin = time.monotonic()
        async with asyncio.TaskGroup() as tasks:
            for seed, stream in enumerate(streams):
                tasks.create_task(flow(stream, seed, origin, tasks))
            for at, event in events:
                tasks.create_task(happen(at, event))

    asyncio.run(everything())


def capacity(ports: Sequence[int], path: str) -> float:
    """The calls a second that these servers answer, when each always has one waiting."""

    async def keep_calling(port: int, until: float) -> int:
        calls = 0
        while time.monotonic() < until:
            await exchange(port, "GET", path)
            calls += 1
        return calls

    async def measure() -> float:
        start = time.monotonic()
        calls = await asyncio.gather(*(keep_calling(port, start + 2) for port in [*ports] * 2))
        return sum(calls) / (time.monotonic() - start)

    return asyncio.run(measure())
