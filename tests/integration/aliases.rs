//! Aliases with keys of their own, and those that take the service from the path.

use crate::support::*;

#[tokio::test]
async fn an_aliases_keys_lie_over_the_services_and_under_those_of_its_routes() {
    let app = App::echo().await;
    let rules = format!(
        "aliases:
- {{path: /own/**, service: svc, request_headers: {{set: {{x-a: alias, x-b: alias}}}}, rate_limit: {{per_second: 0.01, burst: 2}}}}
services:
  svc:
    endpoints: ['{}']
    request_headers: {{set: {{x-a: service, x-c: service}}}}
    routes: [{{match: {{path: /routed}}, request_headers: {{set: {{x-b: route}}}}}}]",
        app.address
    );
    let sidecar = Process::with_rules("", &rules).await;
    assert_shows(
        &sidecar.ask("explain /own/").await.1,
        &["request_headers.set.x-a *** file: aliases[0]"],
    );
    for (path, expected) in [
        ("/own/", json!(["alias", "alias", "service"])),
        ("/own/routed", json!(["alias", "route", "service"])),
        ("/svc/", json!(["service", null, "service"])),
    ] {
        let seen = sidecar.get(path).await.json();
        assert_eq!(json!(["x-a", "x-b", "x-c"].map(|name| &seen["headers"][name])), expected);
    }
    assert_eq!([reached(&sidecar, "/own/").await, reached(&sidecar, "/svc/").await], ["429", "/"]);
}

#[tokio::test]
async fn an_aliases_steps_come_before_those_of_the_service_and_no_route_undoes_them() {
    let app = App::echo().await;
    let rules = format!(
        "aliases: [{{path: /own/**, service: svc, filters: [{{query: {{add: {{by: alias}}}}}}]}}]
services:
  svc:
    endpoints: ['{}']
    filters: [{{query: {{add: {{by: service}}}}}}]
    routes: [{{match: {{path: /routed}}, filters: []}}]",
        app.address
    );
    let sidecar = Process::with_rules("", &rules).await;
    assert_eq!(reached(&sidecar, "/own/").await, "/?by=alias&by=service");
    assert_eq!(reached(&sidecar, "/own/routed").await, "/routed?by=alias");
}

#[tokio::test]
async fn with_aliases_only_nothing_else_names_a_service() {
    let app = App::echo().await;
    let rules = format!(
        "aliases_only: true
other_path_prefixes: [/old]
hidden_services: [secret]
aliases:
- {{path: /api/svc/admin/**, path_form: normalized, service: svc, filters: [{{deny: shut}}]}}
- {{path: '/api/{{service}}/**', path_form: normalized}}
- {{path: /api/**, service: svc, strip_prefix: false}}
services: {{svc: {{endpoints: ['{0}']}}, secret: {{endpoints: ['{0}']}}}}",
        app.address
    );
    let sidecar = Process::with_rules("", &rules).await;
    for (path, expected) in [
        ("/api/svc/1?a=b", "/1?a=b"),
        ("/old/api/svc/1", "/1"),
        ("/api//%73vc;v=1/x/../a%20b", "/a%20b"),
        ("/api/svc/%61dmin;x/1", "403"),
        ("/api/svc/x/..//admin", "403"),
        ("/api/svc/administrators", "/administrators"),
        ("/api/secret/1", "/api/secret/1"),
        ("/svc/admin", "404"),
        ("http://svc/admin", "404"),
    ] {
        assert_eq!(reached(&sidecar, path).await, expected, "{path}");
    }
    let by_host = sidecar.request("GET", "/admin").header("host", "svc").send().await;
    assert!(by_host.status == 404 && by_host.body.contains("aliases_only"), "{}", by_host.body);
    let mut tunnel = raw(sidecar.proxy(), "CONNECT svc:80 HTTP/1.1\r\nhost: svc\r\n\r\n").await;
    assert!(read_head(&mut tunnel).await.starts_with("HTTP/1.1 404"));
}
