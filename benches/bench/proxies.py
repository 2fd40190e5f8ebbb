"""Each proxy's command, as one process with one worker, in front of the given ports.

`tuned` gives the peers their best settings against faults. Without it they only balance, which is
their cheapest. Outrigger always has its defaults: its rules hold the endpoints and nothing else.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from .system import free_port

Command = Callable[[Path, int, Sequence[int], bool], list[str]]


def outrigger(directory: Path, port: int, upstreams: Sequence[int], tuned: bool) -> list[str]:
    rules = directory / "rules.json"
    endpoints = [f"127.0.0.1:{upstream}" for upstream in upstreams]
    rules.write_text(json.dumps({"services": {"origin": {"endpoints": endpoints}}}))
    ports = ["--listen", str(port), "--admin-listen", "0", "--status-listen", str(free_port())]
    return ["outrigger", "run", "--rules", str(rules), *ports]


def plain_inbound(port: int, app: int) -> list[str]:
    own = ["--name=origin", f"--app-port={app}", "--register=false", "--fetch=false"]
    ports = ["--listen=0", "--admin-listen=0", "--status-listen", str(free_port())]
    return [
        "outrigger",
        "run",
        "--inbound-plain",
        f"--inbound-listen=127.0.0.1:{port}",
        *own,
        *ports,
    ]


def nginx_with(directory: Path, name: str, http: str) -> list[str]:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {directory}/{kind};" for kind in kinds)
    config = directory / f"{name}.conf"
    config.write_text(f"""
        daemon off; master_process off; pid {directory}/{name}.pid; error_log stderr crit;
        events {{ worker_connections 16384; }}
        http {{ access_log off; keepalive_requests 100000000; {temporary} {http} }}
    """)
    return ["nginx", "-e", "stderr", "-c", str(config)]


def nginx(directory: Path, port: int, upstreams: Sequence[int], tuned: bool) -> list[str]:
    ejection = "max_fails=5 fail_timeout=30s" if tuned else ""
    servers = " ".join(f"server 127.0.0.1:{upstream} {ejection};" for upstream in upstreams)
    retries = """
        proxy_connect_timeout 1s; proxy_next_upstream_tries 3;
        proxy_next_upstream error timeout http_500 http_502 http_503 http_504;
    """
    http = f"""
        upstream origin {{
            {"least_conn;" if tuned else ""} {servers} keepalive 128; keepalive_requests 100000000;
        }}
        server {{
            listen 127.0.0.1:{port};
            location / {{
                proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
                client_max_body_size 0; proxy_request_buffering off; proxy_max_temp_file_size 0;
                {retries if tuned else ""}
            }}
        }}
    """
    return nginx_with(directory, "nginx", http)


def haproxy(directory: Path, port: int, upstreams: Sequence[int], tuned: bool) -> list[str]:
    tuning = [
        "balance leastconn",
        "retries 2",
        "option redispatch 1",
        "retry-on all-retryable-errors",
        "option httpchk GET /",
        "default-server check inter 2s fall 2 observe layer7 error-limit 5 on-error mark-down",
    ]
    lines = [
        *("global", "nbthread 1", "maxconn 1024"),
        *("listen origin", "mode http", f"bind 127.0.0.1:{port}", "http-reuse always"),
        *("timeout connect 1s", "timeout client 60s", "timeout server 60s"),
        *(tuning if tuned else []),
        *(f"server s{upstream} 127.0.0.1:{upstream}" for upstream in upstreams),
    ]
    config = directory / "haproxy.cfg"
    config.write_text("\n".join(lines) + "\n")
    return ["haproxy", "-db", "-f", str(config)]


def extension(kind: str, **settings: object) -> dict[str, object]:
    config = {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **settings}
    return {"name": kind, "typed_config": config}


def envoy(
    directory: Path,
    port: int,
    upstreams: Sequence[int],
    tuned: bool,
    more: Mapping[str, Mapping[str, object]] | None = None,
) -> list[str]:
    """`more` has keys to add to the `cluster`, the `manager` or the filter `chain`."""

    def address(number: int) -> dict[str, object]:
        return {"socket_address": {"address": "127.0.0.1", "port_value": number}}

    more = more or {}
    endpoints = [{"endpoint": {"address": address(upstream)}} for upstream in upstreams]
    route: dict[str, object] = {"cluster": "origin", "timeout": "60s"}
    cluster: dict[str, object] = {
        "name": "origin",
        "connect_timeout": "1s",
        "load_assignment": {"cluster_name": "origin", "endpoints": [{"lb_endpoints": endpoints}]},
    }
    if tuned:
        other_host = extension("retry.host.previous_hosts.v3.PreviousHostsPredicate")
        route["retry_policy"] = {
            "retry_on": "5xx,reset,connect-failure",
            "num_retries": 2,
            "retry_host_predicate": [other_host],
            "host_selection_retry_max_attempts": 5,
        }
        cluster["lb_policy"] = "LEAST_REQUEST"
        cluster["outlier_detection"] = {"consecutive_5xx": 5, "max_ejection_percent": 50}
        cluster["circuit_breakers"] = {"thresholds": [{"max_retries": 1024}]}
    routes = [{"match": {"prefix": "/"}, "route": route}]
    manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="in",
        generate_request_id=False,
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[extension("filters.http.router.v3.Router")],
        **more.get("manager", {}),
    )
    cluster.update(more.get("cluster", {}))
    chain = {"filters": [manager], **more.get("chain", {})}
    listener = {"address": address(port), "filter_chains": [chain]}
    resources = {"listeners": [listener], "clusters": [cluster]}
    config = directory / f"envoy-{port}.json"
    config.write_text(json.dumps({"static_resources": resources}))
    return [
        "envoy",
        "-c",
        str(config),
        "--concurrency",
        "1",
        "--disable-hot-restart",
        "-l",
        "error",
    ]


PROXIES: dict[str, Command] = {
    "outrigger": outrigger,
    "nginx": nginx,
    "haproxy": haproxy,
    "envoy": envoy,
}
