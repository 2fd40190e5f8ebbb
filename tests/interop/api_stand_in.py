"""A stand-in for Kubernetes' API server that lists and watches EndpointSlices: PORT TOKEN.

A PUT of a slice, to any path, stores it.
"""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

PORT, TOKEN = int(sys.argv[1]), sys.argv[2]
changed, history = threading.Condition(), []


class Handler(BaseHTTPRequestHandler):
    def do_PUT(self):
        stored = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with changed:
            stored["metadata"]["resourceVersion"] = str(len(history) + 2)
            history.append(stored)
            changed.notify_all()
        self.start(200)

    def do_GET(self):
        query = parse_qs(urlsplit(self.path).query)
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            self.start(401)
            self.send({"kind": "Status", "status": "Failure", "code": 401, "message": "no"})
        elif "watch" not in query:
            self.start(200)
            stored = list(history)
            items = list({one["metadata"]["name"]: one for one in stored}.values())
            self.send({"metadata": {"resourceVersion": str(len(stored) + 1)}, "items": items})
        elif (position := int(query["resourceVersion"][0]) - 1) > len(history):
            self.start(200)
            gone = {"kind": "Status", "status": "Failure", "code": 410, "message": "expired"}
            self.send({"type": "ERROR", "object": gone})
        else:
            self.start(200)
            self.watch(position)

    def watch(self, position):
        while True:
            with changed:
                changed.wait_for(lambda seen=position: len(history) > seen)
            self.send({"type": "MODIFIED", "object": history[position]})
            position += 1

    def start(self, status):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()

    def send(self, message):
        self.wfile.write(json.dumps(message).encode() + b"\n")

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
print("ready", flush=True)
server.serve_forever()
