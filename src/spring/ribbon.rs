//! `ribbon.*`, `<service>.ribbon.*` and `hystrix.command.*`.

use std::time::Duration;

use super::{
    loadbalancer::{attempts, listed_instances, retried_methods, retried_statuses, warm},
    native::{self, Native, Whose, time},
    read::{Found, Scope},
};

/// Spring Cloud's default for both of Ribbon's timeouts.
const USUAL_TIMEOUT: Duration = Duration::from_secs(1);
const HYSTRIX_TIMEOUT: &str = "execution.isolation.thread.timeoutInMilliseconds";

pub fn convert(root: &Scope<'_>, native: &mut Native<'_>, has_registry: bool) {
    let (all, commands) = (root.at("ribbon"), root.at("hystrix.command"));
    let has_registry = has_registry && all.set_to("eureka.enabled", false).is_none();
    let is_timed = |name: &str| {
        let command = commands.at(name);
        command.has(HYSTRIX_TIMEOUT) || command.set_to("execution.timeout.enabled", false).is_some()
    };
    client(&all, &all, None, !is_timed("default"), native);
    if all.set_to("eager-load.enabled", true).is_some() {
        warm(all.list("eager-load.clients"), native);
    }
    for (name, scope) in root.names_before("ribbon") {
        let (Some(service), own) = (native::service(&name), scope.at("ribbon")) else { continue };
        client(&own, &all, Some(&service), !is_timed("default") && !is_timed(&name), native);
        let list_class =
            own.text("NIWSServerListClassName").or(all.text("NIWSServerListClassName"));
        let is_fixed =
            list_class.is_some_and(|class| class.value.ends_with("ConfigurationBasedServerList"));
        let servers = own.list("listOfServers");
        listed_instances(root, &service, servers, has_registry && !is_fixed, native);
    }

    for (name, command) in commands.children() {
        match native::service(&name) {
            _ if name.eq_ignore_ascii_case("default") => hystrix(&command, &command, None, native),
            Some(service) => hystrix(&command, &commands.at("default"), Some(&service), native),
            None => command.dismiss("", "it names a method, and not a service"),
        }
    }
}

/// `sets_timeout` is for where Hystrix has none, and Zuul would work one out from Ribbon's keys.
fn client(
    own: &Scope<'_>,
    all: &Scope<'_>,
    whose: Whose<'_>,
    sets_timeout: bool,
    native: &mut Native<'_>,
) {
    let retries = |key| own.number(key).or(all.number(key));
    let tries = attempts(retries("MaxAutoRetries"), retries("MaxAutoRetriesNextServer"));
    let sets_tries = own.has("MaxAutoRetries") || own.has("MaxAutoRetriesNextServer");
    native.policy(whose, "retry.attempts", tries.filter(|_| sets_tries));
    retried_methods(own.switch("OkToRetryOnAllOperations"), whose, native);
    retried_statuses(own, whose, native);

    let (connect, read) = (own.duration("ConnectTimeout"), own.duration("ReadTimeout"));
    native.policy(
        whose,
        "connect_timeout",
        connect.filter(|found| !found.value.is_zero()).map(time),
    );
    native.policy(whose, "retry.per_try_timeout", read.map(time));
    if sets_timeout
        && (sets_tries || connect.is_some() || read.is_some())
        && let Some(read) = read.or(all.duration("ReadTimeout"))
    {
        let connect =
            connect.or(all.duration("ConnectTimeout")).map_or(USUAL_TIMEOUT, |found| found.value);
        let whole = (read.value + connect) * tries.map_or(2, |found| found.value);
        let whole = if read.value.is_zero() {
            Duration::ZERO
        } else {
            whole.min(crate::document::MAX_DURATION)
        };
        native.policy(whose, "timeout", Some(time(read.gives(whole))));
    }

    if let Some(class) = own.text("NFLoadBalancerRuleClassName") {
        let balancer = match class.value.rsplit('.').next().unwrap_or_default() {
            "RoundRobinRule" | "AvailabilityFilteringRule" | "ZoneAvoidanceRule" | "RetryRule" => {
                Some("round_robin")
            }
            "RandomRule" => Some("random"),
            "BestAvailableRule" => Some("least_request"),
            "WeightedResponseTimeRule" | "ResponseTimeWeightedRule" => Some("response_time"),
            _ => None,
        };
        match balancer {
            Some(balancer) => native.policy(whose, "balancer", Some(class.gives(balancer))),
            None => {
                own.properties.note(class.id, "it has no effect; that class has no counterpart")
            }
        }
    }
    native.policy(whose, "tls.enabled", own.set_to("IsSecure", true));
    native.policy(whose, "zones.enabled", own.switch("EnableZoneAffinity"));
    native.policy(
        whose,
        "limits.max_concurrent_per_instance",
        own.number("ActiveConnectionsLimit"),
    );
    own.dismiss("ServerListRefreshInterval", "a change in the registry counts at once");
}

fn hystrix(command: &Scope<'_>, default: &Scope<'_>, whose: Whose<'_>, native: &mut Native<'_>) {
    let is_timed =
        [command, default].into_iter().find_map(|scope| scope.switch("execution.timeout.enabled"));
    let off = is_timed.filter(|found| !found.value).map(|off| off.gives(Duration::ZERO));
    native.policy(whose, "timeout", off.or_else(|| command.duration(HYSTRIX_TIMEOUT)).map(time));
    let places = command.number("execution.isolation.semaphore.maxConcurrentRequests");
    native.policy(whose, "limits.max_concurrent", places);

    let breaker = command.at("circuitBreaker");
    native.policy(whose, "circuit_breaker.enabled", breaker.switch("enabled"));
    let least =
        breaker.number("requestVolumeThreshold").map(|found| found.map(|calls| calls.max(1)));
    native.policy(whose, "circuit_breaker.minimum_calls", least);
    native.policy(
        whose,
        "circuit_breaker.failure_rate",
        breaker.number("errorThresholdPercentage"),
    );
    native.policy(
        whose,
        "circuit_breaker.open_for",
        breaker.duration("sleepWindowInMilliseconds").map(time),
    );
    let window = command.duration("metrics.rollingStats.timeInMilliseconds");
    native.policy(whose, "circuit_breaker.window", window.map(time));
    let forced = |key, force: &'static str| -> Option<Found<&str>> {
        Some(breaker.set_to(key, true)?.gives(force))
    };
    native.policy(
        whose,
        "circuit_breaker.force",
        forced("forceOpen", "open").or(forced("forceClosed", "closed")),
    );
    native.breaker_for_whole_service(whose);
}
