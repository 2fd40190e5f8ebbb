"""Files for Spring Cloud Gateway, and requests that are likely to meet their routes."""

from gateways.origins import Request

# `a` and `b` are also services, so routes and the locator compete for them.
FIRST = ["a", "b", "A", "shop", "pay", "old", "docs", "edge", "feed", "gift", "help", "services"]
SECOND = ["a", "b", "v1", "admin", "7", "x.json"]
SITE, STRANGER = "https://app.example.org", "https://other.test"

PREDICATES = [
    "Method=GET,PUT",
    "Method=POST",
    r"Header=X-Version, v\d+",
    "Header=X-User",
    "Query=debug",
    "Query=colour, gre+n",
    "Cookie=flavour, ch.p",
    "Host=**.example.org",
    "Host={sub}.other.test,gw.*",
    "RemoteAddr=127.0.0.0/8",
    "RemoteAddr=10.0.0.0/8",
    "After=2020-01-20T17:42:47.789-07:00[America/Denver]",
    "Before=1579567367789",
]
PATH_FILTERS = [
    "StripPrefix=1",
    "StripPrefix=2",
    "PrefixPath=/p",
    "PrefixPath=/q/r",
    r"RewritePath=/(?<one>[a-z]+)/(?<rest>.*), /$\{rest}/$\{one}",
    "RewritePath=a, e",
    r"RewritePath=/v(\d), /version$1x",
    "SetPath=/fixed",
]
OTHER_FILTERS = [
    *[f"{verb}RequestHeader=X-A, {verb}" for verb in ["Add", "Set"]],
    *[f"{verb}ResponseHeader=X-A, {verb}" for verb in ["Add", "Set"]],
    "AddRequestHeader=X-User, gateway",
    "AddResponseHeader=X-Many, 3",
    "AddResponseHeader=X-A, spare, false",
    "AddRequestHeadersIfNotPresent=X-A:one,X-A:two,X-User:nobody",
    "RemoveRequestHeader=X-A",
    "RemoveRequestHeader=X-User",
    "RemoveResponseHeader=X-A",
    "DedupeResponseHeader=X-Many X-A",
    "DedupeResponseHeader=X-Many, RETAIN_UNIQUE",
    "DedupeResponseHeader=X-A, RETAIN_LAST",
    "AddRequestParameter=from, gateway",
    "RemoveRequestParameter=colour",
    "PreserveHostHeader",
    "SecureHeaders",
    {"name": "RequestSize", "args": {"maxSize": "1KB"}},
]
# A route has at most one of these.
LAST_FILTERS = [
    "SetStatus=201",
    "SetStatus=UNAUTHORIZED",
    "RedirectTo=302, https://example.org/moved",
    "RedirectTo=301, https://example.org/moved?a=1, true",
    "JwtAuth",
    "Retry=2",
    "Retry=1, TOO_MANY_REQUESTS, PUT",
    {"name": "Retry", "args": {"statuses": "BAD_GATEWAY", "series": "", "methods": "GET,POST"}},
]
LOCATORS = {
    "none": {},
    "capitals": {"enabled": True},
    "lower": {"enabled": True, "lower-case-service-id": True},
    # As JHipster has it.
    "own": {
        "enabled": True,
        "lower-case-service-id": True,
        "predicates": [
            {"name": "Path", "args": {"pattern": "'/services/'+serviceId.toLowerCase()+'/**'"}},
            "Method='GET','POST','OPTIONS'",
        ],
        "filters": [
            "AddRequestHeader='X-A', 'located'",
            {
                "name": "RewritePath",
                "args": {
                    "regexp": "'/services/' + serviceId.toLowerCase() + '/(?<remaining>.*)'",
                    "replacement": "'/${remaining}'",
                },
            },
            "Retry=1",
        ],
    },
}
CORS = {
    "none": {
        "[/shop/**]": {"allowedOrigins": "*", "allowedMethods": "*", "allowedHeaders": "*"},
        "[/pay/**]": {"allowedOriginPatterns": "*", "allowCredentials": True},
    },
    "capitals": {},
    "lower": {"[/**]": {"allowedOrigins": SITE}},
    "own": {
        "[/**]": {
            "allowedOriginPatterns": ["https://*.example.org:[*]"],
            "allowedMethods": ["GET", "POST"],
            "allowedHeaders": ["X-A"],
            "exposedHeaders": ["X-Many"],
            "allowCredentials": True,
            "maxAge": 60,
        }
    },
}


def pattern(random):
    first, second = random.choice(FIRST), random.choice(SECOND)
    ends = [
        "**",
        "**",
        f"{second}/**",
        f"{second}/**",
        second,
        "*",
        "{id}",
        r"{id:\d+}/**",
        "*.json",
        r"{id:^.+\.json$}",
    ]
    return f"/{first}/{random.choice(ends)}"


def route(random, number, fixed):
    paths = [pattern(random) for _ in range(random.choice([1, 1, 2]))]
    predicates = [f"Path={','.join(paths)}", *random.sample(PREDICATES, random.random() < 0.6)]
    filters = random.sample(PATH_FILTERS, random.randrange(3))
    filters += random.sample(OTHER_FILTERS, random.randrange(5))
    if all("{id" in path for path in paths) and random.random() < 0.5:
        filters.append("SetPath=/by/{id}")
    random.shuffle(filters)
    uri = random.choice(["lb://a", "lb://b", "lb://B", fixed])
    match random.randrange(12):
        case 0:
            uri, filters = (
                "no://op",
                [random.choice(["SetStatus=403", "AddResponseHeader=X-A, no"])],
            )
        case 1:
            predicates.append("Staff=")
        case 2 | 3 | 4 | 5 | 6:
            filters.append(random.choice(LAST_FILTERS))
    return {
        "id": f"route-{number}",
        "uri": uri,
        "order": random.choice([-1, 0, 0, 0, 1]),
        "enabled": random.random() > 0.1,
        "predicates": predicates,
        "filters": filters,
    }


def settings(random, locator, fixed):
    return {
        "spring.cloud.gateway.server.webflux": {
            "routes": [route(random, number, fixed) for number in range(40)],
            "default-filters": ["RemoveRequestHeader=X-User", *random.sample(OTHER_FILTERS[:8], 2)],
            "discovery.locator": LOCATORS[locator] or {"enabled": False},
            "filter.secure-headers": {"disable": "x-download-options", "referrer-policy": "origin"},
            "trusted-proxies": ".*",
            **({"globalcors.cors-configurations": CORS[locator]} if CORS[locator] else {}),
        }
    }


def spelt(random, segment):
    """Mostly as it is."""
    encoded = f"%{ord(segment[0]):X}{segment[1:]}"
    return random.choices([segment, encoded, f"{segment};v=1", segment.upper()], [27, 1, 1, 1])[0]


def request(random):
    segments = [random.choice(FIRST), *random.choices(SECOND, k=random.choice([0, 1, 1, 2, 2, 3]))]
    path = "".join(f"/{spelt(random, segment)}" for segment in segments)
    query = random.choice(["", "", "?debug", "?colour=green&size=2", "?debug=1&colour=red"])
    optional = {
        "X-A": "caller",
        "X-User": "root",
        "X-Version": random.choice(["v2", "v2b", "old, v3"]),
        "Cookie": random.choice(["flavour=chip", "flavour=nut"]),
        "Authorization": "Bearer x",
        "X-Answer": random.choice(["429", "500", "502"]),
        "Origin": random.choice([SITE, SITE, STRANGER, "http://gw.test"]),
    }
    headers = {name: value for name, value in optional.items() if random.random() < 0.3}
    # `a` is a service, which a host must not be able to name.
    headers["Host"] = random.choice(["gw.test", "gw.test", "www.example.org", "x.other.test", "a"])
    method = random.choice(["GET", "GET", "GET", "POST", "PUT", "OPTIONS"])
    if method == "OPTIONS" and random.random() < 0.8:
        headers["Origin"] = random.choice([SITE, SITE, STRANGER])
        headers["Access-Control-Request-Method"] = random.choice(["GET", "POST", "PUT"])
        headers |= random.choice(
            [{}, *[{"Access-Control-Request-Headers": n} for n in ["x-a", "x-b"]]]
        )
    body = b"x" * random.choice([10, 1024, 1025]) if method in ["POST", "PUT"] else None
    return Request(method, path + random.choice(["", "", "", "/"]) + query, headers, body)
