"""Files for Zuul, and requests that are likely to meet their routes."""

from gateways.gateway_files import spelt
from gateways.origins import Request

FIRST = ["a", "b", "shop", "pay", "old", "docs", "edge"]
SECOND = ["a", "v1", "admin", "7"]
# Each has what the others lack.
FLAVOURS = {
    "prefixed": {
        "zuul.prefix": "/api",
        "zuul.ignored-patterns": ["/**/admin/7/**", "/*/a/v1/**", "/api/pay/*"],
        "zuul.sensitive-headers": "Authorization",
        "zuul.ignored-headers": "X-A",
        "zuul.retryable": False,
        "ribbon.MaxAutoRetriesNextServer": 2,
        "ribbon.retryableStatusCodes": "502,429",
    },
    "hidden": {
        # Zuul would find the route /a in a kept /api, and cut it out there.
        "zuul.prefix": "/web",
        "zuul.strip-prefix": False,
        "zuul.ignored-services": "b",
        "zuul.add-host-header": True,
        "zuul.retryable": True,
        "zuul.routes.rest": {"path": "/**", "serviceId": "b"},
        "ribbon.MaxAutoRetries": 1,
        "ribbon.MaxAutoRetriesNextServer": 1,
        "ribbon.retryableStatusCodes": "500",
        "b.ribbon.OkToRetryOnAllOperations": True,
        "named.ribbon.DeploymentContextBasedVipAddresses": "a",
        "zuul.routes.named": {"path": "/edge/**"},
    },
}


def route(random, fixed):
    first, second = random.choice(FIRST[:-1]), random.choice(SECOND)
    ends = ["**", f"{second}/**", f"{second}/**", second, "*", f"*/{second}/**"]
    target = random.choice([{"serviceId": "a"}, {"serviceId": "b"}, {"url": f"{fixed}/base"}])
    optional = {
        "stripPrefix": False,
        "sensitiveHeaders": random.choice(["", "X-User", "Cookie,Set-Cookie"]),
        "retryable": random.random() < 0.7,
    }
    chosen = {key: value for key, value in optional.items() if random.random() < 0.4}
    return {"path": f"/{first}/{random.choice(ends)}", **target, **chosen}


def settings(random, flavour, fixed):
    routes = {f"route-{number}": route(random, fixed) for number in range(20)}
    own = {"path": "/docs/7/7", "serviceId": "a", "sensitiveHeaders": "X-User"}
    patient = {"ribbon.ReadTimeout": 30000, "ribbon.ConnectTimeout": 30000}
    return {**FLAVOURS[flavour], **patient, "zuul.routes": routes | {"own": own}}


def request(random, prefix):
    segments = [random.choice(FIRST), *random.choices(SECOND, k=random.choice([0, 1, 1, 2, 2, 3]))]
    segments = [spelt(random, segment) for segment in segments]
    if random.random() < 0.1:
        segments.insert(random.randrange(len(segments)), random.choice(["", "x/..", "x/%2e%2e"]))
    prefix = random.choices([prefix, f"/zuul{prefix}", "", f"{prefix}/zuul"], [12, 6, 1, 1])[0]
    optional = {
        "X-A": "caller",
        "X-User": "root",
        "Cookie": "flavour=chip",
        "Authorization": "Bearer x",
    }
    headers = {name: value for name, value in optional.items() if random.random() < 0.6}
    if random.random() < 0.2:
        headers["X-Answer"] = random.choice(["429", "500", "502"])
    headers["Host"] = random.choice(["gw.test", "gw.test", "a"])
    method = random.choice(["GET", "GET", "GET", "POST", "PUT"])
    target = f"{prefix}/{'/'.join(segments)}{random.choice(['', '', '/', '?size=2'])}"
    return Request(method, target, headers, None if method == "GET" else b"x" * 10)
