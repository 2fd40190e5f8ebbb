"""An app that knows nothing of the mesh.

A POST to /health sets the status that it reports, /actuator/info has its name, /relay?url= fetches
that URL in the same trace, and a path with /echo in it gets the request back as JSON.
"""

import json
import socket
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from harness import http

name, port = sys.argv[1], int(sys.argv[2])
health = {"status": "UP"}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        if self.path == "/health":
            self.answer(json.dumps(health), "application/json")
        elif self.path == "/actuator/info":
            self.answer(json.dumps({"app": name}), "application/json")
        elif self.path.startswith("/relay?url="):
            url = unquote(self.path.partition("=")[2])
            trace = {key: self.headers[key] for key in ["traceparent", "b3"] if key in self.headers}
            self.answer(f"{name} got {http(url, headers=trace)[1]}")
        elif "/echo" in self.path:
            headers = {key.lower(): value for key, value in self.headers.items()}
            self.answer(json.dumps({"app": name, "path": self.path, "headers": headers}))
        else:
            self.answer(f"{name} {self.path}")

    def do_OPTIONS(self):
        self.send_response(200 if self.path == "/actuator/info" else 404)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.path == "/health":
            health["status"] = body.decode()
        self.answer(f"{name} took {len(body)}")

    def answer(self, text, kind="text/plain"):
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


ThreadingHTTPServer.request_queue_size = 256
host = sys.argv[3] if len(sys.argv) > 3 else "127.0.0.1"
ThreadingHTTPServer.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
server = ThreadingHTTPServer((host, port), Handler)
print("port", server.server_port, flush=True)
server.serve_forever()
