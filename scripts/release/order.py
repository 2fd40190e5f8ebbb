#!/usr/bin/env python3
"""A linker for rustc. It links, watches the program at work, and links again in a better order.

The kernel maps a program in large pieces, so scattered functions would keep most of it in memory.
The compiler's profile cannot give the order: it lacks C, the standard library and merged functions.
"""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

from bench.system import scratch


def instructions_by_function(directory: Path) -> Counter[str]:
    """From Callgrind's files. The line after `calls=` has the cost of the callee."""
    counts: Counter[str] = Counter()
    for file in directory.iterdir():
        own_costs = re.sub(r"(?m)^calls=.*\n.*\n", "", file.read_text())
        for function in own_costs.split("\nfn=")[1:]:
            name = re.split(r"['\n]", function, maxsplit=1)[0]
            counts[name] += sum(map(int, re.findall(r"(?m)^[\d+*-]\S* (\d+)$", function)))
    return counts


def order(program: str) -> list[str]:
    """By the most common kind of process that runs a function, and then the busiest first."""
    with scratch() as notes:
        train = [sys.executable, str(Path(__file__).with_name("train.py"))]
        subprocess.run([*train, program, notes, "--callgrind", "--scale=0.03"], check=True)
        kinds = [instructions_by_function(kind) for kind in sorted(notes.iterdir())]
    return list(dict.fromkeys(name for kind in kinds for name, _ in kind.most_common()))


def main() -> None:
    libraries = Path(subprocess.check_output(["rustc", "--print=target-libdir"], text=True).strip())
    link = ["cc", *sys.argv[1:], f"-B{libraries.parent}/bin/gcc-ld", "-fuse-ld=lld"]
    subprocess.run(link, check=True)
    program = link[link.index("-o") + 1]
    names = order(program)
    if not any("outrigger" in name for name in names):
        sys.exit("Callgrind named none of the program's functions")
    file = Path(program).with_name("symbol-order")
    file.write_text("\n".join(names))
    # Those of the C library are among the names.
    ordering = [f"-Wl,--symbol-ordering-file={file}", "-Wl,--no-warn-symbol-ordering"]
    subprocess.run([*link, *ordering], check=True)


main()
