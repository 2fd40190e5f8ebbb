"""The app of the differential test, for gunicorn and for uvicorn."""

from http import HTTPStatus


def reply(method, target, headers, body):
    head = "".join(f"{name}: {value}\n" for name, value in headers)
    seen = f"{method} {target}\n{head}\n".encode("latin-1") + body
    status, count, framing = dict(headers)["x-reply"].split()
    own = [("Set-Cookie" if n < 2 else f"X-R{n}", f"r={n}") for n in range(int(count))]
    own += [("Content-Length", str(len(seen)))] if framing == "length" else []
    return int(status), own, b"" if status in ("204", "304") else seen


def wsgi(environ, start_response):
    named = [name for name in environ if name.startswith(("HTTP_", "CONTENT_"))]
    headers = [(n.removeprefix("HTTP_").lower().replace("_", "-"), environ[n]) for n in named]
    method, body = environ["REQUEST_METHOD"], environ["wsgi.input"].read()
    status, own, seen = reply(method, environ["RAW_URI"], headers, body)
    start_response(f"{status} {HTTPStatus(status).phrase}", own)
    return iter([] if method == "HEAD" else [seen])


async def asgi(scope, receive, send):
    body, message = b"", {"more_body": True}
    while message.get("more_body"):
        message = await receive()
        body += message.get("body", b"")
    target = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
    headers = [(name.decode(), value.decode("latin-1")) for name, value in scope["headers"]]
    status, own, seen = reply(scope["method"], target.decode("latin-1"), headers, body)
    own = [(name.encode(), value.encode()) for name, value in own]
    await send({"type": "http.response.start", "status": status, "headers": own})
    await send({"type": "http.response.body", "body": seen})
