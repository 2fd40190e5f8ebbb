"""app.py PORT...: answers with its pod, port and Host, and ends its calls on SIGTERM.

/ready passes only for a request that looks like the kubelet's.
"""

import os
import signal
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        port, host = self.server.server_port, self.headers["Host"]
        is_kubelet = self.headers.get("User-Agent", "").startswith("kube-probe/")
        is_kubelet &= host == f"{os.environ['POD_IP']}:{port}"
        body = f"{os.environ['POD_NAME']} {port} {host}".encode()
        self.send_response(400 if self.path == "/ready" and not is_kubelet else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
ThreadingHTTPServer.daemon_threads = False
servers = [ThreadingHTTPServer(("", int(port)), Handler) for port in sys.argv[1:]]
for server in servers:
    threading.Thread(target=server.serve_forever).start()
signal.sigwait([signal.SIGTERM])
for server in servers:
    server.shutdown()
    server.server_close()
