//! The local app as a service of one instance, for the calls that come in.

use std::sync::Arc;

use super::service::{Origin, Spec};
use crate::{
    model::{Instance, ServiceName},
    rules::{Policy, Rules},
};

/// The caller balances and times the call. What is left here is the way to the app, who may call,
/// how many at once, and what may be sent again or wait when the app is away.
pub fn spec(rules: &Rules, name: &ServiceName, app: &Instance) -> Spec {
    let (own, mut policy) =
        (&rules.of(name.as_str()).policy, Policy::clone(&Rules::default().defaults.policy));
    (policy.protocol, policy.preserve_header_case, policy.idle_timeout) =
        (own.protocol, own.preserve_header_case, own.idle_timeout);
    (policy.timeout, policy.outlier, policy.mtls.enabled) = (None, None, false);
    // A second try is for a kept connection that the app has just closed.
    (policy.retry.attempts, policy.retry.rescue_after, policy.retry.only_unanswered) =
        (2, None, true);
    (policy.retry.wait_for_instance, policy.retry.wait_for_busy) =
        (own.retry.wait_for_instance, own.retry.wait_for_busy);
    policy.retry.max_body_bytes = own.retry.max_body_bytes;
    policy.retry.stops_when_futile = false;
    policy.breaker.force = Some(crate::rules::Force::Closed);
    (policy.limits.max_concurrent, policy.limits.adaptive) = (own.access.max_concurrent, false);
    policy.limits.has_reserve = !own.access.is_limit_set;
    policy.limits.max_tunnels =
        own.limits.max_tunnels.or(policy.limits.max_tunnels).filter(|_| !own.access.is_limit_set);
    policy.access = own.access.clone();
    let instances = [Arc::new(app.clone())].into();
    Spec {
        name: name.clone(),
        origin: Origin::Rules,
        instances,
        policy: policy.into(),
        routes: Arc::default(),
        blocked: false,
    }
}
