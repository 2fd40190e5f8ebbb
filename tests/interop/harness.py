"""Processes and conditions for the interop tests."""

import json
import os
import re
import subprocess
import threading
import time
import urllib.error
import urllib.request

PATIENCE = 60
QUICK = ["--fetch-interval=200ms", "--health-interval=200ms", "--heartbeat-interval=5s"]


def eventually(condition, patience=PATIENCE, pause=0.05):
    """Waits for a true value, and returns it."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause)
    return value


def http(url, method="GET", headers=None, body=None):
    """The status and the body."""
    headers = {"Accept": "application/json", **(headers or {})}
    request = urllib.request.Request(url, body, headers, method=method)
    try:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def registered(eureka, app):
    """The instances that a registry lists for an app."""
    status, body = http(f"{eureka}/apps/{app}")
    return json.loads(body)["application"]["instance"] if status == 200 else []


def statuses(eureka, app):
    return [instance["status"] for instance in registered(eureka, app)]


class Process:
    """A running program, and the lines that it has printed."""

    def __init__(self, *command):
        self.lines = []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.popen = subprocess.Popen([str(word) for word in command], text=True, **pipes)
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        for line in self.popen.stdout:
            self.lines.append(line)

    def printed(self, pattern, patience=PATIENCE):
        """Waits for a line that matches, and returns the match."""

        def search():
            found = re.search(pattern, "".join(self.lines))
            assert found or self.popen.poll() is None, "".join(self.lines)
            return found

        return eventually(search, patience)

    def kill(self):
        self.popen.kill()
        self.popen.wait()
        print("".join(self.lines[-20:]))


class Outrigger(Process):
    def __init__(self, *arguments):
        super().__init__(os.environ["OUTRIGGER"], "--tied", *arguments, "--log-format=json")

    def address(self, flag="listen"):
        return self.printed(f'"flag":"{flag}","address":"([^"]+)"')[1]

    def url(self, path="", flag="listen"):
        return f"http://{self.address(flag)}{path}"
