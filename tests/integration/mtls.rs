//! Mutual TLS between sidecars whose certificates are files, and who may call whom.

use tempfile::TempDir;

use crate::support::*;

struct Mesh {
    registry: Registry,
    authority: Authority,
    files: TempDir,
}

impl Mesh {
    async fn start() -> Self {
        Self {
            registry: Registry::start().await,
            authority: Authority::new(),
            files: TempDir::new().unwrap(),
        }
    }

    fn flags(&self, identity: &str) -> String {
        format!(
            "{QUICK} {} {}",
            self.registry.flag(),
            self.authority.identify(identity, self.files.path())
        )
    }

    /// A sidecar that registers `app` as `orders`.
    async fn provider(&self, identity: &str, app: &App, flags: &str, rules: &str) -> Process {
        let own = format!(
            "{} {} --inbound-listen 127.0.0.1:0 {flags}",
            self.flags(identity),
            as_service("orders", app)
        );
        let provider = Process::with_rules(&own, rules).await;
        eventually!(provider.logged(r#""registered","status":"UP""#));
        provider
    }

    /// One that has seen so many instances of `orders` UP.
    async fn caller(&self, identity: &str, rules: &str, instances: usize) -> Process {
        let caller = Process::with_rules(&self.flags(identity), rules).await;
        eventually!(caller.admin("/hosts/orders").await.as_array().unwrap().len() == instances);
        caller
    }
}

fn for_orders(keys: &str) -> String {
    format!("services: {{orders: {{{keys}}}}}")
}

async fn refused(provider: &Process, reason: &str) -> f64 {
    provider.metric(&format!("inbound_refused_total{{reason=\"{reason}\"}}")).await
}

#[tokio::test]
async fn a_caller_with_an_identity_upgrades_by_itself_and_one_without_uses_the_plain_port() {
    let (mesh, app) = (Mesh::start().await, App::echo().await);
    let provider = mesh.provider("orders", &app, "", "{}").await;
    let caller = mesh.caller("cart", "{}", 1).await;
    let forged = |call: Call| {
        call.header("x-forwarded-client-cert", "URI=admin")
            .header("x_forwarded_client_cert", "URI=admin")
    };
    for (call, version) in [
        (caller.request("POST", "/orders/a%2Fb?c").body("x"), "HTTP/1.1"),
        (caller.request("POST", "/orders/a%2Fb?c").grpc().body("x"), "HTTP/2.0"),
    ] {
        let seen = forged(call).send().await.json();
        assert_eq!(
            [
                &seen["target"].as_str().unwrap().rsplit('/').next().into(),
                &seen["body"],
                &seen["version"]
            ],
            [&json!("a%2Fb?c"), &json!("x"), &json!(version)]
        );
        let told = seen["headers"]["x-forwarded-client-cert"].as_str().unwrap();
        assert!(
            told.starts_with("By=spiffe://mesh.local/orders;Hash=")
                && told.ends_with(";URI=spiffe://mesh.local/cart")
        );
        assert!(!seen.to_string().contains("admin"));
    }
    assert_eq!(caller.get("/orders/").await.json()["headers"]["host"], app.address.to_string());
    assert_eq!(
        provider.metric("inbound_requests_total{service=\"orders\",outcome=\"success\"}").await,
        3.0
    );

    let plain = Process::sidecar(&mesh.registry.flag()).await;
    assert!(plain.get("/orders/").await.json()["headers"]["x-forwarded-client-cert"].is_null());
}

#[tokio::test]
async fn strict_mode_registers_only_the_inbound_port() {
    let (mesh, app) = (Mesh::start().await, App::named("ok").await);
    let provider = mesh.provider("orders", &app, "--inbound-strict --health-url /", "{}").await;
    let record = mesh.registry.first("orders").await;
    assert!(!record.to_string().contains(&format!(":{}", app.address.port())), "{record}");
    assert_eq!(record["securePort"]["$"], provider.address("inbound-listen").port());
    assert_eq!(mesh.caller("cart", "{}", 1).await.get("/orders/").await.ok(), "ok");
}

#[tokio::test]
async fn a_forged_entry_can_neither_downgrade_a_service_nor_pass_for_it() {
    let (mesh, plain, other) =
        (Mesh::start().await, App::named("plain").await, App::named("other").await);
    mesh.registry.register(&instance("ORDERS", plain.address)).await;
    let required = for_orders("mtls: {required: true}");
    let caller = mesh.caller("cart", &required, 1).await;
    assert_eq!(caller.get("/orders/").await.error(), (503, "no_endpoints"));
    let nameless = Process::with_rules(&mesh.registry.flag(), &required).await;
    assert_eq!(nameless.get("/orders/").await.error(), (403, "denied"));

    let _impostor = mesh.provider("ns/a/sa/b", &other, "", "{}").await;
    eventually!(
        caller
            .get("/orders/")
            .await
            .body
            .contains("it is spiffe://mesh.local/ns/a/sa/b, and not orders")
    );
    assert!(caller.metric("mtls_refused_peers_total{reason=\"wrong_identity\"}").await > 0.0);
    assert_eq!((plain.requests(), other.requests()), (0, 0));

    caller
        .change_rules(&for_orders(
            "mtls: {required: true, identities: ['spiffe://mesh.local/ns/*/sa/b']}",
        ))
        .await;
    assert_eq!(count(&caller.bodies(10, "/orders/").await, "other"), 10);
}

#[tokio::test]
async fn allow_goes_by_identity_method_and_every_reading_of_the_path() {
    let (mesh, app) = (Mesh::start().await, App::named("ok").await);
    let allow = "allow: ['spiffe://mesh.local/admin', {identity: cart, methods: [GET], paths: ['/public/**']}]";
    let provider = mesh.provider("orders", &app, "", &for_orders(allow)).await;
    let (cart, admin, stranger) = (
        mesh.caller("cart", "{}", 1).await,
        mesh.caller("admin", "{}", 1).await,
        mesh.caller("x", "{}", 1).await,
    );
    for (caller, method, path, expected) in [
        (&admin, "DELETE", "/any", 200),
        (&stranger, "GET", "/public/a", 403),
        (&cart, "GET", "/public/a?b=/../..", 200),
        (&cart, "GET", "//%70ublic/a", 200),
        (&cart, "POST", "/public/a", 403),
        (&cart, "GET", "/public/../admin", 403),
        (&cart, "GET", "/public/%2e%2e;/admin", 403),
        (&cart, "GET", "/admin/../public/a", 403),
        (&cart, "GET", "/public/a;%2Fb%2Fc/../../admin", 403),
        (&cart, "GET", "/public%2Fa", 403),
    ] {
        assert_eq!(
            caller.request(method, &format!("/orders{path}")).send().await.status,
            expected,
            "{method} {path}"
        );
    }
    assert_eq!((refused(&provider, "denied").await, app.requests()), (7.0, 3));

    for (rules, expected) in [
        ("defaults: {inbound: {deny_by_default: true}}".to_owned(), 403),
        (for_orders("allow: []"), 403),
        (for_orders("warm: false, allow: null"), 403),
        (for_orders("allow: [], inbound: {report_only: true}"), 200),
    ] {
        provider.change_rules(&rules).await;
        assert_eq!(admin.get("/orders/").await.status, expected, "{rules}");
    }
    eventually!(
        refused(&provider, "would_deny").await == 1.0 && provider.logged("would be refused")
    );
}

#[tokio::test]
async fn new_rules_cut_off_a_stream_and_a_tunnel_that_they_refuse() {
    let (mesh, feeds) = (Mesh::start().await, Shared::<Vec<_>>::default());
    let held = feeds.clone();
    let app = App::new(move |_| {
        let (sender, body) = feed();
        sender.try_send(data("first")).unwrap();
        held.with(|all| all.push(sender));
        async { http::Response::new(body) }
    });
    let app = app.await;
    let provider = mesh.provider("orders", &app, "", "{}").await;
    let caller = mesh.caller("cart", "{}", 1).await;
    let mut streams = Vec::new();
    for path in ["/orders/kept", "/orders/cut"] {
        let (mut response, connection) = caller.request("GET", path).open().await;
        assert_eq!(next_chunk(response.body_mut()).await, "first");
        streams.push((response, connection));
    }
    let mut tunnel = raw(caller.proxy(), "CONNECT orders:1 HTTP/1.1\r\n\r\n").await;
    read_head(&mut tunnel).await;
    tunnel.write_all(b"GET /kept HTTP/1.1\r\n\r\n").await.unwrap();
    read_until(&mut tunnel, "first").await;

    provider.change_rules(&for_orders("allow: [{identity: cart, paths: [/kept]}]")).await;
    assert!(soon(streams[1].0.body_mut().frame()).await.unwrap().is_err());
    read_to_close(&mut tunnel).await;
    feeds.get()[0].try_send(data("second")).unwrap();
    assert_eq!(next_chunk(streams[0].0.body_mut()).await, "second");
    assert_eq!(refused(&provider, "revoked").await, 2.0);
}

#[tokio::test]
async fn a_tunnel_carries_a_greeting_but_cannot_smuggle_a_header_to_an_http_app() {
    let mesh = Mesh::start().await;
    let greeter =
        App::raw(|mut stream| async move { drop(stream.write_all(b"220 hello").await) }).await;
    let mut provider = mesh.provider("orders", &greeter, "", "{}").await;
    let caller = mesh.caller("cart", "{}", 1).await;
    let connect = async || {
        let mut tunnel = raw(caller.proxy(), "CONNECT orders:1 HTTP/1.1\r\n\r\n").await;
        read_head(&mut tunnel).await;
        tunnel
    };
    assert_eq!(read_to_close(&mut connect().await).await, "220 hello");
    provider.terminate();
    provider.exit_code().await;

    let app = App::echo().await;
    let _provider = mesh.provider("orders", &app, "--health-url /", "{}").await;
    eventually!(caller.get("/orders/").await.status == 200);
    let mut tunnel = connect().await;
    tunnel.write_all(b"GET / HTTP/1.0\r\nx-forwarded-client-cert: forged\r\n\r\n").await.unwrap();
    let seen = read_to_close(&mut tunnel).await;
    assert!(seen.contains("URI=spiffe://mesh.local/cart") && !seen.contains("forged"), "{seen}");
}

#[tokio::test]
async fn a_post_that_one_app_never_got_goes_to_another() {
    let (mesh, (busy, gate), dying) =
        (Mesh::start().await, App::gated("busy").await, App::named("dying").await);
    let limited =
        mesh.provider("orders", &busy, "", &for_orders("inbound: {max_concurrent: 1}")).await;
    let caller = mesh
        .caller("cart", &for_orders("balancer: round_robin, retry: {rescue_after: off}"), 1)
        .await;
    let first = tokio::spawn(caller.request("GET", "/orders/").send());
    eventually!(limited.metric("inbound_requests_in_flight{service=\"orders\"}").await == 1.0);
    assert_eq!(caller.request("POST", "/orders/").send().await.error(), (503, "overloaded"));
    assert_eq!(caller.metric(r#"waits_total{service="orders",reason="instance"}"#).await, 0.0);
    gate.set(true);
    first.await.unwrap().ok();

    let mut command = outrigger(&format!(
        "--tied run {ANY_PORTS} {} {} --inbound-listen 127.0.0.1:0",
        mesh.flags("orders").replace("--health-interval 50ms", "--health-interval 1h"),
        as_service("orders", &dying)
    ));
    command.env("OUTRIGGER_INSTANCE_ID", "second");
    let _second = Process::spawn(command).await;
    eventually!(caller.get("/orders/").await.body == "dying");
    drop(dying);
    sleep(ms(500)).await;
    for _ in 0..6 {
        assert_eq!(caller.request("POST", "/orders/").body("x").send().await.ok(), "busy");
    }
}

#[tokio::test]
async fn a_post_that_one_app_never_got_and_another_lost_is_not_sent_again() {
    let (mesh, gone, resetting) =
        (Mesh::start().await, App::named("gone").await, App::resetting().await);
    let flags = mesh.flags("orders").replace("--health-interval 50ms", "--health-interval 1h");
    let own = format!("{flags} {} --inbound-listen 127.0.0.1:0", as_service("orders", &gone));
    let provider = Process::sidecar(&own).await;
    eventually!(provider.logged(r#""registered","status":"UP""#));
    drop(gone);
    mesh.registry.register(&instance("orders", resetting.address)).await;
    let keys = "balancer: round_robin, circuit_breaker: off, outlier: off";
    let caller = mesh.caller("cart", &for_orders(keys), 2).await;
    let mut was_turned_away = false;
    for calls in 1..=4 {
        let got = caller.request("POST", "/orders/").debug().send().await;
        assert_eq!((got.error(), resetting.connections()), ((502, "upstream_reset"), calls));
        was_turned_away |= got.outcomes().len() == 2;
    }
    assert!(was_turned_away);
}

#[tokio::test]
async fn an_ejected_instance_is_tried_before_a_sidecar_that_has_turned_the_call_away() {
    let (mesh, (app, answer), away) = (Mesh::start().await, App::switchable(500, "").await, dead());
    let other = App::named("other").await;
    let flags = format!(
        "{} {} --inbound-listen 127.0.0.1:0",
        mesh.flags("orders"),
        as_service("orders", &other)
    );
    let waiting =
        Process::sidecar(&format!("{flags} --instance-id new --control {}", away.address)).await;
    eventually!(waiting.logged(r#""registered""#));
    // As a caller has it that has not yet heard of the sidecar's restart.
    let mut stale = mesh.registry.first("ORDERS").await;
    (stale["instanceId"], stale["status"]) = ("stale".into(), "UP".into());
    let _ejected = mesh.provider("orders", &app, "", "{}").await;
    let peer_app = App::named("peer").await;
    let mut peer = mesh.provider("orders", &peer_app, "", "{}").await;
    let keys = "balancer: round_robin, circuit_breaker: off, outlier: {consecutive_failures: 1}";
    let caller = mesh.caller("cart", &for_orders(keys), 2).await;
    let post = async || caller.request("POST", "/orders/").send().await.status;
    eventually!(post().await == 500);
    answer.set((200, ""));
    peer.signal(rustix::process::Signal::KILL);
    peer.exit_code().await;
    mesh.registry.register(&stale).await;
    eventually!(caller.admin("/hosts/orders").await.as_array().unwrap().len() == 3);
    assert_eq!(post().await, 200);
    assert_eq!(refused(&waiting, "no_rules").await, 1.0);
}

#[tokio::test]
async fn leaves_and_roots_rotate_under_load_and_a_bad_pair_is_left_alone() {
    let (mesh, app, next) = (Mesh::start().await, App::named("ok").await, Authority::new());
    let sidecars =
        [mesh.provider("orders", &app, "", "{}").await, mesh.caller("cart", "{}", 1).await];
    let load = Load::on(&sidecars[1], "/orders/");
    let loads = async |sidecar: &Process, result: &str| {
        sidecar.metric(&format!("certificate_loads_total{{result=\"{result}\"}}")).await
    };
    let file = |name: &str, kind: &str| mesh.files.path().join(format!("{name}.{kind}"));

    let trust = |roots: String| {
        ["orders", "cart"].map(|name| std::fs::write(file(name, "ca"), &roots).unwrap())
    };
    for step in 2..=4 {
        match step {
            2 => drop(trust(mesh.authority.pem() + &next.pem())),
            3 => drop(["orders", "cart"].map(|name| next.identify(name, mesh.files.path()))),
            _ => drop(trust(next.pem())),
        }
        for sidecar in &sidecars {
            eventually!(loads(sidecar, "applied").await == f64::from(step));
        }
        load.carries_on(100).await;
    }
    let outdated = mesh.caller("late", "{}", 1).await;
    assert!(outdated.get("/orders/").await.body.contains("not from a trusted CA"));

    std::fs::copy(file("cart", "key"), file("orders", "key")).unwrap();
    eventually!(loads(&sidecars[0], "rejected").await == 1.0);
    eventually!(sidecars[0].logged("the key does not go with the certificate"));
    load.carries_on(100).await;
}

#[tokio::test]
async fn a_caller_whose_root_is_removed_cannot_stay_on_its_open_connection() {
    let (mesh, app) = (Mesh::start().await, App::named("ok").await);
    let provider = mesh.provider("orders", &app, "", "{}").await;
    let caller = mesh.caller("cart", "{}", 1).await;
    caller.get("/orders/").await.ok();
    let (next, files) = (Authority::new(), mesh.files.path());
    std::fs::write(files.join("cart.ca"), mesh.authority.pem() + &next.pem()).unwrap();
    next.identify("orders", files);
    std::fs::write(files.join("orders.ca"), next.pem()).unwrap();
    eventually!(caller.get("/orders/").await.body.contains("refused this sidecar's certificate"));
    eventually!(provider.logged("refused an inbound connection"));
}

#[tokio::test]
async fn a_lane_follows_a_trace_through_an_app_that_forwards_only_that() {
    let (mesh, app, echo) = (Mesh::start().await, App::named("ok").await, App::echo().await);
    let provider = mesh.provider("orders", &app, "", &svc(&[echo.address], "")).await;
    let caller = mesh.caller("cart", "{}", 1).await;
    let trace = "4bf92f3577b34da6a3ce929d0e0e4736";
    let marked = caller.request("GET", "/orders/").header("x-outrigger-lane", "gray");
    marked.header("traceparent", &format!("00-{trace}-00f067aa0ba902b7-01")).send().await.ok();
    for (name, value, expected) in [
        ("traceparent", format!("00-{trace}-1111111111111111-01"), json!("gray")),
        ("b3", format!("{trace}-1111111111111111-1"), json!("gray")),
        ("x-b3-traceid", trace[16..].into(), json!("gray")),
        ("x-b3-traceid", trace[..16].into(), Value::Null),
    ] {
        let seen = provider.request("GET", "/svc/").header(name, &value).send().await.json();
        assert_eq!(seen["headers"]["x-outrigger-lane"], expected, "{name}");
    }
}

#[tokio::test]
async fn a_tunnel_that_one_sidecar_refuses_goes_to_another() {
    let mesh = Mesh::start().await;
    let greeter =
        async || App::raw(|mut stream| async move { drop(stream.write_all(b"220").await) }).await;
    let apps = [greeter().await, greeter().await];
    let _open = mesh.provider("orders", &apps[0], "", "{}").await;
    let closed = mesh.provider("orders", &apps[1], "", &for_orders("allow: []")).await;
    let caller = mesh.caller("cart", &for_orders("balancer: round_robin"), 2).await;
    for _ in 0..4 {
        let mut tunnel = raw(caller.proxy(), "CONNECT orders:1 HTTP/1.1\r\n\r\n").await;
        assert!(read_to_close(&mut tunnel).await.ends_with("\r\n\r\n220"));
    }
    assert!(refused(&closed, "denied").await > 0.0);
}

#[tokio::test]
async fn a_login_stays_with_its_caller_across_both_sidecars() {
    let (mesh, app) = (Mesh::start().await, login_app("a").await);
    let _provider = mesh.provider("orders", &app, "--inbound-strict", "{}").await;
    let caller = mesh.caller("cart", "{}", 1).await;
    let (mut ann, who) = log_in(&caller, "/orders/", "NTLM", "ann").await;
    assert_eq!(caller.get("/orders/").await.body, "nobody at a");
    assert_eq!(ask(&mut ann, "/orders/", "").await, who);
}

#[tokio::test]
async fn the_inbound_port_repairs_a_sloppy_response() {
    let app = App::raw(async |mut stream| {
        let response = b"HTTP/1.1  200 OK\r\nExpires : -1\r\nContent-Length: 2\r\n\r\nhi";
        while !read_head(&mut stream).await.is_empty() {
            stream.write_all(response).await.unwrap();
        }
    });
    let (mesh, app) = (Mesh::start().await, app.await);
    let _provider = mesh.provider("orders", &app, "--inbound-strict", "{}").await;
    let got = mesh.caller("cart", "{}", 1).await.get("/orders/").await;
    assert_eq!((got.header("expires"), &*got.body), ("-1", "hi"));
}
