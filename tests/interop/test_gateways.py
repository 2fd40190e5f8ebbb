"""Given one file, Outrigger must do with each request what real Gateway or real Zuul does.

Each allowance here is a difference that docs/gateways.md lists. GATEWAYS_SEED gives other files.
"""

import json
import os
import re
from collections import Counter
from random import Random
from urllib.parse import unquote

import pytest
from gateways import gateway_files, zuul_files
from gateways.origins import Origins, Request
from harness import TRAINS, eventually

SEED = os.environ.get("GATEWAYS_SEED", "1")
REQUESTS = 600
SENT = ["x-a", "x-user", "cookie", "authorization", "host"]
SENT += [f"x-forwarded-{name}" for name in ["for", "host", "proto"]]
ANSWERED = re.compile("x-(?!outrigger)|access-control|location|set-cookie|.*-(policy|security)")


@pytest.fixture
def origins(mesh):
    return mesh.own(Origins("a", "b", "ready", "fixed"))


def start(mesh, origins, module, train, settings, *options, rules=()):
    """The addresses of the judge, and of a sidecar with the same file."""
    eureka = mesh.control().url("/eureka", "http-listen")
    origins.register(eureka, "a", "b", "ready")
    client = {"service-url.defaultZone": eureka, "register-with-eureka": False}
    file = mesh.directory / "application.yml"
    own = {"spring.application.name": "gateway", "eureka.client": client}
    file.write_text(json.dumps(settings | own, indent=1))
    judge = mesh.spring(module, train, f"--spring.config.location={file}", *options)
    sidecar = mesh.sidecar("--spring-config", file, "--rules", mesh.rules(dict(rules)))
    return f"127.0.0.1:{judge.port()}", sidecar.address()


def seen(outcome, target_of):
    """What is compared. A refusal may have other headers."""
    facts = {"status": outcome.status, "attempts": len(outcome.attempts)}
    for number, (service, target, headers) in enumerate(outcome.attempts):
        facts[number] = service, target_of(target)
        facts |= {(number, name): headers.get(name) for name in SENT}
    if outcome.attempts or outcome.status < 400:
        facts |= {name: value for name, value in outcome.headers.items() if ANSWERED.match(name)}
    return facts


def compare(origins, addresses, requests, allowance, target_of):
    """Counts the requests by what became of them."""
    counts, differences = Counter(), []
    for request in requests:
        theirs, ours = (origins.outcome(address, request) for address in addresses)
        wanted, got = seen(theirs, target_of), seen(ours, target_of)
        pairs = {key: (wanted.get(key), got.get(key)) for key in wanted | got}
        differing = {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}
        if not differing:
            counts[("stopped", "served", "retried")[min(len(ours.attempts), 2)]] += 1
        elif allowed := allowance(request, differing, ours):
            counts[allowed] += 1
        else:
            differences.append(
                f"{request.method} {request.target} {request.headers}\n  {differing}"
            )
    print(counts)
    assert not differences, f"{len(differences)} differ:\n" + "\n".join(differences[:25])
    return counts


def gateway_allowance(request, differing, ours):
    if not ours.attempts and re.search("--spring-waive (JwtAuth|Staff)", ours.body):
        return "refused for Java code"
    if differing == {"status": (403, 404)} and "Access-Control-Request-Method" in request.headers:
        return "a preflight that no route takes"
    if differing.get("status") in [(500, 301), (500, 302), (500, 413)]:
        return "Gateway fails to change an answer that it has sent"
    if set(differing) <= {0, 1, 2, 3} and re.match(
        r"(/services[^/]*)?/(%|[abAB];)|/services(;|/[ab]($|\?))", request.target
    ):
        return "a located service's name, spelt otherwise"
    return None


@pytest.mark.parametrize("locator", gateway_files.LOCATORS)
def test_gateway_is_the_judge(mesh, origins, locator):
    random = Random(f"{SEED} {locator}")
    settings = gateway_files.settings(random, locator, origins.url("fixed"))
    # Without this, a route that has no Retry filter would get the sidecar's usual retries.
    once = {"defaults": {"retry": {"attempts": 1}}}
    addresses = start(mesh, origins, "gateway", TRAINS[0], settings, rules=once)
    probes = [Request("GET", path, {}) for path in ["/READY/", "/ready/", "/services/ready/"]]
    for address in addresses if gateway_files.LOCATORS[locator] else []:
        eventually(lambda at=address: any(origins.outcome(at, one).attempts for one in probes))
    requests = [gateway_files.request(random) for _ in range(REQUESTS)]
    counts = compare(origins, addresses, requests, gateway_allowance, unquote)
    assert min(counts["served"], counts["stopped"]) > REQUESTS / 10


def zuul_allowance(request, differing, ours):
    if differing == {"status": (500, 404)} and "/.." in unquote(request.target):
        return "a path that climbs"
    if ours.status == 404 and re.search("/pay/[^/]+/$", as_zuul_sends_it(request.target)):
        return "an ignored path with a slash at its end"
    if set(differing) <= {0, 1, 2, 3} and re.match(r"/web/($|\?)", ours.attempts[0][1]):
        return "nothing but the prefix that is kept"
    return None


def as_zuul_sends_it(target):
    path, mark, query = target.partition("?")
    return re.sub("/+", "/", unquote(re.sub(";[^/]*", "", path))) + mark + query


@pytest.mark.parametrize("flavour", zuul_files.FLAVOURS)
def test_zuul_is_the_judge(mesh, origins, flavour):
    random = Random(f"{SEED} {flavour}")
    # Zuul drops a header's line that repeats an earlier one.
    origins.answer_headers[:] = dict.fromkeys(origins.answer_headers)
    settings = zuul_files.settings(random, flavour, origins.url("fixed"))
    addresses = start(mesh, origins, "sidecar", "Hoxton", settings, "--sidecar.port=1")
    ready = Request("GET", f"{settings['zuul.prefix']}/docs/7/7", {})
    eventually(lambda: origins.outcome(addresses[0], ready).attempts, pause=0.5)
    requests = [zuul_files.request(random, settings["zuul.prefix"]) for _ in range(REQUESTS)]
    counts = compare(origins, addresses, requests, zuul_allowance, as_zuul_sends_it)
    assert min(counts["served"], counts["stopped"]) > REQUESTS / 50
