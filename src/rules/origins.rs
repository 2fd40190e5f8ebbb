//! Each key of the policy in force for a call, and where its value was written.

use serde_json::{Value, json};

use super::{defaults, policy, to_masked_json};
use crate::{model::ServiceName, proto};

/// `layers` are each source's rules, the weakest first, and `merged` is what they come to. The call
/// named `called`, and goes to `answering` by the alias, route and share at those positions, if any.
pub fn origins(
    merged: &proto::Rules,
    layers: &[(&str, proto::Rules)],
    called: &ServiceName,
    (alias, route): (Option<usize>, Option<(usize, usize)>),
    answering: &ServiceName,
) -> Vec<Value> {
    let mut places = places_of(layers, answering);
    let alias_keys = |rules: &proto::Rules| rules.aliases.get(alias?)?.policy.clone();
    if let Some((source, rules)) = layers.iter().rfind(|(_, rules)| !rules.aliases.is_empty())
        && let Some((position, keys)) = alias.zip(alias_keys(rules))
    {
        places.push((format!("{source}: aliases[{position}]"), keys));
    }
    let has_routes = |(_, keys): &(String, proto::Service)| !keys.routes.is_empty();
    if let Some((position, share)) = route
        && let Some((place, keys)) = places_of(layers, called).into_iter().rfind(has_routes)
        && let Some(route) = keys.routes.get(position)
    {
        let place = format!("{place}.routes[{position}]");
        let shared = share_keys(route, share).map(|keys| (format!("{place}.split"), keys));
        places.extend(route.policy.clone().map(|keys| (place, *keys)).into_iter().chain(shared));
    }

    let keys_of = |name| {
        let own = section(merged, name).cloned().unwrap_or_default();
        policy::inherit(&merged.defaults.clone().unwrap_or_default(), &own)
    };
    let mut in_force =
        policy::inherit(&keys_of(answering), &alias_keys(merged).unwrap_or_default());
    if let Some((position, share)) = route
        && let Some(route) = keys_of(called).routes.get(position)
    {
        for keys in route.policy.as_deref().into_iter().chain(&share_keys(route, share)) {
            in_force = policy::inherit(&in_force, keys);
        }
    }
    // Inheriting from nothing adds the keys that others imply.
    let written: Vec<_> = places
        .iter()
        .map(|(place, keys)| (place, leaves(&policy::inherit(&Default::default(), keys))))
        .collect();
    let traced = leaves(&defaults::complete(&in_force)).into_iter().map(|(key, value)| {
        let place = written.iter().rfind(|(_, leaves)| leaves.iter().any(|(own, _)| *own == key));
        json!({"key": key, "value": value, "from": place.map_or("built in", |(place, _)| place)})
    });
    traced.collect()
}

/// `share` counts those that have a weight.
fn share_keys(route: &proto::Route, share: usize) -> Option<proto::Service> {
    route.split.iter().filter(|one| one.weight != Some(0)).nth(share)?.policy.as_deref().cloned()
}

fn section<'a>(rules: &'a proto::Rules, name: &ServiceName) -> Option<&'a proto::Service> {
    rules
        .services
        .iter()
        .find_map(|(key, keys)| (ServiceName::fold(key) == name.as_str()).then_some(keys))
}

/// A service's own keys beat `defaults` from any source.
fn places_of(layers: &[(&str, proto::Rules)], name: &ServiceName) -> Vec<(String, proto::Service)> {
    let defaults = layers.iter().filter_map(|(source, rules)| {
        Some((format!("{source}: defaults"), rules.defaults.clone()?))
    });
    let own = layers.iter().filter_map(|(source, rules)| {
        Some((format!("{source}: services.{name}"), section(rules, name)?.clone()))
    });
    defaults.chain(own).collect()
}

fn leaves(keys: &proto::Service) -> Vec<(String, Value)> {
    fn walk(key: String, value: Value, found: &mut Vec<(String, Value)>) {
        match value {
            Value::Object(inner) => inner.into_iter().for_each(|(name, value)| {
                walk(crate::document::join_keys(&key, &name), value, found)
            }),
            leaf if key != "routes" => found.push((key, leaf)),
            _ => {}
        }
    }
    let mut found = Vec::new();
    walk(String::new(), to_masked_json(keys), &mut found);
    found
}
