"""Installs each package away from the checkout, and has it do a sidecar's main job."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from bench.system import LOAD_CORE, free_port, scratch, serving, wait_until

CHECKOUT = Path(__file__).resolve().parents[2]


def run(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True)


def only(directory: Path, pattern: str) -> Path:
    found = list(directory.glob(pattern))
    if len(found) != 1:
        sys.exit(f"{directory} should have one {pattern}, and has {len(found)}")
    return found[0]


def main_job(what: str, program: Sequence[str | Path]) -> None:
    """One sidecar registers a Python app, and another finds it in the registry and calls it."""
    app, registry, member, caller = (free_port() for _ in range(4))
    outrigger = ["env", "--ignore-environment", *map(str, program)]
    sidecar = [*outrigger, "run", f"--eureka=http://127.0.0.1:{registry}/eureka"]
    sidecar += ["--fetch-interval=1s", "--admin-listen=0", "--status-listen=0"]
    own = ["--name=orders", f"--app-port={app}", "--health-url=/", "--advertise=127.0.0.1"]
    Path("answer").write_text(what)

    def is_answered() -> bool:
        url = f"http://127.0.0.1:{caller}/orders/answer"
        with suppress(OSError), build_opener(ProxyHandler({})).open(url, timeout=10) as response:
            return bool(response.read().decode() == what)
        return False

    with (
        serving([sys.executable, "-m", "http.server", "-b127.0.0.1", str(app)], LOAD_CORE, app),
        serving(
            [*outrigger, "control", "--listen=0", f"--http-listen={registry}"], LOAD_CORE, registry
        ),
        serving([*sidecar, *own, f"--listen={member}"], LOAD_CORE, member),
        serving([*sidecar, f"--listen={caller}"], LOAD_CORE, caller),
    ):
        wait_until(is_answered, f"a call through {what}")
    print(f"{what}: works", flush=True)


def with_libraries(program: Path, directories: str) -> list[str | Path]:
    """The first directory has the loader."""
    loader = only(Path(directories.split(":")[0]), "ld-linux*")
    return [loader, "--inhibit-cache", "--library-path", directories, program]


def from_tarball(packages: Path, prefix: Path) -> Path:
    prefix.mkdir()
    run("tar", "-xzf", only(packages, "outrigger-*.tar.gz"), "-C", prefix, "--strip-components=1")
    return prefix / "bin/outrigger"


def from_wheel(packages: Path, environment: Path) -> Path:
    run(sys.executable, "-m", "venv", environment)
    run(environment / "bin/pip", "install", "--no-index", only(packages, "outrigger-*.whl"))
    return environment / "bin/outrigger"


def from_image(packages: Path, root: Path) -> list[str | Path]:
    """Its program, with its own libraries and none of this machine's."""
    root.mkdir()
    run("tar", "-xf", packages / "outrigger.tar", "-C", root)
    [layer] = json.loads((root / "manifest.json").read_text())[0]["Layers"]
    run("tar", "-xf", root / layer, "-C", root)
    libraries = [only(root, f"**/{name}").parent for name in ("ld-linux*", "libc.so.6")]
    return with_libraries(root / "usr/local/bin/outrigger", ":".join(map(str, libraries)))


def from_git(root: Path) -> Path:
    """What is committed, as `cargo install` builds it."""
    run("cargo", "install", "--locked", "--git", CHECKOUT.as_uri(), "--root", root, "outrigger")
    return root / "bin/outrigger"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", type=lambda text: Path(text).resolve())
    parser.add_argument("--libraries", metavar="DIRS", help="an old C library to run it on too")
    parser.add_argument("--from-git", action="store_true", help="also try cargo install")
    options = parser.parse_args()
    with scratch() as directory:
        os.chdir(directory)
        unpacked = from_tarball(options.packages, directory / "tarball")
        main_job("the tarball", [unpacked])
        main_job("the wheel", [from_wheel(options.packages, directory / "wheel")])
        main_job("the image", from_image(options.packages, directory / "image"))
        if options.libraries:
            main_job("the old C library", with_libraries(unpacked, options.libraries))
        if options.from_git:
            main_job("cargo install", [from_git(directory / "git")])


main()
