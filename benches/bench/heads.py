"""The headers that the load sends, and those that the origin adds to its answer."""

import base64
import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Heads:
    name: str
    request: tuple[tuple[str, str], ...] = ()
    response: tuple[tuple[str, str], ...] = ()

    def options(self) -> list[str]:
        """For wrk and h2load."""
        return [f"--header={name}: {value}" for name, value in self.request]

    def directives(self) -> str:
        """For nginx."""
        return " ".join(f'add_header {name} "{value}";' for name, value in self.response)


def noise(length: int) -> str:
    return base64.urlsafe_b64encode(random.Random(length).randbytes(length)).decode()[:length]


BARE = Heads("bare heads")

# A browser's call as it comes through a gateway, and the answer of an app with Spring Security.
REAL = Heads(
    "real heads",
    request=(
        ("Accept", "application/json, application/*+json"),
        ("Accept-Encoding", "gzip, deflate"),
        ("Accept-Language", "en-GB,en;q=0.9"),
        ("User-Agent", "Apache-HttpClient/5.5 (Java/21.0.8)"),
        ("Authorization", f"Bearer {noise(110)}.{noise(420)}.{noise(342)}"),
        ("Cookie", f"SESSION={noise(48)}; XSRF-TOKEN={noise(36)}; locale=en-GB"),
        ("traceparent", "00-6f1c0b7e52d94a38b1e07c5d9a24f683-3d8a61f09c47be25-01"),
        ("X-Request-Id", "8c2e7b14-5d0a-4f69-a3b7-1e94c6d052f8"),
        ("X-Forwarded-For", "203.0.113.24"),
        ("X-Forwarded-Proto", "https"),
        ("X-Forwarded-Host", "shop.example.com"),
        ("X-Forwarded-Port", "443"),
    ),
    response=(
        ("Vary", "Origin"),
        ("Vary", "Access-Control-Request-Method"),
        ("Vary", "Access-Control-Request-Headers"),
        ("X-Content-Type-Options", "nosniff"),
        ("X-XSS-Protection", "0"),
        ("Cache-Control", "no-cache, no-store, max-age=0, must-revalidate"),
        ("Pragma", "no-cache"),
        ("Expires", "0"),
        ("Strict-Transport-Security", "max-age=31536000 ; includeSubDomains"),
        ("X-Frame-Options", "DENY"),
    ),
)
