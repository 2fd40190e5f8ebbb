"""Real clients. Each makes a list of calls, on as few connections as it likes.

A result is the status, the headers and the body, or None if the client gave up.

One in another language reads a line for each call: the method; the URL, the headers and the body
in Base64; and `length` or `chunked`. It prints the status with the headers and the body in Base64,
or `failed`. A server answers as the header `x-reply` says: a status, how many headers to add, and
`length` or `chunked`. Its body is the method and the target, the headers, an empty line, and the
request's body.
"""

import os
import subprocess
import tempfile
import urllib.error
import urllib.request
from base64 import b64decode, b64encode
from http.client import HTTPException
from pathlib import Path

import httpx
import requests

INTEROP = Path(__file__).parents[1]
JAR = INTEROP / "spring/plain/target/2025.0/plain.jar"
JAVA = ["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-jar", JAR]
NODE = ["node", INTEROP / "node-client/differential.js"]
GO = [INTEROP.parents[1] / "target/bin/differential"]


def pairs(text):
    lines = (line.partition(":") for line in text.decode("latin-1").split("\n"))
    return [(name, value.strip()) for name, colon, value in lines if colon]


def program(command, **environment):
    def line(origin, case):
        head = "\n".join(f"{name}: {value}" for name, value in case.headers).encode("latin-1")
        words = map(b64encode, [origin.encode() + case.target, head, case.body])
        return b" ".join([case.method.encode(), *words, case.framing.encode()]) + b"\n"

    def result(status, head=None, body=b""):
        return None if head is None else (int(status), pairs(b64decode(head)), b64decode(body))

    def run(calls):
        lines, own = b"".join(line(*call) for call in calls), {"PATH": os.environ["PATH"]}
        printed = subprocess.check_output(command, input=lines, env=own | environment, timeout=240)
        return [result(*one.split(b" ")) for one in printed.splitlines()]

    return run


def curl(calls, *options):
    results = []
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        # Some errors end the whole run.
        while batch := list(enumerate(calls))[len(results) :][:100]:
            words = []
            for n, (origin, case) in batch:
                head = [f"{name}: {value}" if value else f"{name};" for name, value in case.headers]
                head += ["Transfer-Encoding: chunked"] if case.framing == "chunked" else []
                (directory / f"{n}.in").write_bytes(case.body)
                (directory / f"{n}.out").touch()
                words += ["--next", *options, "-sg", "--path-as-is", "-m60", "-w%{exitcode} "]
                words += ["-I"] if case.method == "HEAD" else ["-X", case.method]
                words += ["--data-binary", f"@{n}.in"] if case.body else []
                words += [b"-H" + line.encode("latin-1") for line in head]
                words += [f"-D{n}.head", f"-o{n}.out", origin.encode() + case.target]
            run = {"cwd": directory, "env": {"PATH": os.environ["PATH"]}, "stdout": subprocess.PIPE}
            codes = subprocess.run(["curl", *words[1:]], **run).stdout.split()
            assert codes
            for (n, (_, case)), code in zip(batch, codes, strict=False):
                if code != b"0":
                    results.append(None)
                    continue
                head = b"HTTP/" + (directory / f"{n}.head").read_bytes().rpartition(b"HTTP/")[2]
                body = b"" if case.method == "HEAD" else (directory / f"{n}.out").read_bytes()
                results.append((int(head.split()[1]), pairs(head), body))
    return results


def each(calls, call):
    def attempt(origin, case):
        body = iter([case.body]) if case.framing == "chunked" else case.body or None
        headers = {name: value.encode("latin-1") for name, value in case.headers}
        try:
            return call(case.method, origin + case.target.decode(errors="replace"), headers, body)
        except (OSError, ValueError, HTTPException, httpx.HTTPError, httpx.InvalidURL):
            return None

    return [attempt(*one) for one in calls]


def with_urllib(calls):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(method, url, headers, body):
        try:
            response = opener.open(
                urllib.request.Request(url, body, headers, method=method), None, 60
            )
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.headers.items(), response.read()

    return each(calls, call)


def with_requests(calls):
    def call(method, url, headers, body):
        session.cookies.clear()
        response = session.request(method, url, headers=headers, data=body, timeout=60)
        return response.status_code, list(response.raw.headers.items()), response.content

    with requests.Session() as session:
        session.trust_env = False
        return each(calls, call)


def with_httpx(calls):
    def call(method, url, headers, body):
        client.cookies.clear()
        response = client.request(method, url, headers=headers, content=body)
        return response.status_code, response.headers.multi_items(), response.content

    with httpx.Client(trust_env=False, timeout=60) as client:
        return each(calls, call)


CLIENTS = {
    "curl": curl,
    "urllib": with_urllib,
    "requests": with_requests,
    "httpx": with_httpx,
    "fetch": program(NODE),
    "go": program(GO),
    "java": program(JAVA),
}
