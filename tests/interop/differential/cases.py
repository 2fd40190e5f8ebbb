"""A seeded variety of requests."""

import random
from dataclasses import dataclass

PATHS = [
    *(b"/", b"/a/b", b"//a//", b"/a%2Fb%20c", b"/a;x=1,2", b"/a/../b/.", b"/%zz", b"/[1]:@$&'()*+"),
    *(
        b"/a|b^c",
        b"/{a}",
        b"/<a>",
        b'/"a"',
        b"/`a`",
        b"/a\\b",
        b"/caf%C3%A9",
        b"/" + b"a" * 3000,
    ),
]
QUERIES = [
    *(b"", b"", b"?a=1&a=2&&b", b"?a=b+c%2B%20", b"?a[]=1", b"?a=/b?c", b"?a=%", b"?a=`|^\\"),
    *(b'?filter={"a":1}', b"?where=age>30", b"?where=age<30", "?q=é☃".encode(), b"?q=caf\xe9"),
]
HEADERS = [
    [],
    [("X-Empty", "")],
    [("X-Twice", "1"), ("X-Other", "2"), ("X-Twice", "3")],
    [("Cookie", 'a=1; b="2"'), ("Authorization", "Bearer x")],
    [("X-Latin", "caf\xe9"), ("X-Tab", "a\tb  c")],
    [("X_Under.score!", "1"), ("If-None-Match", 'W/"a"')],
    [("X-Forwarded-For", "10.0.0.1"), ("Via", "1.1 a"), ("Range", "bytes=0-1")],
    [("X-Long", "a" * 6000)],
    [(f"X-{n}", str(n)) for n in range(120)],
]
BODIES = [b"x", b'GET /<"> HTTP/1.1\r\n\r\n', b"0\r\n\r\n", bytes(range(256)) * 600]


@dataclass
class Case:
    method: str
    target: bytes
    headers: list
    body: bytes = b""
    framing: str = "length"


def plain(target):
    return Case("GET", target, [("x-reply", "200 0 length")])


def cases(seed):
    """Each oddity alone, so that no other hides it, and then mixtures."""
    rng = random.Random(seed)
    yield from (plain(path) for path in PATHS)
    yield from (plain(b"/s" + query) for query in QUERIES)
    yield from (Case("GET", b"/", [("x-reply", f"200 {len(h)} length"), *h]) for h in HEADERS)
    for _ in range(20):
        method = rng.choice(["GET", "HEAD", "DELETE", "OPTIONS", "POST", "POST", "PUT", "PATCH"])
        status, count = rng.choice([200, 200, 201, 204, 304, 404, 422]), rng.choice([0, 3, 120])
        framing = "none" if status in (204, 304) else rng.choice(["length", "chunked"])
        headers = [("x-reply", f"{status} {count} {framing}"), *rng.choice(HEADERS[:-1])]
        case = Case(method, rng.choice(PATHS[:8]) + rng.choice(QUERIES), headers)
        if method.startswith("P") and rng.random() < 0.9:
            case.body, case.framing = rng.choice(BODIES), rng.choice(["length", "chunked"])
        yield case
