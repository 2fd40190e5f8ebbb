use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::rules;

/// What a conversion made, in forms that are easy to compare.
struct Made {
    flags: Vec<String>,
    rules: Value,
    notes: Vec<String>,
}

impl Made {
    #[track_caller]
    fn has(&self, flags: &str) {
        for flag in flags.split_whitespace() {
            assert!(self.flags.iter().any(|made| made == flag), "no {flag} in {:#?}", self.flags);
        }
    }

    #[track_caller]
    fn lacks(&self, name: &str) {
        assert!(
            !self.flags.iter().any(|made| made.starts_with(&format!("{name}="))),
            "{:#?}",
            self.flags
        );
    }
}

/// Converts the first of `files`, which lie in one directory.
fn try_files(files: &[(&str, &[u8])], variables: &[(&str, &str)]) -> Result<Made, String> {
    let directory = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        std::fs::write(directory.path().join(name), bytes).unwrap();
    }
    let shown = |problem: Problem| {
        problem.to_string().replace(&format!("{}/", directory.path().display()), "")
    };
    let converted = convert(&Inputs {
        paths: &[directory.path().join(files[0].0)],
        profiles: &[],
        waived: &[],
        environment: variables
            .iter()
            .map(|(name, value)| ((*name).into(), (*value).into()))
            .collect(),
        is_given: &|_| false,
        imports: None,
    });
    let Converted { flags, rules, notes, .. } = converted.map_err(shown)?;
    Ok(Made {
        flags: flags.iter().map(|flag| format!("{}={}", flag.name, flag.value)).collect(),
        rules: rules::to_json(&rules),
        notes: notes.into_iter().map(shown).collect(),
    })
}

fn with(text: &str, variables: &[(&str, &str)]) -> Made {
    try_files(&[("application.yml", text.as_bytes())], variables).unwrap()
}

fn yaml(text: &str) -> Made {
    with(text, &[])
}

fn refusal(text: &str) -> String {
    try_files(&[("application.yml", text.as_bytes())], &[]).err().unwrap()
}

const APP: &str = "spring.application.name: shop\nsidecar.port: 8000\n";

#[test]
fn a_key_may_be_spelled_in_any_of_springs_ways() {
    for key in ["health-uri", "healthUri", "health_uri", "HEALTH-URI", "\"[health-uri]\""] {
        yaml(&format!("{APP}sidecar: {{{key}: 'http://h/x'}}")).has("health_url=http://h/x");
    }
    for name in ["SIDECAR_HEALTHURI", "SIDECAR_HEALTH_URI", "sidecar.health-uri"] {
        with(&format!("{APP}sidecar.healthUri: http://old/"), &[(name, "http://h/x")])
            .has("health_url=http://h/x");
    }
}

#[test]
fn the_environment_wins_and_takes_the_files_spelling_of_a_maps_key() {
    let text = format!(
        "{APP}eureka.instance.metadataMap: {{teamName: a, git.sha: b}}\nzuul.ignored-services: [a, b]"
    );
    let made = with(
        &text,
        &[
            ("EUREKA_CLIENT_SERVICEURL_DEFAULTZONE", "http://a/eureka/, http://b/eureka/"),
            ("EUREKA_INSTANCE_METADATAMAP_TEAMNAME", "c"),
            ("EUREKA_INSTANCE_METADATA_MAP_LANE", "gray"),
            ("ZUUL_IGNOREDSERVICES_0_", "z"),
            ("USER_SERVICE_RIBBON_CONNECTTIMEOUT", "50"),
            ("SERVER_PORT", "1"),
            ("SPRING_APPLICATION_JSON", r#"{"server": {"port": 2}}"#),
        ],
    );
    made.has("eureka=http://a/eureka/,http://b/eureka/ listen=127.0.0.1:2");
    made.has("metadata=teamName=c metadata=git.sha=b metadata=lane=gray");
    assert_eq!(made.rules["hidden_services"], json!(["z"]));
    assert_eq!(made.rules["services"]["user-service"]["connect_timeout"], "50ms");
}

#[test]
fn placeholders_nest_and_have_defaults() {
    let text = format!(
        "{APP}server.port: ${{SERVER_PORT:${{PORT:5678}}}}
sidecar.health-uri: http://${{HOST:localhost}}:${{sidecar.port}}/health
eureka.client.serviceUrl.defaultZone: ${{EUREKA_URI:http://e:8761/eureka}}
eureka.instance.instance-id: ${{spring.cloud.client.ip-address}}:${{server.port}}:${{random.value}}"
    );
    yaml(&text).has(
        "listen=127.0.0.1:5678 health_url=http://localhost:8000/health eureka=http://e:8761/eureka",
    );
    yaml("server.port: ${server_port:7}").has("listen=127.0.0.1:7");
    with("server.port: ${server_port:7}", &[("SERVER_PORT", "8")]).has("listen=127.0.0.1:8");
    with(&text, &[("PORT", "9")]).has("instance_id={self.ip}:9:{self.random}");
}

#[test]
fn what_cannot_be_resolved_is_refused_where_it_is_used() {
    assert!(yaml(&format!("{APP}other: ${{UNSET}}")).notes.is_empty());
    for (text, expected) in [
        ("server.port: ${UNSET}", r#"application.yml:1: server.port: nothing sets "UNSET""#),
        (
            "a: ${server.port}\nserver.port: ${a}",
            "application.yml:2: server.port: its placeholders refer",
        ),
        ("spring.application.name: '{cipher}abc'", "it is encrypted"),
        (
            "spring:\n  application:\n    name: @project.name@",
            "3: spring.application.name: Maven fills",
        ),
        (
            "ribbon:\n  MaxAutoRetries: few",
            r#"application.yml:2: ribbon.MaxAutoRetries: expected a number"#,
        ),
        (
            "hystrix.command.a.circuitBreaker.errorThresholdPercentage: 200",
            "1: hystrix.command.a.circuitBreaker.errorThresholdPercentage: as the rule services.a.circuit_breaker.failure_rate",
        ),
    ] {
        assert!(refusal(text).contains(expected), "{}", refusal(text));
    }
    let bomb: String = (0..30).map(|n| format!("k{n}: ${{k{0}}}${{k{0}}}\n", n + 1)).collect();
    assert!(refusal(&format!("{bomb}k30: ''\nserver.port: ${{k0}}")).contains("grow too large"));
}

#[test]
fn profiles_choose_documents_and_files() {
    let main = "
spring.profiles: {active: dev, group.prod: [eu]}
server.port: 1
---
spring.profiles: dev
server.port: 2
---
spring.config.activate.on-profile: prod & !us
server.port: 3
sidecar.port: 3
";
    let files: [(&str, &[u8]); 3] = [
        ("application.yml", main.as_bytes()),
        ("application-eu.properties", b"sidecar.port=4"),
        ("bootstrap.yml", b"spring.application.name: early\nserver.port: 9"),
    ];
    let active = |names| try_files(&files, &[("SPRING_PROFILES_ACTIVE", names)]).unwrap();
    try_files(&files, &[]).unwrap().has("listen=127.0.0.1:2 name=early");
    active("prod").has("listen=127.0.0.1:3 app_port=4");
    active("prod,us").has("listen=127.0.0.1:1");
}

#[test]
fn a_properties_file_follows_javas_rules() {
    let text = b"# c\r\nspring.application.name : shop\r\nsidecar.port 80\\\r\n   00\r\n\
        eureka.instance.metadata-map.a\\:b=caf\xE9\\u00e9\\uD83D\\uDE00\\\\\r\n\
        zuul.ignored-services[1]=b\nzuul.ignored-services[0]=a\n\
        #---\nspring.config.activate.on-profile=other\nsidecar.port=1\n";
    let made = try_files(&[("application.properties", text)], &[]).unwrap();
    made.has("name=shop app_port=8000 metadata=a:b=caféé😀\\");
    assert_eq!(made.rules["hidden_services"], json!(["a", "b"]));
}

#[test]
fn every_key_without_effect_is_named_and_no_value_is() {
    let made = with(
        &format!(
            "{APP}eureka.client:
  proxy-password: secret
  healthcheck.enabled: true
  service-url.other: http://u:secret@h/
orders.ribbon.MaxTotalConnections: 5
logging.level.com.netflix.ribbon.x: debug
spring.datasource.password: secret
hystrix.command.Feign#get().circuitBreaker.enabled: false"
        ),
        &[("ZUUL_DEBUG", "secret"), ("HOME", "/")],
    );
    assert_eq!(
        made.notes,
        [
            "application.yml:4: eureka.client.proxy-password: it has no effect",
            "application.yml:6: eureka.client.service-url.other: it has no effect; eureka.client.availability-zones does not lead to it",
            "application.yml:7: orders.ribbon.MaxTotalConnections: it has no effect",
            "application.yml:10: hystrix.command.Feign#get().circuitBreaker.enabled: it has no effect; it names a method, and not a service",
            "ZUUL_DEBUG: it has no effect",
        ]
    );
}

#[test]
fn the_instance_is_registered_as_spring_would() {
    let plain = yaml("spring.application.name: Shop\nsidecar.port: 8000");
    plain.has(
        "instance_id={self.hostname}:Shop:8080 vip=Shop prefer_host_name=true lease_duration=90s",
    );
    let made = yaml(&format!(
        "{APP}sidecar: {{hostname: a, secure-port-enabled: true}}
eureka.instance:
  hostname: b
  secure-port: 8443
  non-secure-port-enabled: false
  virtual-host-name: shop,store
  lease-renewal-interval-in-seconds: 5
  initial-status: out_of_service
management.server.port: 9000
spring.cloud.inetutils: {{preferred-networks: ['10.0', '192.168'], ignored-interfaces: docker0}}"
    ));
    made.has("advertise=b secure_port=8443 vip=shop,store secure_vip=shop heartbeat_interval=5s drained=true");
    made.has("status_listen=0.0.0.0:9000 advertise_network=10.0,192.168 ignore_interface=docker0");
    made.lacks("app_port");
    let by_ip = yaml(&format!("{APP}eureka.instance: {{hostname: b, prefer-ip-address: true}}"));
    by_ip.lacks("advertise");
    by_ip.lacks("prefer_host_name");
}

#[test]
fn servers_come_by_zone_or_from_dns() {
    let zones = "eureka.client:
  region: eu
  availability-zones.eu: b,a,c
  service-url: {a: 'http://a/', b: 'http://b1/,http://b2/', defaultZone: 'http://any/'}";
    yaml(zones).has(
        "zone=b eureka_zone=a=http://a/ eureka_zone=b=http://b1/,http://b2/ eureka=http://any/",
    );
    yaml(&format!("{zones}\neureka.instance.metadata-map.zone: a")).has("zone=a");
    let dns = "\n  use-dns-for-fetching-service-urls: true\n  eurekaServerDNSName: x.net\n  eurekaServerPort: 8761";
    let made = yaml(&format!("{zones}{dns}"));
    made.has("eureka_dns=http://x.net:8761/eureka region=eu");
    made.lacks("eureka");
}

#[test]
fn ribbon_and_hystrix_become_policies() {
    let made = yaml(
        "ribbon: {ReadTimeout: 2000, MaxAutoRetriesNextServer: 2, eureka.enabled: false}
Orders.ribbon:
  MaxAutoRetries: 1
  OkToRetryOnAllOperations: true
  NFLoadBalancerRuleClassName: com.netflix.loadbalancer.RandomRule
  listOfServers: a:1, https://b
hystrix.command.cart:
  execution.isolation.thread.timeoutInMilliseconds: 500
  circuitBreaker: {requestVolumeThreshold: 5, sleepWindowInMilliseconds: 100, forceOpen: false}",
    );
    let expected = json!({
        "defaults": {"timeout": "9s", "retry": {"attempts": 3, "per_try_timeout": "2s"}, "forwarded_headers": true},
        "services": {
            "cart": {"timeout": "500ms", "circuit_breaker": {"minimum_calls": 5, "open_for": "100ms"}},
            "orders": {
                "endpoints": [{"address": "a:1"}, {"address": "https://b:443"}],
                "balancer": "random",
                "timeout": "18s",
                "retry": {"attempts": 6, "methods": ["POST", "PATCH"]},
            },
        },
    });
    assert_eq!((made.rules, made.notes), (expected, vec![]));
}

#[test]
fn resilience4j_instances_build_on_their_base_config() {
    let made = yaml(
        "resilience4j.circuitbreaker:
  configs.shared: {slidingWindowSize: 10, waitDurationInOpenState: PT2S, failureRateThreshold: 30}
  instances:
    a: {baseConfig: shared, failure-rate-threshold: 60.0}
    b: {slidingWindowType: TIME_BASED, slidingWindowSize: 30, slowCallDurationThreshold: 250}",
    );
    let breaker = |name: &str| &made.rules["services"][name]["circuit_breaker"];
    assert_eq!(
        breaker("a"),
        &json!({"failure_rate": 60, "minimum_calls": 10, "window_calls": 10, "open_for": "2s"})
    );
    assert_eq!(
        breaker("b"),
        &json!({"window": "30s", "window_calls": 0, "slow_call_rate": 100, "slow_call_duration": "250ms"})
    );
    assert!(made.notes.is_empty());
}

#[test]
fn hystrix_and_resilience4j_guard_a_whole_service_also_where_no_key_tunes_the_breaker() {
    let made = yaml(
        "hystrix.command.a.execution.isolation.thread.timeoutInMilliseconds: 500
resilience4j.timelimiter.instances.b.timeoutDuration: 1s
resilience4j.circuitbreaker.instances.c.registerHealthIndicator: true
d.ribbon.ReadTimeout: 100",
    );
    let scope = |name: &str| made.rules["services"][name]["circuit_breaker"]["scope"].as_str();
    let whole = Some("service");
    assert_eq!(["a", "b", "c", "d"].map(scope), [whole, whole, whole, None]);
    assert!(made.rules["defaults"]["circuit_breaker"].is_null());
}

#[test]
fn the_load_balancers_keys_become_policies_and_a_rival_key_is_reported() {
    let made = yaml(
        "spring.cloud.loadbalancer:
  configurations: health-check
  health-check: {interval: 7s, path.orders: /up}
  retry.max-retries-on-next-service-instance: 4
  clients.cart.retry.enabled: false
ribbon.MaxAutoRetriesNextServer: 0",
    );
    assert_eq!(
        made.rules["defaults"]["health_check"],
        json!({"enabled": true, "path": "/actuator/health", "interval": "7s"})
    );
    assert_eq!(
        made.rules["services"],
        json!({"cart": {"retry": {"attempts": 1}}, "orders": {"health_check": {"path": "/up"}}})
    );
    assert!(
        matches!(&made.notes[..], [note] if note.ends_with("\"ribbon.MaxAutoRetriesNextServer\" sets the same"))
    );
}

#[test]
fn weighted_gateway_routes_become_one_split() {
    let route = |name, weight| {
        format!(
            "- {{id: {name}, uri: 'lb://{name}', predicates: ['Path=/w/**', 'Weight=g, {weight}']}}\n"
        )
    };
    let made = yaml(&format!(
        "spring.cloud.gateway.server.webflux.routes:\n{}{}",
        route("a", 8),
        route("b", 2)
    ));
    let split = json!([{"weight": 8, "service": "a"}, {"weight": 2, "service": "b"}]);
    assert_eq!(made.rules["services"]["gateway-routes"]["routes"][0]["split"], split);
}

#[test]
fn a_profile_may_include_another() {
    let files: [(&str, &[u8]); 3] = [
        ("application.yml", b"spring.profiles.active: prod"),
        ("application-prod.yml", b"spring.profiles.include: eu"),
        ("application-eu.yml", b"server.port: 7"),
    ];
    try_files(&files, &[]).unwrap().has("listen=127.0.0.1:7");
}

#[test]
fn what_spring_put_up_with_is_mended_and_noted() {
    let made = yaml(&format!(
        "{APP}eureka.instance:
  lease-expiration-duration-in-seconds: 15
  health-check-url: http://h:8080/health
  metadata-map.weight: ${{random.int[4,5]}}
ribbon.retryableStatusCodes: 302,500
zuul: {{ignored-headers: 'Host,Content-Length,X-A', routes.a.url: 'ws://me:pw@h:1'}}"
    ));
    made.has("heartbeat_interval=5s metadata=weight=4");
    made.lacks("health_page");
    assert_eq!(made.rules["defaults"]["request_headers"]["remove"], json!(["X-A"]));
    assert_eq!(made.notes.len(), 4, "{:#?}", made.notes);
}

#[test]
fn a_name_keeps_its_dots_and_a_variable_invents_no_other() {
    let text = "com.acme.ribbon.IsSecure: true\nzuul.routes.user-service.path: /u/**";
    let made = with(text, &[("ZUUL_ROUTES_USER_SERVICE_STRIP_PREFIX", "false")]);
    assert_eq!(
        made.rules["aliases"].as_array().unwrap()[1..],
        [
            json!({"path": "/u/**", "service": "user-service", "strip_prefix": false, "path_form": "normalized"})
        ]
    );
    assert_eq!(made.rules["services"]["com.acme"], json!({"tls": {"enabled": true}}));
}

#[test]
fn a_service_inherits_what_its_family_has_by_default() {
    let made = yaml(
        "hystrix.command:
  default.execution.timeout.enabled: false
  a.execution.isolation.thread.timeoutInMilliseconds: 500
resilience4j.circuitbreaker: {configs.default.minimumNumberOfCalls: 5, instances.a.slidingWindowSize: 20}",
    );
    let own = &made.rules["services"]["a"];
    assert_eq!(
        (&own["timeout"], &own["circuit_breaker"]["minimum_calls"]),
        (&json!("off"), &json!(5))
    );
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]
    #[test]
    fn no_value_of_any_key_brings_the_conversion_down(
        pairs in prop::collection::vec((
            prop::sample::select(vec![
                "server.port", "zuul.prefix", "zuul.routes.a", "zuul.routes.a.url", "zuul.ignored-patterns",
                "a.ribbon.listOfServers", "ribbon.ReadTimeout", "ribbon.MaxAutoRetries", "spring.profiles",
                "spring.cloud.gateway.routes[0].predicates[0]", "spring.cloud.gateway.routes[0].filters[0]",
                "spring.cloud.gateway.routes[0].filters[1]", "spring.cloud.gateway.discovery.locator.filters[0]",
                "spring.cloud.gateway.discovery.locator.predicates[0]", "zuul.routes.a.path", "zuul.servlet-path",
                "spring.cloud.gateway.globalcors.cors-configurations[/**].allowed-origin-patterns",
                "eureka.instance.metadata-map", "x[0][",
            ]),
            "(Path=|Host=|SetPath=|StripPrefix=|RewritePath=|Retry=|Weight=|RequestSize=|RedirectTo=|Header=)?([/*{}$:,=é\\\\a9'+\\[\\]-]|99999999999|serviceId){0,8}",
        ), 0..6),
    ) {
        let lines: String = pairs.iter().map(|(key, value)| format!("{key}={value}\n")).collect();
        let text = format!("spring.cloud.gateway.routes[0].uri=lb://a\nspring.cloud.gateway.discovery.locator.enabled=true\n{lines}");
        if let Err(error) = try_files(&[("application.properties", text.as_bytes())], &[]) {
            prop_assert!(error.starts_with("application.properties:"), "{error}");
        }
    }
}

#[test]
fn another_registry_takes_eurekas_place_or_stands_beside_it() {
    let nacos = "spring.cloud.nacos: {username: u, password: p, discovery: {server-addr: 'n:1', cluster-name: HZ, weight: 2}}\n";
    let alone = yaml(&format!("{APP}{nacos}eureka.client.enabled: false"));
    alone.has("nacos=n:1 nacos_auth=u:p nacos_cluster=HZ metadata=weight=2");
    ["register", "fetch", "register_in"].into_iter().for_each(|flag| alone.lacks(flag));

    let consul = "spring.cloud.consul: {host: c, discovery: {register: false, tags: [a, b]}}\n";
    let eureka = "eureka.client.service-url.defaultZone: http://e/eureka\n";
    yaml(&format!("{APP}{nacos}{consul}{eureka}"))
        .has("consul=http://c:8500 consul_tags=a,b register_in=nacos,eureka");
    yaml(&format!("{APP}{consul}")).has("register=false");
    yaml(&format!("{APP}spring.cloud.nacos.config.server-addr: n")).lacks("nacos");
    yaml(&format!("{APP}spring.cloud.zookeeper: {{connect-string: z, session-timeout: 6s}}"))
        .has("zookeeper=z lease_duration=6s heartbeat_interval=2s");
}

#[test]
fn each_registry_gets_the_name_and_the_address_that_its_own_client_would_give_it() {
    let made = yaml(
        "spring.application.name: order_service
sidecar.port: 1
eureka: {client.service-url.defaultZone: 'http://e/eureka', instance: {hostname: box, metadata-map.zone: a}}
spring.cloud.nacos.discovery: {server-addr: 'n;http://u:p@m/nacos; https://o:1', service: orders}
spring.cloud.consul.discovery: {prefer-ip-address: true, ip-address: 10.0.0.1, instance-id: 'a_:${spring.cloud.client.hostname}'}",
    );
    made.has("name=order_service register_as=nacos=orders register_as=consul=order-service");
    made.has("advertise=box register_at=nacos={self.ip} register_at=consul=10.0.0.1");
    made.has("nacos=n,http://u:p@m:8848/nacos,https://o:1 nacos_cluster=DEFAULT");
    made.has("instance_id=a-{self.hostname}");
}
