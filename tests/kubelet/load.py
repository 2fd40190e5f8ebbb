"""load.py URL: calls it until SIGTERM, with GETs and POSTs, and prints each answer or failure."""

import signal
import sys
import time
from urllib.request import urlopen

signal.signal(signal.SIGTERM, lambda *_: sys.exit())
while True:
    for body in [None, b"1"]:
        try:
            print("ok", urlopen(sys.argv[1], body, timeout=120).read().decode(), flush=True)
        except OSError as error:
            print("failed", error, error.read() if hasattr(error, "read") else "", flush=True)
        time.sleep(0.2)
