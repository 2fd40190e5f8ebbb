//! The values of the keys that a user has left out.
//!
//! A key that a user sets means just what it says. So where a default would bend one, that
//! default steps back.

use std::sync::LazyLock;

use super::schema;
use crate::{document::Node, proto};

static WRITTEN: LazyLock<proto::Service> = LazyLock::new(|| {
    Node::parse(include_str!("defaults.yaml"))
        .and_then(|root| schema::read(&root))
        .expect("the built-in defaults follow the schema")
        .0
});

/// `given`, with a value for every key that has a default.
pub fn complete(given: &proto::Service) -> proto::Service {
    let mut defaults = WRITTEN.clone();
    if is_untuned(&given.circuit_breaker.clone().unwrap_or_default()) {
        // It opens after 20 failures in a row, and one good trial call closes it.
        defaults.circuit_breaker = Some(Box::new(proto::CircuitBreaker {
            scope: Some(proto::Scope::Operation.into()),
            failure_rate: Some(100),
            window_calls: Some(20),
            open_for: Some(prost_types::Duration { seconds: 0, nanos: 100_000_000 }),
            half_open_calls: Some(1),
            ..*defaults.circuit_breaker.unwrap_or_default()
        }));
    }
    if given.retry.as_ref().is_some_and(|retry| retry.attempts == Some(1)) {
        defaults.retry.get_or_insert_default().wait_for_instance = Some(Default::default());
    }
    let limits = given.limits.clone().unwrap_or_default();
    if limits.max_concurrent.is_some() || limits.max_concurrent_per_instance() > 0 {
        defaults.limits.get_or_insert_default().max_tunnels = None;
    }
    schema::overlay(&defaults, given)
}

/// Whether a user has asked for nothing but the default breaker.
pub fn is_untuned(given: &proto::CircuitBreaker) -> bool {
    given.scope() != proto::Scope::Service
        && proto::CircuitBreaker { scope: None, ..*given } == Default::default()
}
