"""The steps of scripts/dist, with the program under test in place of the tuned one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from manifests import output

ROOT = Path(__file__).resolve().parents[2]
RELEASE = ROOT / "scripts/release"


def step(script, *arguments):
    return output("env", f"PYTHONPATH={ROOT}/benches", sys.executable, RELEASE / script, *arguments)


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    directory = tmp_path_factory.mktemp("packages")
    output("strip", "-o", directory / "outrigger", os.environ["OUTRIGGER"])
    output(RELEASE / "pack", directory / "outrigger", directory)
    return directory


def test_each_package_registers_an_app_and_carries_a_call_to_it(packages):
    works = [line for line in step("verify.py", packages).splitlines() if line.endswith("works")]
    assert works == ["the tarball: works", "the wheel: works", "the image: works"]


def test_man_and_bash_find_what_the_tarball_brings(packages, tmp_path):
    [tarball] = packages.glob("*.tar.gz")
    tmp_path.joinpath("bin").mkdir(mode=0o750)
    output("tar", "-xzf", tarball, "-C", tmp_path, "--strip-components=1")
    assert tmp_path.joinpath("bin").stat().st_mode & 0o777 == 0o750

    man = ["man", "--warnings", "--manpath", tmp_path / "share/man"]
    for page, text in [("outrigger", "outrigger-run(1)"), ("outrigger-run", "--app-port")]:
        shown = subprocess.run([*man, page], capture_output=True, text=True, env={"LC_ALL": "C"})
        assert (text in shown.stdout, shown.stderr) == (True, "")
    assert not list(tmp_path.glob("share/man/man1/*demo-app*"))

    complete = """source "$0"; COMP_WORDS=(outrigger expl) COMP_CWORD=1
        _outrigger outrigger expl outrigger; echo "${COMPREPLY[@]}"; """
    script = tmp_path / "share/bash-completion/completions/outrigger"
    assert output("bash", "-c", complete, script).strip() == "explain"
    assert (tmp_path / "lib/systemd/system/outrigger@.service").is_file()


def test_every_call_of_the_training_succeeds(tmp_path):
    assert "trained" in step("train.py", os.environ["OUTRIGGER"], tmp_path, "--scale=0.01")
