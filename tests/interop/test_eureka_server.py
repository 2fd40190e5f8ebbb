"""Sidecars and the real Eureka server."""

import json
import os
import signal
import subprocess

from harness import QUICK, TRAINS, Eureka, eventually, http, registered, statuses


def provider(mesh, eureka, name, app, *flags):
    own = [f"--name={name}", f"--app-port={app.port}", "--health-url=/health"]
    return mesh.sidecar(*QUICK, f"--eureka={eureka}", *own, *flags)


def test_an_app_appears_goes_down_returns_and_is_cancelled(mesh, eureka):
    app = mesh.app("python")
    sidecar = provider(mesh, eureka, "Orders", app, "--zone=b", "--metadata=v=2", "--drain=3s")
    caller = mesh.sidecar(*QUICK, f"--eureka={eureka}")

    def call():
        return http(caller.url("/orders/a?b=c"))

    eventually(lambda: statuses(eureka, "ORDERS") == ["UP"])
    [instance] = registered(eureka, "ORDERS")
    assert instance["instanceId"] == f"127.0.0.1:orders:{app.port}"
    assert instance["metadata"] == {"v": "2", "zone": "b"}
    assert instance["port"] == {"$": app.port, "@enabled": "true"}
    assert '"ORDERS"' in http(f"{eureka}/vips/orders")[1]
    eventually(lambda: call() == (200, "python /a?b=c"))

    http(f"http://127.0.0.1:{app.port}/health", "POST", body=b"DOWN")
    eventually(lambda: statuses(eureka, "ORDERS") == ["DOWN"])
    eventually(lambda: "no_endpoints" in call()[1])
    http(f"http://127.0.0.1:{app.port}/health", "POST", body=b"UP")
    eventually(lambda: call()[0] == 200)

    sidecar.popen.send_signal(signal.SIGTERM)
    eventually(lambda: statuses(eureka, "ORDERS") == ["DOWN"])
    assert sidecar.popen.wait(60) == 0
    eventually(lambda: registered(eureka, "ORDERS") == [])
    eventually(lambda: http(caller.url("/hosts/orders", "admin-listen"))[1].strip() == "[]")


def test_a_forgotten_instance_registers_again_and_keeps_its_lease(mesh, eureka):
    app = mesh.app()
    sidecar = provider(mesh, eureka, "forgotten", app)
    eventually(lambda: statuses(eureka, "FORGOTTEN") == ["UP"])
    record = f"{eureka}/apps/FORGOTTEN/127.0.0.1:forgotten:{app.port}"
    assert http(record, "DELETE")[0] == 200

    def lease():
        status, body = http(record)
        return status == 200 and json.loads(body)["instance"]["leaseInfo"]

    sidecar.printed("has forgotten this instance")
    first = eventually(lease)
    eventually(lambda: lease()["lastRenewalTimestamp"] > first["lastRenewalTimestamp"])
    assert lease()["registrationTimestamp"] == first["registrationTimestamp"]


def test_instances_from_eureka_are_called_by_rules_from_the_stream(mesh, eureka):
    apps = [mesh.app(name) for name in "ab"]
    for app in apps:
        provider(mesh, eureka, "cart", app)
    rules = mesh.rules({"services": {"cart": {"balancer": "round_robin"}}})
    control = mesh.control("--rules", rules, f"--eureka={eureka}")
    caller = mesh.sidecar(*QUICK, f"--eureka={eureka}", f"--control={control.url()}")

    def answers():
        return sorted(http(caller.url("/cart/"))[1] for _ in range(4))

    eventually(lambda: answers() == ["a /", "a /", "b /", "b /"])
    apps[0].kill()
    assert answers() == ["b /"] * 4

    rules.write_text("services: {cart: {circuit_breaker: {force: open}}}")
    eventually(lambda: all("circuit_open" in answer for answer in answers()))


def test_an_override_is_respected_and_a_drain_sets_and_lifts_one(mesh, eureka):
    app = mesh.app()
    sidecar = provider(mesh, eureka, "pinned", app, "--instance-id=pinned-1")
    record = f"{eureka}/apps/PINNED/pinned-1"

    def listed():
        return json.loads(http(record)[1])["instance"]["status"]

    def shown():
        return json.loads(http(sidecar.url("/service-registry", "admin-listen"))[1])

    def flap():
        for health in ["DOWN", "UP"]:
            http(f"http://127.0.0.1:{app.port}/health", "POST", body=health.encode())
            eventually(lambda health=health: shown()["health"] == health)

    def drain(*flags):
        command = [os.environ["OUTRIGGER"], "drain", "--admin", sidecar.address("admin-listen")]
        subprocess.run([*command, *flags], check=True)

    eventually(lambda: statuses(eureka, "PINNED") == ["UP"])
    assert http(f"{record}/status?value=OUT_OF_SERVICE", "PUT")[0] == 200
    flap()
    assert (shown()["overriddenStatus"], listed()) == ("OUT_OF_SERVICE", "OUT_OF_SERVICE")
    assert http(f"{record}/status", "DELETE")[0] == 200
    eventually(lambda: listed() == "UP")

    drain()
    flap()
    assert listed() == "OUT_OF_SERVICE"
    drain("--undo")
    assert listed() == "UP"

    drain()
    assert http(f"{record}/status?value=UP", "DELETE")[0] == 200
    eventually(lambda: shown()["held"] is None and listed() == "UP")


def test_a_server_that_is_still_starting_is_not_taken_for_bad_credentials(mesh):
    waiting = ["--eureka.instance.registry.default-open-for-traffic-count=0"]
    waiting.append("--eureka.server.wait-time-in-ms-when-sync-empty=3600000")
    eureka = mesh.own(Eureka(TRAINS[0], *waiting)).ready()
    sidecar = mesh.sidecar(f"--eureka={eureka}")
    sidecar.printed("cannot fetch the registry.*403 Forbidden; it is probably still starting")
    assert not sidecar.count("credentials")
