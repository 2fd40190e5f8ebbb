"""The services behind a gateway, and what a request through one comes to."""

import json
import threading
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness import PATIENCE, http

ANSWER_HEADERS = [
    ("X-A", "own"),
    ("X-Many", "1"),
    ("X-Many", "2"),
    ("X-Many", "1"),
    ("X-Frame-Options", "SAMEORIGIN"),
    ("Set-Cookie", "own=1"),
]


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes | None = None


@dataclass
class Outcome:
    status: int
    headers: dict
    body: str = field(repr=False)
    # Each attempt's service, target and headers.
    attempts: list


def by_name(pairs):
    """A header's values are the same on one line or on several."""
    all_values = {}
    for name, line in pairs:
        all_values.setdefault(name.lower(), []).extend(value.strip() for value in line.split(","))
    return all_values


class Origins:
    """One server for each service. A request's `X-Answer` is the status that it gets."""

    def __init__(self, *names):
        self.attempts, self.answer_headers = [], list(ANSWER_HEADERS)
        self.servers = {name: self.serve(name) for name in names}

    def serve(self, service):
        attempts, answer_headers = self.attempts, self.answer_headers

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def answer(self):
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                while "Transfer-Encoding" in self.headers:
                    size = int(self.rfile.readline(), 16)
                    self.rfile.read(size + 2)
                    if not size:
                        break
                # `self.path` has lost any second slash at its start.
                target = self.requestline.split()[1]
                attempts.append((service, target, by_name(self.headers.items())))
                self.send_response(int(self.headers.get("X-Answer", 200)))
                for name, value in [*answer_headers, ("Content-Length", "0")]:
                    self.send_header(name, value)
                self.end_headers()

            do_GET = do_POST = do_PUT = do_OPTIONS = answer

            def log_message(self, *_):
                pass

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        return server

    def url(self, service):
        return f"http://127.0.0.1:{self.servers[service].server_port}"

    def register(self, eureka, *services):
        for service in services:
            instance = {
                "instanceId": service,
                "app": service.upper(),
                "vipAddress": service,
                "hostName": "127.0.0.1",
                "ipAddr": "127.0.0.1",
                "status": "UP",
                "port": {"$": self.servers[service].server_port, "@enabled": "true"},
                "leaseInfo": {"durationInSecs": 3600},
                "dataCenterInfo": {"name": "MyOwn"},
            }
            body, kind = json.dumps({"instance": instance}), {"Content-Type": "application/json"}
            assert http(f"{eureka}/apps/{service}", "POST", kind, body.encode())[0] == 204

    def outcome(self, address, request):
        self.attempts.clear()
        connection = HTTPConnection(address, timeout=PATIENCE)
        connection.request(request.method, request.target, request.body, request.headers)
        response = connection.getresponse()
        body = response.read().decode()
        connection.close()
        return Outcome(response.status, by_name(response.getheaders()), body, list(self.attempts))

    def kill(self):
        for server in self.servers.values():
            server.shutdown()
            server.server_close()
