"""The inbound port and its callers, with openssl and curl on the other side."""

import json
import socket
import ssl
import subprocess

import pytest
from harness import Process, eventually, free_port, http
from pki import KEYS, Pki


@pytest.fixture
def pki(mesh):
    return Pki(mesh.directory)


def provider(mesh, *flags):
    own = ["--name=orders", f"--app-port={mesh.app().port}", "--register=false", "--fetch=false"]
    rules = mesh.rules({"services": {"orders": {"allow": ["cart"]}}})
    return mesh.sidecar(*own, "--rules", rules, "--inbound-listen=127.0.0.1:0", *flags)


def curl(pki, sidecar, pair, *options, scheme="https"):
    shown = ["--cert", pair[0], "--key", pair[1]] if pair else []
    url = f"{scheme}://{sidecar.address('inbound-listen')}/echo"
    command = [
        "curl",
        "-sf",
        "--noproxy",
        "*",
        "--cacert",
        pki.directory / "ca.crt",
        *shown,
        *options,
    ]
    done = subprocess.run([*command, url], capture_output=True, text=True)
    return json.loads(done.stdout) if done.returncode == 0 else None


def scraped(sidecar, line):
    return eventually(lambda: line in http(sidecar.url("/metrics", "status-listen"))[1])


@pytest.mark.parametrize("key", KEYS)
def test_curl_gets_through_with_each_kind_of_key_and_protocol(mesh, pki, key):
    sidecar, cart = provider(mesh, *pki.flags("orders", key=key)), pki.issue("cart", key=key)
    for options in [["--http1.1"], ["--http2"], ["--tls-max", "1.2"]]:
        told = curl(pki, sidecar, cart, *options)["headers"]["x-forwarded-client-cert"]
        assert told.endswith(";URI=spiffe://mesh.local/cart")


def test_each_kind_of_stranger_is_refused_with_a_log_line_and_a_metric(mesh, pki):
    sidecar = provider(mesh, *pki.flags("orders"))
    for pair, scheme, reason, words in [
        (None, "https", "no_certificate", "showed no certificate"),
        (pki.issue("other", "cart", ca="foreign"), "https", "unknown_ca", "not from a trusted CA"),
        (pki.issue("old", "cart", days=-1), "https", "expired", "has expired"),
        (pki.issue("billing"), "https", "denied", "spiffe://mesh.local/billing"),
        (None, "http", "plain_text", "does not speak TLS"),
    ]:
        assert curl(pki, sidecar, pair, scheme=scheme) is None
        sidecar.printed(words)
        scraped(sidecar, f'outrigger_inbound_refused_total{{reason="{reason}"}} 1')
    assert curl(pki, sidecar, pki.issue("cart"))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, None),
        ({"service": "billing"}, "wrong_identity"),
        ({"ca": "foreign"}, "unknown_ca"),
        ({"days": -1}, "expired"),
    ],
)
def test_a_caller_takes_only_the_service_that_it_asked_for(mesh, pki, options, reason):
    (certificate, key), port = pki.issue("svc", **options), free_port()
    files = ["-cert", certificate, "-key", key, "-CAfile", mesh.directory / "ca.crt"]
    strict = ["-Verify", "1", "-verify_return_error", "-www", "-accept", f"127.0.0.1:{port}"]
    mesh.own(Process("openssl", "s_server", *files, *strict)).printed("ACCEPT")
    caller = mesh.before(port, flags=pki.flags("cart"), mtls={"required": True})
    status, body = http(caller.url("/svc/"))
    if reason:
        assert status == 502
        scraped(caller, f'outrigger_mtls_refused_peers_total{{reason="{reason}"}}')
        caller.printed("refused an instance's certificate")
    else:
        assert status == 200 and "URI:spiffe://mesh.local/cart" in body


def test_an_expired_renewal_is_reported_and_the_last_good_pair_stays(mesh, pki):
    sidecar = provider(mesh, *pki.flags("orders"))
    sidecar.printed('"started"')
    pki.issue("orders", days=-1)
    sidecar.printed("the last good one stays.*orders.crt: the certificate has expired")
    assert curl(pki, sidecar, pki.issue("cart"))


def test_the_proxy_protocol_counts_only_from_listed_addresses(mesh, pki):
    sidecar = provider(mesh, *pki.flags("orders"), "--inbound-proxy-from=127.0.0.2")
    cart, balancer = pki.issue("cart"), ["--interface", "127.0.0.2"]
    assert curl(pki, sidecar, cart, "--haproxy-protocol") is None
    assert "x-forwarded-for" not in curl(pki, sidecar, cart, *balancer)["headers"]
    relayed = curl(pki, sidecar, cart, "--haproxy-protocol", *balancer)
    assert relayed["headers"]["x-forwarded-for"] == "127.0.0.2"

    host, port = sidecar.address("inbound-listen").split(":")
    context = ssl.create_default_context(cafile=mesh.directory / "ca.crt")
    context.load_cert_chain(*cart)
    plain = socket.create_connection((host, port), source_address=("127.0.0.2", 0))
    ends = socket.inet_aton("203.0.113.7") + socket.inet_aton(host) + bytes(4)
    plain.sendall(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + ends)
    with context.wrap_socket(plain, server_hostname=host) as secured:
        secured.sendall(b"GET /echo HTTP/1.0\r\n\r\n")
        assert b'"x-forwarded-for": "203.0.113.7"' in secured.makefile("rb").read()
