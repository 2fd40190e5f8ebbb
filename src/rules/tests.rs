use std::time::Duration;

use super::*;
use crate::{document::Node, model::Address};

fn source(yaml: &str) -> Result<proto::Rules, Problem> {
    let loaded = files::interpret(vec![("".as_ref(), Node::parse(yaml)?)], CaFiles::read());
    loaded.map_err(|problem| Problem { file: None, ..problem })
}

pub fn rules(yaml: &str) -> Rules {
    Rules::compile(&source(yaml).unwrap(), CaFiles::read()).unwrap()
}

/// The built-in policy with `keys` laid over it.
pub fn policy(keys: &str) -> Policy {
    Policy::clone(&rules(&format!("defaults: {{{keys}}}")).defaults.policy)
}

fn error(yaml: &str) -> String {
    source(yaml).unwrap_err().to_string()
}

#[test]
fn no_rules_at_all_give_the_documented_defaults() {
    let (built_in, secs) = (policy(""), Duration::from_secs);
    let timeouts = (built_in.connect_timeout, built_in.timeout, built_in.idle_timeout);
    assert_eq!(timeouts, (secs(1), Some(secs(60)), Some(secs(300))));
    let Retry { attempts, rescue_after, wait_for_instance, .. } = built_in.retry;
    assert_eq!((attempts, rescue_after, wait_for_instance), (3, Some(secs(1)), Some(secs(4))));
    let documented = policy(
        "balancer: peak_ewma,
         circuit_breaker: {failure_rate: 100, window_calls: 20, open_for: 100ms, half_open_calls: 1},
         outlier: {base_ejection: 30s, max_ejected_percent: 50},
         limits: {max_concurrent: 1024, max_tunnels: 10000, adaptive: true}",
    );
    assert_eq!(
        built_in.breaker,
        Breaker { scope: BreakerScope::FailingUrls, ..documented.breaker }
    );
    assert_eq!(built_in.outlier, documented.outlier);
    assert_eq!(built_in.limits, resilience::Limits { has_reserve: true, ..documented.limits });
    assert_eq!(built_in.balancer, documented.balancer);
    assert_eq!(built_in.outlier.unwrap().consecutive_failures, 5);
}

#[test]
fn a_breaker_with_any_key_set_is_the_whole_services_unless_its_scope_says_otherwise() {
    let breaker = |keys| policy(&format!("circuit_breaker: {{{keys}}}")).breaker;
    let whole = breaker(
        "failure_rate: 50, minimum_calls: 20, window: 10s, open_for: 5s, half_open_calls: 3",
    );
    assert_eq!(whole.scope, BreakerScope::Service);
    for keys in ["scope: service", "enabled: true", "force: none", "minimum_calls: 20"] {
        assert_eq!(breaker(keys), whole, "{keys}");
    }
    assert_eq!(breaker("scope: operation"), breaker(""));
    assert_eq!(
        breaker("scope: operation, window: 10s"),
        Breaker { scope: BreakerScope::Operation, ..whole }
    );

    let rules =
        rules("services: {tuned: {circuit_breaker: {minimum_calls: 20}}, plain: {timeout: 1s}}");
    assert_eq!(
        (rules.of("tuned").policy.breaker, rules.of("plain").policy.breaker),
        (whole, breaker(""))
    );
}

#[test]
fn a_service_inherits_key_by_key() {
    let rules = rules(
        "defaults: {timeout: 1500ms, retry: {attempts: 5, methods: [POST]}}
services:
  Orders: {timeout: 2s, retry: {rescue_after: off, methods: [patch]}}",
    );
    let orders = &rules.of("orders").policy;
    assert_eq!(orders.timeout, Some(Duration::from_secs(2)));
    assert_eq!((orders.retry.attempts, orders.retry.rescue_after), (5, None));
    assert_eq!(orders.retry.methods, [http::Method::PATCH]);
    assert_eq!(rules.of("other").policy.timeout, Some(Duration::from_millis(1500)));
}

#[test]
fn a_section_is_switched_off_with_one_word() {
    let rules = rules(
        "defaults: {rate_limit: {per_second: 5}, fallback: {service: spare}}
services:
  a: {outlier: off, circuit_breaker: false, rate_limit: off, fallback: {body: x}}",
    );
    let a = &rules.of("a").policy;
    assert_eq!((a.outlier, a.breaker.force, &a.rate_limit), (None, Some(Force::Closed), &None));
    assert!(matches!(a.fallback.as_ref().unwrap().substitute, Substitute::Reply { .. }));
}

#[test]
fn keys_and_keywords_are_read_in_any_spelling() {
    assert_eq!(
        policy("Balancer: ROUND-ROBIN, connectTimeout: 2s, circuit-breaker: {Open_For: 1m}"),
        policy("balancer: round_robin, connect_timeout: 2s, circuit_breaker: {open_for: 60s}"),
    );
}

#[test]
fn endpoints_come_in_short_and_long_form() {
    let rules = rules(
        "services:
  a:
    endpoints:
      - 10.0.0.1:8080
      - https://a.internal/
      - {address: '[::1]:81', weight: 3, zone: b, metadata: {version: 1.10}}
      - {address: 'h:1', metadata: {weight: '0.5'}, backup: true}",
    );
    let all = rules.services["a"].endpoints.clone().unwrap();
    let seen: Vec<_> = all.iter().map(|i| (&*i.id, i.secure, i.weight, i.backup)).collect();
    assert_eq!(
        seen,
        [
            ("10.0.0.1:8080", false, 1.0, false),
            ("a.internal:443", true, 1.0, false),
            ("[::1]:81", false, 3.0, false),
            ("h:1", false, 0.5, true),
        ]
    );
    assert_eq!((all[2].zone(), all[2].metadata.get("version")), (Some("b"), Some("1.10")));
}

#[test]
fn an_error_names_the_line_the_key_and_the_cause() {
    for (keys, expected) in [
        (
            "balancer: round_robbin",
            r#"balancer: unknown "round_robbin"; did you mean "round_robin"?"#,
        ),
        ("timout: 1s", r#"timout: unknown key "timout"; did you mean "timeout"?"#),
        ("timeout: 30", r#"timeout: "30" needs a unit, such as 30ms or 30s"#),
        ("connect_timeout: 0", "connect_timeout: must be above zero"),
        ("retry: {attempts: 0}", "retry.attempts: must be from 1 to 32, not 0"),
        ("retry: {attempts: -1}", "retry.attempts: expected a whole number"),
        ("retry: [1]", "retry: expected keys with values, found a list"),
        ("retry: {statuses: [503, 200]}", "retry.statuses[1]: must be from 400 to 599"),
        ("circuit_breaker: {failure_rate: 150}", "circuit_breaker.failure_rate: must be from 0"),
        ("rate_limit: {per_second: NaN}", "rate_limit.per_second: must be from"),
        ("rate_limit: {burst: 3}", "rate_limit: it needs `per_second`"),
        ("endpoints: [a:1, b]", r#"endpoints[1]: "b" has no port"#),
        ("endpoints: [a:1, a:1]", "endpoints[1]: this address is listed twice"),
        ("endpoints: ['http://u:secret@a']", "endpoints[0]: an address cannot hold credentials"),
        ("balancer: hash", "balancer: hash needs a key"),
        ("hash: {header: a, query: b}", "hash.query: give either this or header, not both"),
        ("fallback: {service: Orders}", "fallback.service: it names this same service"),
        ("fallback: {headers: {a: \"x\\ny\"}}", "fallback.headers.a: it is no valid header value"),
        ("routes: [{timout: 1s}]", r#"routes[0].timout: unknown key "timout"; did you mean"#),
        ("routes: [{retry: {attempts: 0}}]", "routes[0].retry.attempts: must be from 1"),
        ("routes: [{warm: true}]", "routes[0].warm: this key belongs to a service"),
        ("routes: [{}, {service: b}]", "routes[1]: no call gets this far"),
        ("routes: [{split: [{weight: 0}]}]", "routes[0].split: every weight is 0"),
        ("routes: [{match: {path: /a/**}}]", "routes[0].match.path: for wildcards, write"),
        (
            "routes: [{match: {headers: {a: {regex: (}}}}]",
            "routes[0].match.headers.a: invalid regex",
        ),
        (
            "routes: [{match: {client_cidrs: 10/8}}]",
            "routes[0].match.client_cidrs[0]: \"10/8\" is no",
        ),
        (
            "routes: [{match: {time: {after: 2027-01-01}}}]",
            "routes[0].match.time.after: cannot read",
        ),
        (
            "request_headers: {set: {Content-Length: 1}}",
            "request_headers.set.Content-Length: the sidecar",
        ),
        (
            "cors: {allow_origins: '*', allow_credentials: true}",
            "cors.allow_origins[0]: with `allow_cred",
        ),
        ("tls: {ca_file: /no/such.pem}", "tls.ca_file: /no/such.pem: cannot read it"),
    ] {
        let found = error(&format!("services:\n  orders:\n    warm: true\n    {keys}\n"));
        assert!(found.starts_with(&format!("line 4: services.orders.{expected}")), "{found}");
    }
}

#[test]
fn a_service_listed_in_two_spellings_is_an_error() {
    assert_eq!(
        error("services:\n  ORDERS: {}\n  orders: {}"),
        "line 3: services.orders: it is listed twice; letter case does not count"
    );
}

#[test]
fn a_value_from_a_later_release_is_rejected() {
    let defaults = Some(proto::Service { balancer: Some(99), ..Default::default() });
    let problem = Rules::compile(&proto::Rules { defaults, ..Default::default() }, CaFiles::read());
    assert_eq!(problem.unwrap_err().key, "defaults.balancer");
}

#[test]
fn rules_shown_as_json_read_back_the_same() {
    let shown = rules(
        "external_hosts: ['*.example.com:8443']
services:
  a:
    endpoints: [{address: 'h:1', weight: 0, metadata: {v: '2'}}]
    timeout: 1500ms
    hash: {cookie: id, set_cookie: true}
    rate_limit: {per_second: 0.5}
    routes: [{match: {headers: {a: b, c: {present: false}}}, subset: {v: '2'}, timeout: 1s}]",
    )
    .with_defaults();
    assert_eq!(source(&schema::to_json(&shown).to_string()).unwrap(), shown);
}

#[test]
fn an_external_pattern_matches_only_what_it_says() {
    let matches = |pattern: &str, address| {
        pattern.parse::<ExternalHost>().unwrap().matches(&Address::parse(address, None).unwrap())
    };
    assert!(
        matches("Example.com", "example.com:443") && matches("*.example.com", "a.example.com:80")
    );
    assert!(matches("example.com:22", "example.com:22"));
    assert!(
        !matches("example.com", "example.com:22") && !matches("example.com:22", "example.com:80")
    );
    assert!(!matches("*.example.com", "badexample.com:80") && !matches("*.1", "10.0.0.1:80"));
    assert!("*".parse::<ExternalHost>().is_err());
}

#[test]
fn an_empty_list_is_not_inherited_over() {
    let file = source(
        "defaults: {routes: [{service: b}]}\nservices: {a: {routes: []}}\nblocked_services: [a]",
    );
    let layered = overlay_rules(
        file.unwrap(),
        source("services: {a: {select_by: []}}\nblocked_services: []").unwrap(),
    );
    let rules = Rules::compile(&layered, CaFiles::unread()).unwrap();
    assert!(
        rules.of("a").routes.is_empty() && !rules.of("c").routes.is_empty() && !rules.blocks("a")
    );
}

#[test]
fn the_values_of_request_headers_are_never_shown() {
    let rules =
        source("services: {a: {routes: [{request_headers: {set: {x-key: secret}}}]}}").unwrap();
    assert!(to_masked_json(&rules).to_string().contains(r#""x-key":"***""#));
}

#[test]
fn a_key_of_a_later_release_is_noticed_at_any_depth() {
    let known = source("services: {a: {routes: [{retry: {backoff: 1s}}], endpoints: [a:1]}}");
    let unpacked =
        |rules: Vec<u8>| unpack(&proto::RulesUpdate { rules: rules.into(), ..Default::default() });
    let known = known.unwrap();
    assert_eq!(unpacked(known.encode_to_vec()).unwrap(), known);

    // From a route's `retry` outward: `policy`, `routes`, a map's value, and `services`.
    let numbers = [11, 9, 21, 2, 2];
    for depth in 0..=numbers.len() {
        let mut encoded = Vec::new();
        prost::encoding::bool::encode(999, &true, &mut encoded);
        for number in &numbers[depth..] {
            prost::encoding::bytes::encode(*number, &std::mem::take(&mut encoded), &mut encoded);
        }
        let problem = unpacked([known.encode_to_vec(), encoded].concat()).unwrap_err();
        assert!(problem.cause.contains("upgrade the sidecar"), "{depth}: {problem}");
    }
}

#[test]
fn a_section_that_a_service_lacks_takes_no_memory() {
    assert!(size_of::<proto::Service>() <= 512, "add the new section to BOXED in build.rs");
}
