"""curl, nghttp2's tools, h2spec and a WebSocket library, through a sidecar."""

import os
import re
import subprocess
import threading

import pytest
from websockets.sync.client import connect
from websockets.sync.server import serve


def run(*command, **environment):
    environment = {"PATH": os.environ["PATH"], **environment}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    "version", ["--http1.0", "--http1.1", "--http2", "--http2-prior-knowledge"]
)
def test_curl_keeps_its_path_in_every_version(mesh, version):
    sidecar = mesh.before(mesh.app().port)
    path = "/a%2Fb//../c;x=1?k=1+2&k=%20"
    assert run("curl", "-fsS", "--path-as-is", version, sidecar.url(f"/svc{path}")) == f"app {path}"
    odd = ["-g", version, sidecar.url('/svc/<a>?filter={"a":1}&age>30')]
    assert run("curl", "-fsS", *odd) == "app /%3Ca%3E?filter={%22a%22:1}&age%3E30"


def test_an_odd_target_arrives_in_http_2_with_a_head_of_several_frames(mesh):
    sidecar, large = mesh.before(mesh.app().port), "X-Large: " + "a" * 30_000
    for quotes, options in [(1, ["-H", large]), (6000, [])]:
        url = sidecar.url("/svc/?" + '"' * quotes)
        assert (
            run("curl", "-fsS", "--http2-prior-knowledge", *options, url)
            == "app /?" + "%22" * quotes
        )


def test_curl_names_a_service_by_proxy_host_and_tunnel(mesh):
    sidecar = mesh.before(mesh.app().port)
    assert run("curl", "-fsS", "http://svc/a", http_proxy=sidecar.url()) == "app /a"
    assert run("curl", "-fsS", "-H", "Host: svc", sidecar.url("/a")) == "app /a"
    assert run("curl", "-fsS", "--proxytunnel", "-x", sidecar.url(), "http://svc/a") == "app /a"


def test_curl_is_told_to_continue_an_upload(mesh, tmp_path):
    sidecar = mesh.before(mesh.app().port)
    (tmp_path / "upload").write_bytes(bytes(5_000_000))
    upload = ["--expect100-timeout", "100", "--data-binary", f"@{tmp_path}/upload"]
    output = run("curl", "-fsSi", *upload, sidecar.url("/svc/"))
    assert output.startswith("HTTP/1.1 100 Continue")
    assert output.endswith("app took 5000000")


def test_nghttp_and_h2load_pass_from_http_2_to_http_1_and_back(mesh):
    inner = mesh.before(mesh.app().port)
    # The outer sidecar speaks HTTP/2 to the inner one, which speaks HTTP/1.1 to the app.
    outer = mesh.before(inner.address().split(":")[1], protocol="http2")
    url = outer.url("/svc/svc/x")
    assert run("nghttp", url) == "app /x"
    for version in ([], ["--h1"]):
        output = run("h2load", *version, "-n", "2000", "-c", "4", "-m", "8", url, url + '?a="<b>"')
        assert "2000 succeeded, 0 failed" in output
        assert "2000 2xx" in output


def test_h2spec_passes_but_for_a_bad_preface_which_is_answered_as_http_1(mesh):
    port = mesh.before(mesh.app().port).address().split(":")[1]
    command = ["h2spec", "--port", port, "--path", "/svc/", "--timeout", "20"]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=240).stdout
    failed = set(re.findall(r"\u00d7 \d+: (.*)", printed))
    assert failed <= {"Sends invalid connection preface"} and "145 tests" in printed, printed


def test_a_websocket_carries_text_and_binary_and_its_close(mesh):
    def shout(websocket):
        websocket.send(websocket.request.path)
        for message in websocket:
            websocket.send(message.upper())

    with serve(shout, "127.0.0.1", 0, subprotocols=["chat"]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        sidecar = mesh.before(server.socket.getsockname()[1])
        url = f"ws://{sidecar.address()}/svc/room?id=1"
        with connect(url, subprotocols=["chat"], proxy=None) as websocket:
            assert (websocket.subprotocol, websocket.recv(60)) == ("chat", "/room?id=1")
            for message in ["hello", os.urandom(500_000)]:
                websocket.send(message)
                assert websocket.recv(60) == message.upper()
        assert websocket.close_code == 1000
