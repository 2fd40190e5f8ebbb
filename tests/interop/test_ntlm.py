"""Real NTLM logins, by curl and by requests, to servers that pyspnego authenticates."""

import subprocess
import threading
from base64 import b64decode, b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
import spnego
from harness import http
from requests_ntlm import HttpNtlmAuth


class Whoami(BaseHTTPRequestHandler):
    """One lasts as long as its connection."""

    protocol_version, login = "HTTP/1.1", None

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        challenge, token = "NTLM", b64decode(self.headers.get("Authorization", "")[5:])
        if token.startswith(b"NTLMSSP\0\1"):
            self.login = spnego.server(protocol="ntlm", options=spnego.NegotiateOptions.use_ntlm)
        if token and self.login:
            challenge += " " + b64encode(self.login.step(token) or b"").decode()
        user = self.login.client_principal if self.login and self.login.complete else ""
        self.send_response(200 if user else 401)
        if not user:
            self.send_header("WWW-Authenticate", challenge)
        self.send_header("Content-Length", str(len(user)))
        self.end_headers()
        self.wfile.write(user.encode())

    do_POST = do_GET


@pytest.mark.parametrize("instances", [1, 2])
def test_a_login_works_and_the_next_caller_does_not_inherit_it(mesh, instances):
    users = mesh.directory / "users"
    users.write_text("shop:ann:one\nshop:bob:two\n")
    mesh.patch.setenv("NTLM_USER_FILE", str(users))
    servers = [ThreadingHTTPServer(("127.0.0.1", 0), Whoami) for _ in range(instances)]
    for server in servers:
        threading.Thread(target=server.serve_forever, daemon=True).start()
    sidecar = mesh.before(*(server.server_port for server in servers), balancer="round_robin")
    url = sidecar.url("/svc/")

    as_ann = ["curl", "-sf", "--noproxy", "*", "--ntlm", "--user", "shop\\ann:one", url, url]
    assert subprocess.check_output(as_ann, text=True, timeout=60) == "shop\\ann" * 2
    with requests.Session() as session:
        session.trust_env, session.auth = False, HttpNtlmAuth("shop\\bob", "two")
        assert session.post(url, data=b"x" * 200_000, timeout=60).text == "shop\\bob"
        assert [http(url)[0] for _ in range(4)] == [401] * 4
        again = session.get(url, timeout=60)
        assert (again.text, again.history) == ("shop\\bob", [])
    for server in servers:
        server.shutdown()
