"""From the rounds of a comparison to its tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from statistics import median

from .system import print_table

# Each process has its own luck with the layout of its memory, so its rounds count as one sample.
ROUNDS_PER_PROCESS = 3


@dataclass
class Round:
    cpu_us: float
    per_second: float
    p50_ms: float
    p99_ms: float
    rss_mib: float


def medians(rounds: Sequence[Round]) -> Round:
    return Round(*map(median, zip(*map(astuple, rounds), strict=True)))


def interval(values: Sequence[float]) -> str:
    """Where their median lies with 95% confidence, by the sign test. Five values are too few."""
    ordered, count = sorted(values), len(values)
    cut = 0
    while sum(math.comb(count, below) for below in range(cut + 1)) <= 0.025 * 2**count:
        cut += 1
    return f" ({ordered[cut - 1]:.2f}-{ordered[-cut]:.2f})" if cut else ""


def ratio(own: Sequence[Round], other: Sequence[Round], figure: str) -> str:
    """Taken within each round, which cancels what the host does to both."""
    ratios = [getattr(a, figure) / getattr(b, figure) for a, b in zip(own, other, strict=True)]
    starts = range(0, len(ratios), ROUNDS_PER_PROCESS)
    by_process = [median(ratios[first : first + ROUNDS_PER_PROCESS]) for first in starts]
    return f"{median(by_process):.2f}{interval(by_process)}"


def report(results: Mapping[str, Sequence[Round]], bases: Sequence[str]) -> None:
    rows = []
    for name, rounds in results.items():
        m = medians(rounds)
        latencies = [f"{m.p50_ms:.3f}", f"{m.p99_ms:.3f}"]
        rows.append(
            [name, f"{m.cpu_us:.1f}", f"{m.per_second:.0f}", *latencies, f"{m.rss_mib:.1f}"]
        )
    header = ["Proxy", "CPU µs per request", "Requests/s", "p50 ms", "p99 ms", "Peak RSS MiB"]
    print_table(header, rows)
    print()
    rows = [
        [f"{name} to {base}"]
        + [ratio(rounds, results[base], figure) for figure in ("cpu_us", "p50_ms", "p99_ms")]
        for name, rounds in results.items()
        for base in bases
        if name not in bases
    ]
    print_table(["Ratio (95% interval)", "CPU", "p50", "p99"], rows)
