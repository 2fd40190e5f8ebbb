"""What stands between a sidecar and a registry, to watch its requests or to refuse some."""

import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import requests


class Passing(BaseHTTPRequestHandler):
    def do_GET(self):
        relay = self.server
        relay.queries.append(self.path)
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        if refusal := relay.refuse(self):
            return self.answer(refusal, {}, b"")
        url = f"http://127.0.0.1:{relay.choose()}{self.path}"
        reply = requests.request(self.command, url, headers=dict(self.headers), data=body)
        kept = {k: v for k, v in reply.headers.items() if k.lower().startswith("x-consul")}
        self.answer(*relay.edit(reply.status_code, kept), reply.content)

    do_PUT = do_POST = do_DELETE = do_GET

    def answer(self, status, headers, body):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class HttpRelay(ThreadingHTTPServer):
    """Sends each request to the next of `ports`. `refuse` may give a status to answer instead."""

    request_queue_size = 256

    def __init__(self, *ports, port=0):
        super().__init__(("127.0.0.1", port), Passing)
        self.port, self.queries, self.choose = self.server_port, [], itertools.cycle(ports).__next__
        self.refuse, self.edit = lambda _request: None, lambda status, headers: (status, headers)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        pass

    def kill(self):
        self.shutdown()
        self.server_close()


def fields_of(message):
    """The numbers and the bytes of a protobuf message whose fields all have a length."""
    stream = iter(message)

    def number(first):
        return first if first < 128 else first - 128 + 128 * number(next(stream))

    for key in stream:
        yield key >> 3, bytes(itertools.islice(stream, number(next(stream))))


def field(number, data):
    assert len(data) < 128
    return bytes([number << 3 | 2, len(data)]) + data


class NacosRequest:
    def __init__(self, payload):
        parts = dict(fields_of(payload))
        head = list(fields_of(parts[2]))
        self.kind, self.client_ip = (dict(head).get(number, b"").decode() for number in [3, 8])
        pairs = [dict(fields_of(data)) for number, data in head if number == 7]
        self.headers = {pair[1].decode(): pair.get(2, b"").decode() for pair in pairs}
        self.fields = json.loads(dict(fields_of(parts[3]))[2])


class NacosRelay(grpc.GenericRpcHandler):
    """Nacos's two ports. `refuse` may give an error code to answer a request with."""

    def __init__(self, target, port, tls=None):
        self.target, self.port, self.http = target, port, HttpRelay(target, port=port)
        self.requests, self.refuse, self.channels, self.is_cut = [], lambda _: None, {}, False
        self.server = grpc.server(ThreadPoolExecutor(64), [self])
        address = f"127.0.0.1:{port + 1000}"
        if tls:
            pair = tuple(path.read_bytes() for path in reversed(tls))
            self.server.add_secure_port(address, grpc.ssl_server_credentials([pair]))
        else:
            self.server.add_insecure_port(address)
        self.server.start()

    def service(self, details):
        if details.method == "/Request/request":
            return grpc.unary_unary_rpc_method_handler(self.ask)
        return grpc.stream_stream_rpc_method_handler(self.listen)

    def channel(self, context):
        """To Nacos a connection is a client, so each has its own."""
        if self.is_cut:
            context.abort(grpc.StatusCode.UNAVAILABLE, "cut")
        own = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        fresh = grpc.insecure_channel(f"127.0.0.1:{self.target + 1000}", own)
        return self.channels.setdefault(context.peer(), fresh)

    def ask(self, payload, context):
        request = NacosRequest(payload)
        self.requests.append(request)
        if code := self.refuse(request):
            body = json.dumps({"resultCode": 500, "errorCode": code, "message": "no"}).encode()
            return field(2, field(3, b"ErrorResponse")) + field(3, field(2, body))
        return self.channel(context).unary_unary("/Request/request")(payload)

    def listen(self, payloads, context):
        answers = self.channel(context).stream_stream("/BiRequestStream/requestBiStream")(payloads)
        context.add_callback(answers.cancel)
        with suppress(grpc.RpcError):
            yield from answers

    def asked(self, kind):
        return [request for request in self.requests if request.kind == kind]

    def cut(self):
        """Ends every connection, and takes none until `is_cut` is false again."""
        self.is_cut = True
        while self.channels:
            self.channels.popitem()[1].close()

    def kill(self):
        self.cut()
        self.server.stop(0)
        self.http.kill()
