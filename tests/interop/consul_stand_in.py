"""A stand-in for a Consul agent, written from its API docs: PORT TOKEN [CERTIFICATE KEY].

The agent is in dc1. Services elsewhere, and odd ones, come through /v1/catalog/register.
/stand-in/queries lists the reads that it has had, and /stand-in/index?to=N sets its index.
"""

import json
import re
import ssl
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

PORT, TOKEN = int(sys.argv[1]), sys.argv[2]
UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
AGENT = {"Node": "agent", "Address": "127.0.0.1", "Datacenter": "dc1"}

changed = threading.Condition()
# By node and id. An entry has Node, Service and Checks, as /v1/health/service shows them.
entries, expiries, queries = {}, {}, []
# The index of the last change to the catalog, to the checks, and to each service.
indexes = {"all": 1}


class RefusedError(Exception):
    pass


def seconds(text):
    return sum(float(n) * UNITS[unit] for n, unit in re.findall(r"([\d.]+)(ms|s|m|h)", text))


def touch(entry, *tables):
    indexes["all"] += 1
    for key in [*tables, f"service {entry['Service']['Service']}"]:
        indexes[key] = indexes["all"]
    changed.notify_all()


def check(entry, name, status):
    service = entry["Service"]
    about = {"ServiceID": service["ID"], "ServiceName": service["Service"], "Output": ""}
    return {"Node": entry["Node"]["Node"], "CheckID": name, "Name": name, "Status": status, **about}


def set_check(entry, name, status):
    before = entry["Checks"]
    after = [one for one in before if one["CheckID"] != name]
    after += [check(entry, name, status)] if status else []
    if sorted(map(str, before)) != sorted(map(str, after)):
        entry["Checks"] = after
        touch(entry, "checks")


def own(service_id):
    if (entry := entries.get(("agent", service_id))) is None:
        raise RefusedError(404, f"Unknown service ID {service_id!r}")
    return entry


def store(node, service):
    usual = {"Tags": [], "Meta": {}, "Address": "", "Weights": {"Passing": 1, "Warning": 1}}
    entry = entries.setdefault((node["Node"], service["ID"]), {"Node": node, "Checks": []})
    if entry.get("Service") != usual | service:
        entry["Service"] = usual | service
        touch(entry, "catalog")
    return entry


def register(body):
    given = {key.lower(): value for key, value in body.items() if value is not None}
    meta = given.get("meta", {})
    if len(meta) > 64 or not all(re.fullmatch(r"(?!consul-)[\w-]{1,128}", key) for key in meta):
        raise RefusedError(400, "Invalid Service Meta")
    if given.get("weights", {}).get("Passing", 1) < 1:
        raise RefusedError(400, "Invalid Weights")
    keys = ["Address", "Port", "Tags", "Meta", "Weights"]
    service = {key: given[key.lower()] for key in keys if key.lower() in given}
    service |= {"ID": given.get("id", given["name"]), "Service": given["name"]}
    entry, name = store(AGENT, service), f"service:{service['ID']}"
    [wanted] = given.get("checks") or [given.get("check", {})]
    wanted = {key.lower(): value for key, value in wanted.items()}
    if wanted.get("ttl") and all(one["CheckID"] != name for one in entry["Checks"]):
        set_check(entry, name, wanted.get("status") or "critical")
        expiries[service["ID"]] = [seconds(wanted["ttl"]), time.monotonic()]


def update(name, status):
    service_id = name.removeprefix("service:")
    if service_id not in expiries:
        raise RefusedError(404, f"Unknown check ID {name!r}")
    expiries[service_id][1] = time.monotonic()
    set_check(own(service_id), name, status)


def write(path, query, body):
    match path:
        case ["agent", "service", "register"]:
            register(body)
        case ["agent", "service", "deregister", service_id]:
            touch(own(service_id), "catalog", "checks")
            del entries["agent", service_id]
            expiries.pop(service_id, None)
        case ["agent", "service", "maintenance", service_id]:
            status = "critical" if query["enable"].lower() == "true" else None
            set_check(own(service_id), f"_service_maintenance:{service_id}", status)
        case ["agent", "check", "update", name]:
            update(name, body["Status"])
        case ["agent", "check", ("pass" | "warn" | "fail") as word, name]:
            update(name, {"pass": "passing", "warn": "warning", "fail": "critical"}[word])
        case ["catalog", "register"]:
            given = {key.lower(): value for key, value in body.items()}
            node = {key: given.get(key.lower(), AGENT[key]) for key in AGENT}
            store(node, body.get("Service") or given["service"])
        case _:
            raise RefusedError(404, "")


def read(path, query):
    """The key of its index, and a function for its answer."""
    datacenter = query.get("dc", "dc1")
    if datacenter not in ["dc1", "dc2"]:
        raise RefusedError(500, "No path to datacenter")

    def listed():
        return [one for one in entries.values() if one["Node"]["Datacenter"] == datacenter]

    def serves(one, name):
        is_well = all(check["Status"] == "passing" for check in one["Checks"])
        wants_well = query.get("passing", "false").lower() not in ["false", "0"]
        return one["Service"]["Service"].lower() == name.lower() and (is_well or not wants_well)

    def checks():
        return [check for one in listed() for check in one["Checks"]]

    def names():
        return {"consul": []} | {one["Service"]["Service"]: [] for one in listed()}

    match path:
        case ["catalog", "services"]:
            return "catalog", names
        case ["health", "state", "any"]:
            return "checks", checks
        case ["health", "service", name]:
            return f"service {name}", lambda: [one for one in listed() if serves(one, name)]
        case ["agent", "checks"]:
            return "checks", lambda: {c["CheckID"]: c for c in checks() if c["Node"] == "agent"}
        case ["status", "leader"]:
            return "leader", lambda: "127.0.0.1:8300"
    raise RefusedError(404, "")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        url = urlsplit(self.path)
        query = {key: last for key, [*_, last] in parse_qs(url.query, True).items()}
        first, *path = map(unquote, url.path.strip("/").split("/"))
        body = json.loads(self.body() or "null")
        with changed:
            try:
                status, (index, answer) = 200, self.answer(first, path, query, body)
                text = json.dumps(answer) if self.command == "GET" else ""
            except RefusedError as refusal:
                index, (status, text) = indexes["all"], refusal.args
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("X-Consul-Index", index)
        self.send_header("X-Consul-KnownLeader", "true")
        self.send_header("X-Consul-LastContact", 0)
        self.send_header("Content-Length", len(text.encode()))
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_PUT = serve

    def body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        whole = b""
        while size := int(self.rfile.readline(), 16):
            whole += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return whole

    def answer(self, first, path, query, body):
        if first == "stand-in":
            if path == ["index"]:
                indexes.update(dict.fromkeys(indexes, int(query["to"])))
                changed.notify_all()
            return 1, queries
        token = self.headers["X-Consul-Token"] or query.get("token")
        if token != TOKEN:
            raise RefusedError(403, "ACL not found")
        if self.command == "PUT":
            return 1, write(path, query, body)
        queries.append(self.path)
        (key, answer), after = read(path, query), int(query.get("index", 0))
        before, wait = indexes.get(key, 1), seconds(query.get("wait", "5m"))
        if after >= max(before, 1):
            changed.wait_for(lambda: indexes.get(key, 1) != before, wait)
        return indexes.get(key, 1), answer()

    def log_message(self, *_):
        pass


def expire():
    while True:
        time.sleep(0.1)
        with changed:
            for service_id, (ttl, renewed) in expiries.items():
                if time.monotonic() > renewed + ttl:
                    set_check(own(service_id), f"service:{service_id}", "critical")


threading.Thread(target=expire, daemon=True).start()
ThreadingHTTPServer.request_queue_size = 256
server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
if files := sys.argv[3:]:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files[0])
    context.load_cert_chain(*files)
    context.verify_mode = ssl.CERT_REQUIRED
    server.socket = context.wrap_socket(server.socket, server_side=True)
print("ready", flush=True)
server.serve_forever()
