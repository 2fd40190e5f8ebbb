//! What is said of the keys that no conversion has read.
//!
//! A key that bears on traffic or security gets a note. One that needs no action gets none, so that
//! the notes are worth reading.

use super::read::Scope;

/// Every key under these is either honoured or reported, as is every `<service>.ribbon.*`.
pub const FAMILIES: [&str; 21] = [
    "sidecar",
    "eureka.client",
    "eureka.instance",
    "feign",
    "ribbon",
    "hystrix",
    "resilience4j",
    "zuul",
    "spring.config.import",
    "spring.cloud.circuitbreaker",
    "spring.cloud.config",
    "spring.cloud.consul",
    "spring.cloud.discovery",
    "spring.cloud.gateway",
    "spring.cloud.inetutils",
    "spring.cloud.kubernetes.discovery",
    "spring.cloud.kubernetes.loadbalancer",
    "spring.cloud.loadbalancer",
    "spring.cloud.nacos",
    "spring.cloud.openfeign",
    "spring.cloud.zookeeper",
];

/// Under each start, the keys with one of these in them tune the JVM's own pools, threads, logs and
/// metrics, or ask for what the sidecar does anyway.
const NO_ACTION: [(&str, &str); 14] = [
    (
        "eureka.client",
        "replication-interval cache-refresh-executor heartbeat-executor total-connections \
        idle-timeout log-delta-diff jersey restclient webclient refresh.enable encoder-name decoder-name",
    ),
    ("eureka.instance", "instance-enabled-onit registry.default-open registry.expected-number"),
    ("feign", FEIGN),
    ("spring.cloud.openfeign", FEIGN),
    (
        "hystrix",
        "isolation.strategy interrupt-on share-security-context request-log request-cache \
        dashboard stream metrics.enabled metrics.polling rolling-percentile num-buckets",
    ),
    (
        "resilience4j",
        "health-indicator event-consumer-buffer-size subscribe-for-events aspect-order \
        automatic-transition cancel-running-future writable-stack-trace metrics keep-alive-duration",
    ),
    ("ribbon", "httpclient http.client okhttp restclient server-list-refresh-interval"),
    (
        "zuul",
        "pre.disable post.disable route.disable error.disable debug.parameter debug.request debug-header trace-request-body eager-load \
        thread-pool host.max-total-connections host.max-per-route host.time-to-live host.time-unit \
        host.socket-timeout host.connect-timeout host.connection-request-timeout \
        force-original-query-string-encoding set-content-length initial-stream-buffer-size",
    ),
    (
        "spring.cloud.gateway",
        "metrics observability wiretap actuator httpclient.pool httpclient.type \
        redis.enabled route-refresh-listener fail-on-route-definition-error loadbalancer.use404",
    ),
    ("spring.cloud.loadbalancer", "cache ribbon.enabled nacos.enabled stats"),
    (
        "spring.cloud.discovery",
        "health-indicator composite-indicator reactive.enabled blocking.enabled simple.local",
    ),
    ("spring.cloud.inetutils", "timeout-seconds"),
    ("spring.cloud.nacos.discovery", "fail-fast watch log-name naming-load-cache-at-start"),
    ("spring.cloud.consul.discovery", "heartbeat catalog-services-watch fail-fast"),
];

const FEIGN: &str = "httpclient.enable httpclient.max-connections httpclient.time-to-live \
    httpclient.connection-timer okhttp.enable hc5.enable hc5.pool http2client compression logger-level micrometer metrics \
    hystrix.enabled circuitbreaker autoconfiguration lazy-attributes refresh-enabled";

/// Each is a library's.
const SECURITY: [&str; 13] = [
    "spring.security",
    "security",
    "okta",
    "auth0",
    "keycloak",
    "shiro",
    "sa-token",
    "proxy.auth",
    "com.c4-soft.springaddons",
    "jhipster.security",
    "jhipster.gateway.authorized-microservices-endpoints",
    "management.security",
    "spring.cloud.azure.active-directory",
];
/// What a gateway's own code may call its keys for that, at the top or under one more name.
const OWN_SECURITY: [&str; 7] =
    ["security", "secure", "auth", "jwt", "oauth2", "whitelist", "ignore.whites"];
const NOT_OWN: [&str; 3] = ["spring", "logging", "springdoc"];
const UNCHECKED: &str = "nothing checks it: the sidecar authenticates no user, so a call that Spring \
    refused for this now passes";

const UPLOADS: &str = "write a limit on uploads as max_request_bytes";
const SENTINEL: &str =
    "nothing enforces Sentinel's rules; write them as rate_limit, limits and circuit_breaker";

/// Sections that each get one note, and what to do instead.
const TRAFFIC: [(&str, &str); 20] = [
    ("spring.cloud.sentinel", SENTINEL),
    ("feign.sentinel", SENTINEL),
    ("jhipster.gateway.rate-limiting", "write it as a rate_limit with a key"),
    ("bucket4j", "write it as a rate_limit with a key"),
    ("server.netty.max-initial-line-length", "a URL may have 64 KiB"),
    ("server.max-http-post-size", UPLOADS),
    ("server.tomcat.max-http-form-post-size", UPLOADS),
    ("server.undertow.max-http-post-size", UPLOADS),
    ("jhipster.cors", "write it as a cors rule"),
    ("server.compression", "write it as a gzip rule"),
    ("server.max-http-header-size", "a head may have 128 KiB"),
    ("server.max-http-request-header-size", "a head may have 128 KiB"),
    ("server.tomcat.max-connections", "the limit on connections follows that on file descriptors"),
    ("server.forward-headers-strategy", "a caller's address is that of its connection"),
    ("server.use-forward-headers", "a caller's address is that of its connection"),
    ("server.tomcat.remoteip", "a caller's address is that of its connection"),
    ("spring.servlet.multipart", UPLOADS),
    ("spring.http.multipart", UPLOADS),
    ("spring.mvc.servlet.path", "write it as path_prefix"),
    ("spring.webflux.base-path", "write it as path_prefix"),
];

/// How many more keys the note of a section names.
const MAX_NAMED: usize = 12;

pub fn report(root: &Scope<'_>, is_gateway: bool) {
    for (start, parts) in NO_ACTION {
        root.at(start).ignore_any(parts);
    }
    root.dismiss("spring.config.import", "--spring-imports is false");
    let mut sections: Vec<_> =
        SECURITY.iter().map(|family| (family.starts_with("spring"), root.at(family))).collect();
    let owners = root.children().into_iter().filter(|(name, _)| !NOT_OWN.contains(&name.as_str()));
    for owner in owners.map(|(_, scope)| scope).chain([root.clone()]).filter(|_| is_gateway) {
        sections.extend(OWN_SECURITY.map(|name| (false, owner.at(name))));
    }
    for (is_springs, section) in sections {
        // The environment has such names for other reasons.
        if section
            .first("")
            .is_some_and(|id| is_springs || root.properties.problem(id, "").file.is_some())
        {
            report_whole(&section, UNCHECKED);
        }
    }
    report_whole(
        &root.at("server.ssl"),
        "nothing checks or encrypts it: --listen speaks plain HTTP, and asks for no client certificate",
    );
    for (family, instead) in TRAFFIC {
        report_whole(&root.at(family), &format!("it has no effect; {instead}"));
    }
    for key in ["management.endpoints.web.base-path", "management.context-path"] {
        root.agrees(key, "/actuator");
    }
    for key in ["management.server.base-path", "management.server.servlet.context-path"] {
        root.agrees(key, "/");
    }
    root.at("spring.cloud.gateway").note_any(
        "trusted-proxies",
        "nothing checks it: any caller's X-Forwarded-* and Forwarded headers are passed on",
    );
}

/// A section that is turned off needs no note, and one that is read has none.
fn report_whole(section: &Scope<'_>, note: &str) {
    let keys = section.unread();
    let is_false = |value: &str| value.trim().eq_ignore_ascii_case("false");
    let is_switched_off = |(key, value): &(String, String)| {
        key.to_lowercase().ends_with("enabled") && is_false(value)
    };
    if keys.iter().all(is_switched_off)
        || section.as_written("enabled").is_some_and(|found| is_false(&found.value))
    {
        return section.ignore("");
    }
    let others: Vec<_> = keys.iter().skip(1).take(MAX_NAMED).map(|(key, _)| key.as_str()).collect();
    let more = if keys.len() > MAX_NAMED + 1 { ", and more" } else { "" };
    match others[..] {
        [] => section.dismiss_whole(note),
        _ => section
            .dismiss_whole(&format!("{note}. The same holds for {}{more}", others.join(", "))),
    }
}
