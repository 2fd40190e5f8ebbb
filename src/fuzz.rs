//! Ways into the parsers that are our own, for `fuzz/run`. None may panic or hang on any bytes.

use std::{path::Path, time::Duration};

use http::{HeaderName, HeaderValue, Request};
use serde_json::Value;

use crate::{
    document::{self, Node},
    kube::{
        inject::{Injector, Style},
        manifests,
    },
    model::{Address, IdPattern, SpiffeId},
    net,
    observe::{self, TapFilter},
    proxy,
    registry::{
        consul, dns,
        eureka::wire::{self, Format},
        nacos, zookeeper,
    },
    resilience::operation,
    route::{self, Facts, Naming, TraceContext},
    rules, spring,
};

type Parser = fn(&[u8]);

pub const PARSERS: [(&str, Parser); 6] = [
    ("connections", connection),
    ("manifests", manifests),
    ("registries", registries),
    ("requests", requests),
    ("rules", rules),
    ("spring", spring),
];

/// As what a caller sends, and as what an instance answers.
fn connection(bytes: &[u8]) {
    proxy::read_opening(bytes);
    proxy::check_guard(bytes);
    let after_plain_head = [b"HTTP/1.0 200 OK\r\n\r\n", bytes].concat();
    for step in [1, usize::MAX] {
        net::repaired(bytes, step);
        assert_eq!(net::repaired(&after_plain_head, step), after_plain_head);
    }
}

fn rules(bytes: &[u8]) {
    let Ok(root) = document::decode(bytes.into()).and_then(|text| Node::parse(&text)) else {
        return;
    };
    if let Ok(rules) = rules::from_tree(Path::new("rules.yaml"), root) {
        let written = document::to_yaml(&rules::to_json(&rules));
        let again =
            Node::parse(&written).and_then(|root| rules::from_tree(Path::new("again"), root));
        assert!(
            again.is_ok(),
            "rules that we wrote do not read back: {:?}\n{written}",
            again.err()
        );
    }
}

fn spring(bytes: &[u8]) {
    let directory = tempfile::tempdir().expect("there is a temporary directory");
    for name in ["a.yml", "a.properties"] {
        let paths = &[directory.path().join(name)];
        std::fs::write(&paths[0], bytes).expect("it can be written");
        let _ = spring::convert(&spring::Inputs {
            paths,
            profiles: &[],
            waived: &[],
            environment: Vec::new(),
            is_given: &|_| false,
            imports: None,
        });
    }
}

fn manifests(bytes: &[u8]) {
    let injector = Injector {
        image: "sidecar".into(),
        capture_image: "capture".into(),
        style: if bytes.len().is_multiple_of(2) { Style::Native } else { Style::Classic },
        capture: true,
        drain: Some(Duration::from_secs(10)),
        secret: "secret".into(),
        control_ca: None,
        defaults: Vec::new(),
        run_flags: vec!["name".into(), "app-port".into(), "drain".into()],
        check: |_, _, _| Ok(()),
    };
    if let Ok((output, _)) = manifests::inject(&injector, &String::from_utf8_lossy(bytes)) {
        let _ = manifests::inject(&injector, &output);
    }
}

fn registries(bytes: &[u8]) {
    let _ = wire::read_listing(bytes, |record| drop(record.to_instance()));
    for record in [Format::Json, Format::Xml].iter().flat_map(|format| format.read_instance(bytes))
    {
        let _ =
            (record.to_instance(), Format::Json.instance(&record), Format::Xml.instance(&record));
    }
    let value: Value = serde_json::from_slice(bytes).unwrap_or_default();
    let _ = (
        zookeeper::node::read("id", bytes),
        consul::record::read(&value),
        nacos::record::read("svc", &value),
    );
}

/// A target on the first line, and a header on each other.
fn requests(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (mut lines, mut request) = (text.lines(), Request::new(()));
    let first = lines.next().unwrap_or_default();
    let _ = (Address::parse(first, None), SpiffeId::parse(first), IdPattern::parse(first));
    let _ = (first.parse::<dns::Named>(), TapFilter::parse(first), observe::masked(first));
    let _ = (
        route::in_form(first, rules::PathForm::Normalized),
        route::in_form(first, rules::PathForm::Decoded),
    );
    let _ = (route::is_ambiguous(first), rules::Pattern::ant(&format!("{first:.40}")));
    *request.uri_mut() = first.parse().unwrap_or_default();
    let headers = lines.filter_map(|line| {
        let (name, value) = line.split_once(": ")?;
        name.parse::<HeaderName>().ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok())
    });
    request.headers_mut().extend(headers);

    let (headers, uri) = (request.headers(), request.uri());
    let _ = operation::Table::default().call("GET", uri.path(), uri.query());
    let _ =
        (Naming::of(&request, 80, "/api").likeliest(), Naming::of(&request, 80, "").likeliest());
    let _ = (TraceContext::of(headers), route::trace_id(headers), route::is_sampled(headers));
    if let Some(target) = uri.path_and_query() {
        let client = [127, 0, 0, 1].into();
        let facts =
            Facts { method: request.method(), target, headers, authority: uri.authority(), client };
        let _ = (facts.lane(), facts.query("a").count(), facts.cookie("a").count());
    }
    proxy::read_headers(request.headers_mut());
}

#[test]
fn every_seed_and_every_past_find_is_survived() {
    for (name, parser) in PARSERS {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name);
        let read =
            seeds.read_dir().unwrap().map(|seed| std::fs::read(seed.unwrap().path()).unwrap());
        assert!(read.map(|bytes| parser(&bytes)).count() > 0, "{name} has no seed");
    }
}
