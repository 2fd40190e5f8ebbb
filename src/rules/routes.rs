//! A service's routes.

use std::{collections::BTreeMap, sync::Arc};

use prost::Message;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    ByPath, HashKey, Match, Policy, before_wildcards,
    check::{self, Checked, lane_named},
    policy,
};
use crate::{
    document::Problem,
    model::{Lane, Metadata, ServiceName},
    proto,
};

#[derive(Clone, Debug)]
pub struct Route {
    /// Its name, or else its place, as in `routes[2]`.
    pub label: Arc<str>,
    pub matching: Arc<Match>,
    /// At least one, each with a weight above zero.
    pub destinations: Vec<Destination>,
    pub split_by: Option<HashKey>,
    pub skip_if_empty: bool,
}

#[derive(Clone, Debug)]
pub struct Destination {
    pub weight: u32,
    /// `None` is the service that was called.
    pub service: Option<ServiceName>,
    pub subset: Metadata,
    pub lane: Option<Lane>,
    pub policy: Arc<Policy>,
    pub own: OwnState,
}

/// For each guard, the route whose state it uses; 0 is the service's. A route that sets a guard's
/// keys gets a state of its own, under a number that survives other changes to the rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct OwnState {
    pub rate_limit: u64,
    pub breaker: u64,
    pub limits: u64,
}

impl OwnState {
    /// With a new state for each guard that `keys` set. They are those of a route or an alias.
    pub(super) fn with(self, keys: &proto::Service, owner: &str, identity: &[u8]) -> Checked<Self> {
        let for_services = [
            ("endpoints", !keys.endpoints.is_empty()),
            ("routes", !keys.routes.is_empty()),
            ("health_check", keys.health_check.is_some()),
            ("warm", keys.warm.is_some()),
            ("allow", check::is_given(&keys.allow, "allow", &keys.emptied_lists)),
            ("inbound", keys.inbound.is_some()),
        ];
        if let Some((key, _)) = for_services.iter().find(|(_, given)| *given) {
            return Err(Problem::at(key, "this key belongs to a service, and not to a route"));
        }
        let new = xxh3_64_with_seed(identity, xxh3_64(owner.as_bytes()));
        let id = |is_given, old| if is_given { new } else { old };
        Ok(Self {
            rate_limit: id(keys.rate_limit.is_some(), self.rate_limit),
            breaker: id(keys.circuit_breaker.is_some(), self.breaker),
            limits: id(keys.limits.is_some(), self.limits),
        })
    }
}

/// Gives the policy of a service, or of the called one, with a route's keys laid over it.
pub type PolicyOf<'a> =
    &'a mut dyn FnMut(Option<&ServiceName>, &proto::Service) -> Checked<Arc<Policy>>;

/// `base` is the state of the routes that have none of their own.
pub(super) fn compile(
    owner: &str,
    base: OwnState,
    from: &[proto::Route],
    policy_of: PolicyOf<'_>,
) -> Checked<Arc<ByPath<Route>>> {
    let mut routes =
        check::each("routes", from, |route| Route::compile(owner, base, route, policy_of))?;
    for (position, route) in
        routes.iter_mut().enumerate().filter(|(_, route)| route.label.is_empty())
    {
        route.label = format!("routes[{position}]").into();
    }
    let takes_all = |route: &proto::Route| {
        route.r#match.as_ref().is_none_or(|m| m.encoded_len() == 0) && !route.skip_if_empty
    };
    if let Some(last) = from.iter().position(takes_all).filter(|position| position + 1 < from.len())
    {
        let cause = "no call gets this far, because the route before it has no `match`";
        return Err(Problem::at(&format!("routes[{}]", last + 1), cause));
    }
    Ok(Arc::new(ByPath::new(routes, from.iter().map(start_of))))
}

/// The segments that every path of a route begins with.
fn start_of(route: &proto::Route) -> &str {
    use proto::text::Test;
    match route.r#match.as_ref().and_then(|wanted| wanted.path.as_ref()?.test.as_ref()) {
        Some(Test::Exact(path) | Test::Prefix(path)) => path,
        Some(Test::Pattern(pattern)) => before_wildcards(pattern).unwrap_or(pattern),
        _ => "",
    }
}

impl Route {
    fn compile(
        owner: &str,
        base: OwnState,
        from: &proto::Route,
        policy_of: PolicyOf<'_>,
    ) -> Checked<Self> {
        let keys = from.policy.as_deref().cloned().unwrap_or_default();
        let identity = from.name.clone().map(String::into_bytes);
        let identity =
            identity.unwrap_or_else(|| from.r#match.clone().unwrap_or_default().encode_to_vec());
        let own = base.with(&keys, owner, &identity)?;

        let mut destination = |share: &proto::Share| {
            let service = share.service.clone().or(from.service.clone());
            let service =
                check::if_given("service", &service, |name| name.parse().map_err(Problem::new))?;
            let mut subset: BTreeMap<_, _> = from.subset.iter().chain(&share.subset).collect();
            // Only a marked call may reach a lane, so to ask for one is to mark the call.
            let lane =
                subset.remove(&"lane".to_owned()).or(share.lane.as_ref()).or(from.lane.as_ref());
            let (keys, own) = match &share.policy {
                Some(more) => {
                    let share = proto::Share { weight: None, ..share.clone() };
                    let identity = [identity.clone(), share.encode_to_vec()].concat();
                    (policy::inherit(&keys, more), own.with(more, owner, &identity)?)
                }
                None => (keys.clone(), own),
            };
            Ok(Destination {
                weight: share.weight.unwrap_or(1),
                policy: policy_of(service.as_ref(), &keys)?,
                service,
                subset: subset.into_iter().map(|(key, value)| (&**key, &**value)).collect(),
                lane: check::if_given("lane", &lane, |name| lane_named(name))?,
                own,
            })
        };
        // This comes first so that a fault in the route's own keys is not laid at a share's door.
        let whole = destination(&proto::Share::default())?;
        let mut destinations = check::each("split", &from.split, destination)?;
        destinations.retain(|destination| destination.weight > 0);
        match (from.split.is_empty(), destinations.is_empty()) {
            (true, _) if from.split_by.is_some() => {
                return Err(Problem::at("split_by", "it needs a `split`"));
            }
            (true, _) => destinations.push(whole),
            (false, true) => return Err(Problem::at("split", "every weight is 0")),
            (false, false) => {}
        }
        Ok(Self {
            label: from.name().into(),
            matching: check::section("match", &from.r#match, Match::compile)?.into(),
            destinations,
            split_by: check::section("split_by", &from.split_by, HashKey::compile)?,
            skip_if_empty: from.skip_if_empty,
        })
    }
}
