"""An instance for the soak test: PORT LOG.

It answers with the request's path, and notes in LOG each POST that it gets.
"""

import os
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

log = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.answer(self.path.encode() * (300 if "large" in self.path else 1))

    def do_POST(self):
        os.write(log, f"{self.path}\n".encode())
        self.answer(self.rfile.read(int(self.headers["Content-Length"])))

    def answer(self, body):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        pass


server = Server(("127.0.0.1", int(sys.argv[1])), Handler)
print("ready", flush=True)
server.serve_forever()
