"""Spring's software and sidecars, with their stock settings."""

import http.client
from pathlib import Path

from .system import free_port, wait_until

SPRING = Path(__file__).parents[2] / "tests/interop/spring"


def spring(module: str, port: int, *options: str) -> list[str]:
    jar = SPRING / f"{module}/target/2026.0/{module}.jar"
    where = [f"--server.port={port}", "--server.address=127.0.0.1"]
    return ["java", "-jar", str(jar), *where, *options]


def eureka_server(port: int) -> list[str]:
    """With the stock listing cache, which the tests' own settings shorten."""
    stock = ["update-interval-ms=30000", "auto-expiration-in-seconds=180"]
    return spring("eureka-server", port, *[f"--eureka.server.response-cache-{o}" for o in stock])


def spring_caller(module: str, port: int, eureka: int, *options: str) -> list[str]:
    url = f"--eureka.client.service-url.defaultZone=http://127.0.0.1:{eureka}/eureka"
    return spring(module, port, url, "--eureka.client.register-with-eureka=false", *options)


def sidecar(port: int, eureka: int, *flags: str) -> list[str]:
    ports = [f"--listen={port}", "--admin-listen=0", f"--status-listen={free_port()}"]
    return ["outrigger", "run", *ports, f"--eureka=http://127.0.0.1:{eureka}/eureka", *flags]


def call(port: int, path: str, method: str = "GET", body: str | None = None) -> tuple[int, str]:
    """The status and the body; 0 and the cause if there is no answer."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        kinds = {"Accept": "application/json", "Content-Type": "application/json"}
        connection.request(method, path, body, kinds)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except (OSError, http.client.HTTPException) as error:
        return 0, repr(error)
    finally:
        connection.close()


def wait_for_answer(port: int, path: str) -> None:
    wait_until(lambda: call(port, path)[0] == 200, f"an answer to {path}")
