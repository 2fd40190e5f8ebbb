"""An app for gunicorn, whose default is one worker that takes one call at a time.

A call takes as many milliseconds as its query's `ms` says. Paths under /broken/ answer 500. In the
directory that APP_STATE names, each call adds a line to the file `runs`; while there is a file
`outage` every call answers 500, and while there is `slow-health` the health check takes 2.5 s.
"""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import parse_qs
from wsgiref.types import StartResponse, WSGIEnvironment

STATE = Path(os.environ["APP_STATE"])


def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    path, status = environ["PATH_INFO"].removeprefix("/origin"), "200 OK"
    environ["wsgi.input"].read()
    if path == "/health":
        time.sleep(2.5 if (STATE / "slow-health").exists() else 0)
    else:
        with (STATE / "runs").open("a") as runs:
            runs.write(f"{path}\n")
        time.sleep(float(parse_qs(environ["QUERY_STRING"]).get("ms", ["0"])[0]) / 1000)
        if path.startswith("/broken/") or (STATE / "outage").exists():
            status = "500 Internal Server Error"
    body = str(os.getppid()).encode()
    start_response(status, [("Content-Length", str(len(body)))])
    return [body]
