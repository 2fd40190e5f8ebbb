"""As much of a cluster as runs here: pods that are network namespaces, and a kubelet for them.

The kubelet's order is that of Kubernetes' "Pod Lifecycle" and "Sidecar Containers" pages.
"""

import json
import os
import re
import signal
import subprocess
import threading
import time

import yaml
from harness import Process, eventually
from manifests import inject

PROGRAM = "/usr/local/bin/outrigger"
IMAGE_USER = 15001
AS_SIDECAR = ["setpriv", f"--reuid={IMAGE_USER}", f"--regid={IMAGE_USER}", "--clear-groups"]
DNS = "10.9.0.1"
CAPABILITIES = {"NET_ADMIN": "+net_admin", "NET_RAW": "+net_raw"}


class Host:
    """A network namespace, in which the program is where the image has it."""

    def __init__(self, mesh, name):
        self.mesh, resolver = mesh, mesh.directory / f"{name}-resolv.conf"
        search = "shop.svc.cluster.local svc.cluster.local"
        resolver.write_text(f"nameserver {DNS}\nsearch {search}\noptions ndots:5\n")
        script = f"""
            mount --bind {resolver} /etc/resolv.conf
            mount -t tmpfs none /usr/local/bin
            touch {PROGRAM} && mount --bind {os.environ["OUTRIGGER"]} {PROGRAM}
            ip link set lo up && echo ready && exec cat
        """
        self.holder = mesh.own(Process("unshare", "--net", "--mount", "sh", "-ec", script))
        self.holder.printed("ready")

    def enter(self, *command):
        return ["nsenter", f"--target={self.holder.popen.pid}", "--net", "--mount", *command]

    def start(self, *command):
        return self.mesh.own(Process(*self.enter(*command)))

    def run(self, *command, check=True):
        words = [str(word) for word in self.enter(*command)]
        done = subprocess.run(words, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    def sh(self, script):
        return self.run("sh", "-ec", script).stdout

    def get(self, url, *options):
        """The body of a successful answer, or None."""
        done = self.run("curl", "-sf", "--noproxy", "*", "-m", "20", *options, url, check=False)
        return done.stdout if done.returncode == 0 else None


class Node(Host):
    """What pods are plugged into. It is 10.9.0.1 and fd09::1 to them."""

    def __init__(self, mesh):
        super().__init__(mesh, "node")
        self.plugged = 1
        # Without an address of its own, a bridge takes its lowest port's, and pods' ARP goes stale.
        self.sh("""
            ip link add bridge address 02:00:00:00:00:01 type bridge
            ip address add 10.9.0.1/24 dev bridge
            ip address add fd09::1/64 dev bridge nodad
            ip link set bridge up
        """)

    def plug(self, name):
        host, self.plugged = Host(self.mesh, name), self.plugged + 1
        host.ip, link = f"10.9.0.{self.plugged}", f"pod{self.plugged}"
        self.sh(f"""
            ip link add {link} type veth peer name eth0 netns {host.holder.popen.pid}
            ip link set {link} master bridge up
        """)
        host.sh(f"""
            ip address add {host.ip}/24 dev eth0
            ip address add fd09::{self.plugged}/64 dev eth0 nodad
            ip link set eth0 up
            ip route add default via 10.9.0.1
            until ip link show eth0 | grep -q "state UP"; do sleep 0.05; done
        """)
        return host


class Pod:
    """Runs a pod's containers with their own commands, environments, users, probes and hooks."""

    def __init__(self, node, manifest):
        self.node, self.spec, metadata = node, manifest["spec"], manifest["metadata"]
        self.host, self.running = node.plug(metadata["name"]), {}
        self.fields = {"metadata.name": metadata["name"], "metadata.namespace": "shop"}
        self.fields["status.podIP"] = self.host.ip
        for container in self.spec.get("initContainers", []):
            if container.get("restartPolicy") == "Always":
                self._start(container)
                eventually(lambda c=container: self._passes(c["startupProbe"]))
            else:
                self.host.run(*self._command(container))
        for container in self.spec["containers"]:
            self._start(container)
            self._hook(container, "postStart")

    def is_ready(self):
        probes = [one.get("readinessProbe") for one, _ in self.running.values()]
        return all(self._passes(probe) for probe in probes if probe)

    def terminate(self):
        """Returns each container's exit code."""
        ended = {name: threading.Event() for name in self.running}

        def stop(container, process):
            self._hook(container, "preStop")
            if container.get("restartPolicy") == "Always":
                for main in self.spec["containers"]:
                    ended[main["name"]].wait()
            process.popen.send_signal(signal.SIGTERM)
            process.popen.wait()
            ended[container["name"]].set()

        for pair in self.running.values():
            threading.Thread(target=stop, args=pair, daemon=True).start()
        grace = self.spec.get("terminationGracePeriodSeconds", 30)
        eventually(lambda: all(event.is_set() for event in ended.values()), grace)
        return {name: process.popen.returncode for name, (_, process) in self.running.items()}

    def _start(self, container):
        self.running[container["name"]] = container, self.host.start(*self._command(container))

    def _command(self, container, command=None):
        variables = {}
        for one in container.get("env", []):
            field = one.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath")
            variables[one["name"]] = one.get("value", self.fields.get(field, ""))

        def expand(word):
            return re.sub(r"\$\$|\$\((\w+)\)", lambda m: variables.get(m[1], "$"), word)

        words = command or map(expand, container["command"] + container.get("args", []))
        environment = ["env", "-i", *[f"{name}={value}" for name, value in variables.items()]]
        if not (context := container.get("securityContext")):
            return [*environment, f"PATH={os.environ['PATH']}", *words]
        added = [CAPABILITIES[name] for name in context["capabilities"].get("add", [])]
        ids = {"runAsUser": IMAGE_USER, "runAsGroup": IMAGE_USER} | context
        user = [f"--reuid={ids['runAsUser']}", f"--regid={ids['runAsGroup']}"]
        limits = [
            "--clear-groups",
            "--no-new-privs",
            f"--bounding-set={','.join(['-all', *added])}",
        ]
        return ["setpriv", *user, *limits, *environment, *words]

    def _hook(self, container, name):
        hook = container.get("lifecycle", {}).get(name, {})
        time.sleep(hook.get("sleep", {}).get("seconds", 0))
        if "exec" in hook:
            self.host.run(*self._command(container, hook["exec"]["command"]))

    def _passes(self, probe):
        if "tcpSocket" in probe:
            opening = f"exec 3</dev/tcp/{self.host.ip}/{probe['tcpSocket']['port']}"
            return self.node.run("bash", "-c", opening, check=False).returncode == 0
        declared = [port for one in self.spec["containers"] for port in one.get("ports", [])]
        numbers = {port.get("name"): port["containerPort"] for port in declared}
        port = numbers.get(probe["httpGet"]["port"], probe["httpGet"]["port"])
        scheme, path = probe["httpGet"].get("scheme", "http"), probe["httpGet"]["path"]
        return self.node.get(f"{scheme}://{self.host.ip}:{port}{path}", "--insecure") is not None


def injected(manifest, *flags):
    return yaml.safe_load(inject(json.dumps(manifest), *flags))
