"""Kubernetes' own API server, with its etcd. There is no kubelet, so no container runs."""

import json
import ssl
from contextlib import suppress

from harness import JVM_PATIENCE, Process, eventually, http, lasting_port, self_signed


def write_kubeconfig(path, server, certificate=None, token=None):
    """Its namespace is `shop`. Returns the path."""
    cluster = {"server": server, "certificate-authority": certificate and str(certificate)}
    parts = {"cluster": cluster, "user": {"token": token}}
    parts["context"] = {"cluster": "it", "user": "it", "namespace": "shop"}
    lists = {f"{kind}s": [{"name": "it", kind: part}] for kind, part in parts.items()}
    path.write_text(json.dumps(lists | {"current-context": "it"}))
    path.chmod(0o600)
    return path


class ApiServer:
    """It starts empty each time, and `token` is its administrator's."""

    def __init__(self, directory, port, token):
        self.directory, self.port, self.token = directory / f"api-server-{port}", port, token
        self.directory.mkdir()
        self.certificate, self.key = self_signed(self.directory, "IP:127.0.0.1")
        self.tls = ssl.create_default_context(cafile=self.certificate)
        self.processes = []

    def start(self):
        client, peer = (f"http://127.0.0.1:{lasting_port()}" for _ in range(2))
        store = {"data-dir": self.directory / f"etcd-{len(self.processes)}"}
        store |= {"listen-client-urls": client, "advertise-client-urls": client}
        self.launch("etcd", store | {"listen-peer-urls": peer, "election-timeout": 500})

        tokens = self.directory / "tokens.csv"
        tokens.write_text(f"{self.token},admin,admin,system:masters\n")
        flags = {"bind-address": "127.0.0.1", "secure-port": self.port, "etcd-servers": client}
        flags |= {"advertise-address": "127.0.0.1", "endpoint-reconciler-type": "none"}
        flags |= {"tls-cert-file": self.certificate, "tls-private-key-file": self.key}
        flags |= {"token-auth-file": tokens, "authorization-mode": "RBAC"}
        flags |= {f"service-account-{use}-file": self.key for use in ["key", "signing-key"]}
        flags |= {"service-account-issuer": "test", "service-cluster-ip-range": "10.96.0.0/24"}
        # It would want each pod's account to exist.
        flags["disable-admission-plugins"] = "ServiceAccount"
        self.process = self.launch("kube-apiserver", flags)

        def is_ready():
            with suppress(OSError):
                return self.send("GET", "/readyz")[0] == 200

        eventually(is_ready, JVM_PATIENCE, pause=0.2)
        return self

    def start_controllers(self, *names):
        flags = {"kubeconfig": self.kubeconfig(self.token), "controllers": ",".join(names)}
        self.launch("kube-controller-manager", flags | {"leader-elect": "false", "secure-port": 0})

    def launch(self, program, flags):
        self.processes.append(Process(program, *[f"--{k}={v}" for k, v in flags.items()]))
        return self.processes[-1]

    def kill(self):
        for process in reversed(self.processes):
            process.kill()

    def kubeconfig(self, token):
        path = self.directory / f"kubeconfig-{token[-8:]}"
        return write_kubeconfig(path, f"https://127.0.0.1:{self.port}", self.certificate, token)

    def send(self, method, path, body=None, form=None):
        form = form or f"application/{'merge-patch+json' if method == 'PATCH' else 'json'}"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": form}
        url = f"https://127.0.0.1:{self.port}{path}"
        return http(url, method, headers, body and json.dumps(body).encode(), self.tls)

    def ask(self, method, path, body=None):
        """The object of a successful answer."""
        status, text = self.send(method, path, body)
        assert status < 300, text
        return json.loads(text)

    def add_namespace(self, name, labels=None):
        self.ask("POST", "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})
