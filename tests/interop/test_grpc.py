"""Python's grpcio on both sides of a sidecar. Messages are plain bytes."""

import queue
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest


class Server:
    def __init__(self, name):
        self.name = name
        self.broken = False
        self.cancelled = threading.Event()
        methods = {
            "Unary": grpc.unary_unary_rpc_method_handler(self.unary),
            "Hang": grpc.unary_stream_rpc_method_handler(self.hang),
            "Watch": grpc.unary_stream_rpc_method_handler(self.watch),
            "Spell": grpc.unary_stream_rpc_method_handler(lambda m, _: (bytes([b]) for b in m)),
            "Join": grpc.stream_unary_rpc_method_handler(lambda messages, _: b"".join(messages)),
            "Shout": grpc.stream_stream_rpc_method_handler(lambda ms, _: (m.upper() for m in ms)),
        }
        self.server = grpc.server(ThreadPoolExecutor(32))
        self.server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("t.T", methods)])
        self.port = self.server.add_insecure_port("127.0.0.1:0")
        self.server.start()

    def unary(self, message, context):
        if self.broken:
            context.abort(grpc.StatusCode.INTERNAL, "broken ✗")
        context.set_trailing_metadata([("left", str(context.time_remaining())), ("x-bin", message)])
        return self.name

    def watch(self, message, _):
        time.sleep(float(message))
        yield b"event"

    def hang(self, _, context):
        context.add_callback(self.cancelled.set)
        yield b"started"
        self.cancelled.wait(60)


@pytest.fixture
def servers():
    servers = [Server(b"a"), Server(b"b")]
    yield servers
    for server in servers:
        server.server.stop(None)


def open_channel(sidecar, service="svc"):
    options = [("grpc.default_authority", service), ("grpc.enable_http_proxy", 0)]
    return grpc.insecure_channel(sidecar.address(), options)


@pytest.fixture
def channel(mesh, servers):
    sidecar = mesh.before(*(server.port for server in servers), balancer="round_robin")
    with open_channel(sidecar) as channel:
        yield channel


@pytest.fixture
def handed_over(mesh, servers):
    """A channel to the inbound port of a drained instance."""
    sibling = mesh.in_front_of(servers[1].port)
    sibling.printed("the app is UP")
    rules = mesh.rules({"services": {"own": {"endpoints": [sibling.address("inbound-listen")]}}})
    drained = mesh.in_front_of(servers[0].port, "--drained", "--rules", rules)
    direct = [("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(drained.address("inbound-listen"), direct) as channel:
        assert channel.unary_unary("/t.T/Unary")(b"") == b"b"
        yield channel


def failure(call):
    with pytest.raises(grpc.RpcError) as raised:
        call()
    return raised.value


@pytest.mark.parametrize("way", ["channel", "handed_over"])
def test_all_four_kinds_of_call(request, way):
    channel = request.getfixturevalue(way)
    _, call = channel.unary_unary("/t.T/Unary").with_call(b"\x00\xff", timeout=50)
    trailers = dict(call.trailing_metadata())
    assert trailers["x-bin"] == b"\x00\xff"
    assert 10 < float(trailers["left"]) < 51
    assert list(channel.unary_stream("/t.T/Spell")(b"abc")) == [b"a", b"b", b"c"]
    parts = [bytes([number]) * 300_000 for number in range(10)]
    assert channel.stream_unary("/t.T/Join")(iter(parts)) == b"".join(parts)

    outbox = queue.Queue()
    answers = channel.stream_stream("/t.T/Shout")(iter(outbox.get, None), timeout=60)
    for word in (b"one", b"two"):
        outbox.put(word)
        assert next(answers) == word.upper()
    outbox.put(None)
    assert list(answers) == []


def test_calls_on_one_channel_are_balanced_and_survive_a_servers_stop(channel, servers):
    unary = channel.unary_unary("/t.T/Unary")
    assert Counter(unary(b"") for _ in range(20)) == {b"a": 10, b"b": 10}
    servers[0].server.stop(grace=5).wait()
    assert {unary(b"") for _ in range(20)} == {b"b"}


def test_a_server_that_fails_in_grpc_status_is_ejected(channel, servers):
    servers[0].broken = True
    calls = [channel.unary_unary("/t.T/Unary").future] * 40
    errors = [error for call in calls if (error := call(b"").exception())]
    assert [(e.code(), e.details()) for e in errors] == [(grpc.StatusCode.INTERNAL, "broken ✗")] * 5


def test_a_cancel_and_a_deadline_reach_the_server(mesh, servers):
    with open_channel(mesh.before(servers[0].port)) as channel:
        stream = channel.unary_stream("/t.T/Hang")(b"")
        assert next(stream) == b"started"
        stream.cancel()
        assert servers[0].cancelled.wait(60)
    with open_channel(mesh.before(servers[1].port)) as channel:
        error = failure(lambda: list(channel.unary_stream("/t.T/Hang")(b"", timeout=3)))
        assert error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        assert servers[1].cancelled.wait(60)


def test_the_sidecars_own_error_is_a_status_with_its_cause(mesh):
    with open_channel(mesh.sidecar(), "nobody") as channel:
        error = failure(lambda: channel.unary_unary("/t.T/Unary")(b""))
    assert error.code() == grpc.StatusCode.UNIMPLEMENTED
    assert 'no service is called "nobody"' in error.details()


def test_watches_that_are_quiet_for_over_a_minute_get_their_first_event(mesh, servers):
    with open_channel(mesh.before(*(server.port for server in servers))) as channel:
        watch = channel.unary_stream("/t.T/Watch")
        assert [list(watch(b"0")) for _ in range(5)] == [[b"event"]] * 5
        quiet = [watch(b"65", timeout=deadline) for deadline in [None, 120] * 12]
        assert [list(one) for one in quiet] == [[b"event"]] * 24
        assert list(watch(b"0")) == [b"event"]
