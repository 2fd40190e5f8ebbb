"""A QEMU guest that is a Kubernetes cluster of one node. It can reach nothing outside itself."""

import json
import secrets
import shutil
import subprocess
from pathlib import Path

from api_server import write_kubeconfig
from harness import eventually, free_port, self_signed
from manifests import CHART, DEPLOY, output

HERE = Path(__file__).parent
BUILT = HERE.parents[1] / "target/guest"
PROGRAMS = ["coredns", "etcd", "kubectl", "kubelet", "kube-proxy"]
PROGRAMS += ["kube-apiserver", "kube-controller-manager", "kube-scheduler"]
# The processor is emulated, so everything takes many times longer.
PATIENCE = 900
# The client gives up on the schemas before the server has put them together.
APPLY = ["apply", "--validate=false"]
LIFETIME = "2h"


def in_time(condition):
    return eventually(condition, PATIENCE, pause=3)


class Guest:
    """What it prints is in `target/guest/console.log`."""

    def __init__(self, directory):
        self.directory, token = directory, secrets.token_hex()
        api, docker = free_port(), free_port()
        certificate = self._make_disk(token)
        self.docker = f"tcp://127.0.0.1:{docker}"
        self.config = directory / "kubeconfig"
        write_kubeconfig(self.config, f"https://127.0.0.1:{api}", certificate, token)

        forwarded = f"hostfwd=tcp:127.0.0.1:{api}-:6443,hostfwd=tcp:127.0.0.1:{docker}-:2375"
        boot = "root=/dev/vda rw init=/boot.sh console=ttyS0 net.ifnames=0 mitigations=off panic=-1"
        # With two emulated processors, QEMU 7.2's guest locks up as the kubelet starts.
        machine = ["-accel", "tcg", "-cpu", "Westmere", "-smp", "1", "-m", "6G"]
        machine += ["-nodefaults", "-display", "none", "-no-reboot"]
        machine += ["-serial", f"file:{BUILT}/console.log", "-device", "virtio-rng-pci"]
        machine += ["-nic", f"user,model=virtio-net-pci,restrict=on,ipv6=off,{forwarded}"]
        machine += ["-kernel", BUILT / "vmlinuz", "-initrd", BUILT / "initrd.img"]
        machine += ["-append", f"{boot} quiet outrigger.guest"]
        for disk in [BUILT / "root.img", directory / "opt.img"]:
            machine += ["-drive", f"file={disk},format=raw,if=virtio,snapshot=on"]
        bounded = ["setpriv", "--pdeathsig=TERM", "timeout", LIFETIME]
        self.qemu = subprocess.Popen([*bounded, "qemu-system-x86_64", *machine])

    def _make_disk(self, token):
        """Returns the API server's certificate."""
        files = self.directory / "opt"
        for part in ["bin", "images"]:
            (files / part).mkdir(parents=True)
        for program in PROGRAMS:
            shutil.copy(shutil.which(program), files / "bin")
        for image in ["outrigger", "outrigger-capture", "python", "pause"]:
            shutil.copy(BUILT / f"{image}.tar", files / "images")
        shutil.copy(HERE / "node", files)
        (files / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        certificate, _ = self_signed(files, "IP:127.0.0.1,IP:10.0.2.15,IP:10.96.0.1")
        output("mke2fs", "-q", "-t", "ext4", "-d", files, self.directory / "opt.img", "2G")
        for part in ["bin", "images"]:
            shutil.rmtree(files / part)
        return certificate

    def until_ready(self):
        def is_ready():
            assert self.qemu.poll() is None, f"the guest has stopped; see {BUILT}/console.log"
            return " Ready " in self.attempt("get", "nodes").stdout

        in_time(is_ready)

    def stop(self):
        self.qemu.terminate()
        self.qemu.wait()
        (self.directory / "opt.img").unlink()

    def attempt(self, *words, given=None):
        command = ["kubectl", f"--kubeconfig={self.config}", f"--cache-dir={self.directory}"]
        return subprocess.run([*command, *words], input=given, capture_output=True, text=True)

    def kubectl(self, *words, given=None):
        done = self.attempt(*words, given=given)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, *words):
        return json.loads(self.kubectl("get", *words, "--output=json"))

    def apply(self, *resources):
        whole = {"apiVersion": "v1", "kind": "List", "items": resources}

        def is_applied():
            """A busy processor makes the API server give up on the webhook, or on itself."""
            done = self.attempt(*APPLY, "--filename=-", given=json.dumps(whole))
            assert done.returncode == 0 or "deadline exceeded" in done.stderr, done.stderr
            return done.returncode == 0

        in_time(is_applied)

    def helm(self, *values):
        """Installs or upgrades the release, and waits for its pods."""
        where = ["outrigger", CHART, "--namespace=outrigger", f"--kubeconfig={self.config}"]
        how = ["--install", "--create-namespace", "--wait", f"--timeout={PATIENCE}s"]
        how += ["--disable-openapi-validation"]
        output("helm", "upgrade", *where, *how, *[f"--set-json={value}" for value in values])

    def compose(self, *words):
        file = f"--file={DEPLOY}/hosts/compose.yaml"
        return output("env", f"DOCKER_HOST={self.docker}", "docker-compose", file, *words)
