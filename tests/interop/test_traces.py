"""Spans, as a real Zipkin stores them and as OpenTelemetry's own Python messages read them."""

import json
import os
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
import pytest
from harness import PATIENCE, Process, Zipkin, eventually, http
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service

TRACE, SPAN = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"


def retrying(mesh, *flags):
    """A sidecar whose first attempt fails."""
    endpoints = ["127.0.0.1:1", {"address": f"127.0.0.1:{mesh.app().port}", "backup": True}]
    return mesh.before(endpoints=endpoints, flags=flags)


def passed_on(sidecar, headers):
    return json.loads(http(sidecar.url("/svc/echo?token=hush"), headers=headers)[1])["headers"]


@pytest.fixture(params=["http", "grpc"])
def collector(request):
    """The flags that name it, and a queue of each export with its header `x-key`."""
    exports = queue.Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["content-type"]) == (
                "/v1/traces",
                "application/x-protobuf",
            )
            body = self.rfile.read(int(self.headers["content-length"]))
            exports.put(
                (messages.ExportTraceServiceRequest.FromString(body), self.headers["x-key"])
            )
            self.send_response(200)
            self.end_headers()

    class Servicer(service.TraceServiceServicer):
        def Export(self, request, context):
            exports.put((request, dict(context.invocation_metadata())["x-key"]))
            return messages.ExportTraceServiceResponse()

    web, rpc = HTTPServer(("127.0.0.1", 0), Handler), grpc.server(ThreadPoolExecutor())
    service.add_TraceServiceServicer_to_server(Servicer(), rpc)
    port = {"http": web.server_port, "grpc": rpc.add_insecure_port("127.0.0.1:0")}[request.param]
    threading.Thread(target=web.serve_forever).start()
    rpc.start()
    yield [f"--otlp=http://127.0.0.1:{port}", f"--otlp-protocol={request.param}"], exports
    web.shutdown()
    rpc.stop(0)


def test_a_call_and_each_attempt_have_a_span_and_the_last_go_out_at_a_stop(mesh, collector):
    flags, exports = collector
    sidecar = retrying(mesh, *flags, "--trace-header=x-key=k", "--trace-sample=100", "--drain=0")
    seen = passed_on(sidecar, {"traceparent": f"00-{TRACE}-{SPAN}-01", "tracestate": "a=b"})
    for declined in [{"traceparent": f"00-{TRACE}-{SPAN}-00"}, {"b3": "0"}, {"x-b3-sampled": "0"}]:
        assert passed_on(sidecar, declined).items() >= declined.items()
    sidecar.popen.terminate()
    sidecar.popen.wait()

    export, key = exports.get(timeout=PATIENCE)
    call, failed, answered = export.resource_spans[0].scope_spans[0].spans
    assert (call.name, call.trace_id.hex(), call.parent_span_id.hex()) == ("GET svc", TRACE, SPAN)
    assert failed.parent_span_id == answered.parent_span_id == call.span_id
    assert [span.status.message for span in (call, failed, answered)] == ["", "connect_failed", ""]
    assert seen["traceparent"] == f"00-{TRACE}-{answered.span_id.hex()}-01"
    assert (key, seen["tracestate"]) == ("k", "a=b") and "b3" not in seen
    assert exports.empty() and "hush" not in str(export)


def test_a_handover_is_in_the_callers_trace_and_in_a_tap(mesh, collector):
    flags, exports = collector
    rules = mesh.rules({"services": {"own": {"endpoints": [f"127.0.0.1:{mesh.app().port}"]}}})
    sidecar = mesh.in_front_of(1, *flags, "--trace-header=x-key=k", "--drained", "--rules", rules)
    tap = mesh.own(
        Process(os.environ["OUTRIGGER"], "tap", "--admin", sidecar.address("admin-listen"))
    )
    tap.printed("listening")
    context = {"traceparent": f"00-{TRACE}-{SPAN}-01"}
    seen = json.loads(http(sidecar.url("/echo", "inbound-listen"), headers=context)[1])["headers"]
    tap.printed("=> own  GET /echo .*handover=draining")

    call, attempt = exports.get(timeout=PATIENCE)[0].resource_spans[0].scope_spans[0].spans
    assert (call.kind, call.parent_span_id.hex()) == (call.SPAN_KIND_SERVER, SPAN)
    assert {one.key: one.value.string_value for one in call.attributes}[
        "outrigger.handover"
    ] == "draining"
    assert seen["traceparent"] == f"00-{TRACE}-{attempt.span_id.hex()}-01"


def test_without_an_exporter_the_context_passes_as_it_came(mesh):
    context = {"traceparent": f"00-{TRACE}-{SPAN}-01", "b3": f"{TRACE}-{SPAN}-1"}
    assert passed_on(retrying(mesh), context).items() >= context.items()


def test_zipkin_shows_a_b3_trace_and_one_that_the_sidecar_began(mesh):
    zipkin = mesh.own(Zipkin())
    sidecar = retrying(mesh, f"--zipkin={zipkin.url}", "--trace-sample=100")

    def stored(trace):
        return {span["id"]: span for span in zipkin.spans(trace)}

    seen = passed_on(sidecar, {"x-b3-traceid": TRACE[16:], "x-b3-spanid": SPAN})
    spans = eventually(lambda: stored(TRACE[16:]))
    assert len(spans) == 3 and spans[seen["x-b3-parentspanid"]]["parentId"] == SPAN
    assert spans[seen["x-b3-spanid"]]["remoteEndpoint"] == {"serviceName": "svc"}
    trace, span, _ = passed_on(sidecar, {})["b3"].split("-")
    assert eventually(lambda: stored(trace))[span]["kind"] == "CLIENT"
