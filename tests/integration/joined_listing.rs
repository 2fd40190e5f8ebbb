//! What `--eureka-listen` shows an app.

use std::{
    collections::{BTreeMap, HashSet},
    io::Read,
};

use crate::support::*;

fn somewhere(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// One that polls the registry, and one that has the stream.
async fn both_kinds(registry: &Registry, flags: &str, rules: &str) -> [Process; 2] {
    let polling = format!("{JOINED} {} {flags}", registry.flag());
    let streamed = format!("{JOINED} {} {flags}", registry.process.control_flag());
    [Process::with_rules(&polling, rules).await, Process::with_rules(&streamed, rules).await]
}

#[tokio::test]
async fn each_of_hundreds_of_services_is_one_instance_at_its_own_address_and_none_is_followed() {
    let (registry, app) = (Registry::start().await, App::named("ok").await);
    for number in 0..300 {
        let record = instance(&format!("S{number}"), app.address);
        registry.register(&with(&record, json!({"status": "DOWN", "instanceId": "down"}))).await;
        if number % 2 == 0 {
            registry.register(&record).await;
        }
    }
    for sidecar in both_kinds(&registry, "", "{}").await {
        let eureka = sidecar.eureka();
        eventually!(eureka.names().await.len() == 300);
        let (apps, hash) = eureka.list("/apps").await;
        assert!(apps.values().all(|all| all.len() == 1 && all[0]["status"] == "UP"));
        let addresses: HashSet<_> = apps.values().map(|all| address_in(&all[0])).collect();
        assert_eq!((addresses.len(), hash.as_str()), (300, "UP_300_"));
        assert!(addresses.iter().all(|one| one.ip().is_loopback()));
        eventually!(get(address_in(&apps["S8"][0]), "/").await.body == "ok");
    }
    let sidecar = Process::sidecar(&format!("{JOINED} {}", registry.process.control_flag())).await;
    get(sidecar.eureka().address_of("s8").await, "/").await.ok();
    let followed = async || registry.process.http("/sidecars").await.json()["sidecars"].take();
    eventually!(followed().await.as_array().unwrap().len() == 1);
    assert_eq!(followed().await[0]["subscriptions"], json!(["s8"]));
}

#[tokio::test]
async fn deltas_bring_a_clients_copy_to_the_hash_and_say_nothing_of_instances() {
    let registry = Registry::start().await;
    let [a, b, c] = ["A", "B", "C"].map(|name| instance(name, somewhere(1)));
    registry.register(&a).await;
    registry.register(&b).await;
    let sidecars = both_kinds(&registry, "", "{}").await;
    let mut copies = Vec::new();
    for sidecar in &sidecars {
        eventually!(sidecar.eureka().names().await == ["A", "B"]);
        copies.push(sidecar.eureka().list("/apps/").await.0);
    }
    registry.register(&instance("A", somewhere(2))).await;
    registry.change("DELETE", &b, "").await;
    registry.register(&c).await;
    for (sidecar, mut copy) in sidecars.iter().zip(copies) {
        let (eureka, before) = (sidecar.eureka(), copy["A"].clone());
        eventually!(eureka.names().await == ["A", "C"]);
        let (changes, hash) = eureka.list("/apps/delta").await;
        assert_eq!(changes["B"][0]["actionType"], "DELETED");
        copy.extend(changes);
        copy.retain(|_, all| all[0]["actionType"] != "DELETED");
        assert_eq!((&copy, hash.as_str()), (&eureka.list("/apps").await.0, "UP_2_"));
        assert_eq!(copy["A"], before);
    }
}

#[tokio::test]
async fn it_answers_look_ups_in_json_and_xml_and_with_gzip() {
    let sidecar = Process::with_rules(JOINED, &svc(&[somewhere(1)], "")).await;
    let eureka = sidecar.eureka();
    let record = eureka.first("Svc").await;
    for path in ["/vips/svc", "/vips/SVC", "/svips/svc", "/v2/apps"] {
        let expected = BTreeMap::from([("SVC".into(), vec![record.clone()])]);
        assert_eq!(eureka.list(path).await, (expected, "UP_1_".into()), "{path}");
    }
    for path in ["/instances/outrigger:svc", "/apps/svc/outrigger%3Asvc"] {
        assert_eq!(eureka.call("GET", path).send().await.json()["instance"], record);
    }
    assert_eq!(eureka.list("/vips/other").await, (BTreeMap::new(), String::new()));
    assert!(eureka.first("other").await.is_null());
    // Nobody can change a stand-in.
    assert_eq!(eureka.change("PUT", &record, "/status?value=DOWN").await, 404);
    assert_eq!(eureka.change("DELETE", &record, "").await, 404);

    let zipped = Call::new(eureka.address, "GET", "/eureka/apps").header("accept-encoding", "gzip");
    let (response, _connection) = zipped.open().await;
    assert_eq!(response.headers()["content-type"], "application/xml");
    let (bytes, mut xml) = (response.collect().await.unwrap().to_bytes(), String::new());
    flate2::read::GzDecoder::new(&*bytes).read_to_string(&mut xml).unwrap();
    let host = format!("<hostName>{}</hostName>", address_in(&record).ip());
    assert_shows(&xml, &["<apps__hashcode>UP_1_</apps__hashcode>", "<name>SVC</name>", &host]);
}

#[tokio::test]
async fn services_of_kubernetes_dns_and_rules_are_shown_and_hidden_ones_are_not() {
    let (cluster, app) = (Cluster::start().await, App::named("ok").await);
    cluster.put(slice("pods", "p", app.address));
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules = |hidden| {
        let listed = format!("{{endpoints: ['{}']}}", app.address);
        format!("hidden_services: [{hidden}]\nservices: {{ruled: {listed}, secret: {listed}}}")
    };
    std::fs::write(&file, rules("sec*")).unwrap();
    let dns = format!("--dns-service named=localhost:{}", app.address.port());
    let flags =
        format!("{ANY_PORTS} {JOINED} --kubernetes {dns} --rules {}", file.path().display());
    let sidecar = cluster.run(&format!("run {flags}")).await;
    let eureka = sidecar.eureka();
    for name in ["pods", "named", "ruled"] {
        assert_eq!(get(eureka.address_of(name).await, "/").await.ok(), "ok");
    }
    assert!(!eureka.names().await.contains(&"SECRET".into()));

    let cached = eureka.address_of("ruled").await;
    std::fs::write(&file, rules("ruled")).unwrap();
    eventually!(eureka.first("ruled").await.is_null());
    assert_eq!(get(cached, "/").await.error(), (503, "no_endpoints"));
}

#[tokio::test]
async fn a_stand_in_has_the_metadata_that_all_instances_share_but_no_ports() {
    let registry = Registry::start().await;
    let record = |port, version| {
        let metadata = json!({"configPath": "/config", "version": version, "management.port": "9", "gRPC_port": "9"});
        with(&instance("CONFIG", somewhere(port)), json!({"metadata": metadata}))
    };
    registry.register(&record(1, "1")).await;
    let sidecars = both_kinds(&registry, "", "{}").await;
    let shown = async |sidecar: &Process| sidecar.eureka().first("config").await["metadata"].take();
    for sidecar in &sidecars {
        eventually!(shown(sidecar).await == json!({"configPath": "/config", "version": "1"}));
    }
    registry.register(&record(2, "2")).await;
    for sidecar in &sidecars {
        eventually!(shown(sidecar).await == json!({"configPath": "/config"}));
    }
}

#[tokio::test]
async fn a_service_that_passes_through_has_its_real_records_unless_a_rule_bars_it() {
    let registry = Registry::start().await;
    let fields = json!({
        "metadata": {"management.port": "9", "zone": "a"},
        "healthCheckUrl": "http://127.0.0.1:9/own/health",
        "securePort": {"$": 8443, "@enabled": "true"},
        "vipAddress": "Cache-1,other",
    });
    let first = with(&instance("CACHE-1", somewhere(1)), fields);
    let second = with(&instance("CACHE-1", somewhere(2)), json!({"status": "DOWN"}));
    let barred = ["CACHE-HIDDEN", "CACHE-BLOCKED"]
        .map(|name| with(&instance(name, somewhere(3)), json!({"metadata": {"password": "p"}})));
    for record in [&first, &second].into_iter().chain(&barred) {
        registry.register(record).await;
    }
    let rules = "hidden_services: [cache-hidden]\nblocked_services: [cache-blocked]";
    for sidecar in both_kinds(&registry, "--eureka-pass-through x,Cache-*", rules).await {
        eventually!(sidecar.eureka().names().await == ["CACHE-1", "CACHE-BLOCKED", "OTHER"]);
        let (apps, hash) = sidecar.eureka().list("/apps").await;
        assert_eq!(hash, "DOWN_1_UP_3_");
        for key in ["instanceId", "hostName", "port", "securePort", "metadata", "healthCheckUrl"] {
            assert_eq!(apps["CACHE-1"][0][key], first[key], "{key}");
        }
        // Its other name is a stand-in's, and must lead nowhere else.
        assert_eq!(sidecar.eureka().list("/vips/other").await.0["OTHER"], apps["OTHER"]);
        assert_eq!(sidecar.eureka().list("/vips/other").await.1, "UP_1_");
        assert_eq!(get(address_in(&apps["CACHE-BLOCKED"][0]), "/").await.error(), (403, "denied"));
        assert!(apps["CACHE-BLOCKED"][0]["metadata"]["password"].is_null());
    }
    for all in ["*", "all"] {
        let flags = format!("{JOINED} {} --eureka-pass-through {all}", registry.flag());
        let sidecar = Process::with_rules(&flags, &svc(&[somewhere(4)], "")).await;
        eventually!(
            sidecar.eureka().names().await == ["CACHE-1", "CACHE-BLOCKED", "CACHE-HIDDEN", "SVC"]
        );
        assert_eq!(sidecar.eureka().first("cache-1").await["vipAddress"], "Cache-1,other");
        assert_eq!(sidecar.eureka().address_of("svc").await, somewhere(4));
    }
}

#[tokio::test]
async fn the_port_is_closed_to_other_addresses_web_pages_and_large_or_broken_bodies() {
    let sidecar = Process::with_rules(JOINED, &svc(&[somewhere(1)], "")).await;
    let eureka = sidecar.eureka();
    let own = if_addrs::get_if_addrs().unwrap().into_iter().map(|one| one.ip());
    for ip in own.filter(|ip| !ip.is_loopback()).chain(["127.0.0.2".parse().unwrap()]) {
        if let Ok(mut stream) = TcpStream::connect((ip, eureka.address.port())).await {
            let _ = stream.write_all(b"GET /eureka/apps HTTP/1.1\r\nhost: localhost\r\n\r\n").await;
            assert_eq!(read_head(&mut stream).await, "", "{ip}");
        }
    }
    for (name, value) in [("origin", "http://evil.example"), ("host", "evil.example")] {
        assert_eq!(eureka.call("GET", "/apps").header(name, value).send().await.status, 403);
    }
    let large = with(&instance("A", somewhere(1)), json!({"metadata": {"k": "x".repeat(65_536)}}));
    assert_eq!(eureka.try_register(&large).await.status, 413);
    assert_eq!(eureka.call("POST", "/apps/A").body("{").send().await.status, 400);
    assert_eq!(eureka.names().await, ["SVC"]);

    for (address, dialled) in [(":0", "127.0.0.2"), ("127.0.0.2:0", "127.0.0.2")] {
        let told =
            Process::with_rules(&format!("--eureka-listen {address}"), "services: {svc: {}}").await;
        let address = (dialled.parse::<std::net::IpAddr>().unwrap(), told.eureka().address.port());
        assert_eq!(Eureka { address: address.into() }.names().await, ["SVC"]);
    }
}

#[tokio::test]
async fn flags_that_cannot_work_are_refused_with_their_cause() {
    let taken = App::named("other").await;
    for (flags, cause) in [
        ("--eureka-pass-through a".into(), "--eureka-pass-through needs --eureka-listen"),
        ("--eureka-listen 0 --eureka-pass-through a/b".into(), "a service name has"),
        ("--eureka-listen 127.9.9.9:0".into(), "services are listed at such addresses"),
        ("--eureka-listen 192.0.2.1:0".into(), "cannot listen on 192.0.2.1:0"),
        (format!("--eureka-listen {}", taken.address), "choose another with --eureka-listen"),
        ("--eureka-listen 8761 --name a".into(), "the registry's URL is --eureka-listen itself"),
    ] {
        let (code, _, error) = finished(outrigger(&format!("run {ANY_PORTS} {flags}"))).await;
        assert!(code != 0 && error.contains(cause), "{flags}: {error}");
    }
}
