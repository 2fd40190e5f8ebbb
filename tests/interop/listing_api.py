"""listing_api.py FILE: an API server for a network namespace, whose lists never change.

The file has a list for each resource, such as `services`. Any other is forbidden.
"""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

lists = json.loads(Path(sys.argv[1]).read_text())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        *_, namespace, resource = self.path.split("?")[0].split("/")
        self.send_response(200 if resource in lists else 403)
        self.end_headers()
        if "watch=true" in self.path:
            threading.Event().wait()
        own = [one for one in lists.get(resource, []) if one["metadata"]["namespace"] == namespace]
        whole = {"metadata": {"resourceVersion": "1"}, "items": own}
        self.wfile.write(json.dumps(whole).encode())


server = ThreadingHTTPServer(("", 6443), Handler)
print("listening", flush=True)
server.serve_forever()
