//! Instances that a rule lists.

use std::{collections::HashSet, sync::Arc};

use super::check::{self, Checked};
use crate::{
    document::Problem,
    model::{Address, Instance, Instances},
    proto,
};

pub(super) fn compile(from: &[proto::Endpoint]) -> Checked<Option<Instances>> {
    let instances = check::each("endpoints", from, |endpoint| instance(endpoint).map(Arc::new))?;
    let mut seen = HashSet::new();
    if let Some(twice) = instances.iter().position(|instance| !seen.insert(&instance.address)) {
        let cause = "this address is listed twice; give it a `weight` instead";
        return Err(Problem::at(&format!("endpoints[{twice}]"), cause));
    }
    Ok((!instances.is_empty()).then(|| instances.into()))
}

fn instance(from: &proto::Endpoint) -> Checked<Instance> {
    let text = from.address.trim();
    if text.is_empty() {
        return Err(Problem::new("it needs an address, such as 10.0.0.1:8080"));
    }
    if text.contains('@') {
        return Err(Problem::new("an address cannot hold credentials"));
    }
    let (secure, default_port, authority) = match text.split_once("://") {
        None => (false, None, text),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, Some(80), rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, Some(443), rest),
        Some(_) => return Err(Problem::new("the scheme must be http or https")),
    };
    let authority = authority.trim_end_matches('/');
    if authority.contains('/') {
        return Err(Problem::new("an address cannot have a path"));
    }
    let address = Address::parse(authority, default_port).map_err(Problem::new)?;

    let zone = from.zone.as_deref().map(|zone| ("zone", zone));
    let metadata = from.metadata.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    let listed = Instance::new(address.to_string(), address, metadata.chain(zone).collect());
    let weight = from.weight.map_or(listed.weight, f64::from);
    Ok(Instance { secure, weight, backup: from.backup, ..listed })
}
