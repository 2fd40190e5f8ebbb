//! The routes of a `Weight` group, as one route with a `split`.

use serde_json::{Value, json};

use super::{filters, route::Route, settings::Gateway};

/// The first route of each group gets the others as its shares, and they are left with no rules.
pub fn join(gateway: &Gateway<'_>, routes: &mut [Route]) {
    for first in 0..routes.len() {
        let Some((group, _)) = routes[first].predicates.weight.clone() else { continue };
        let mut members = Vec::new();
        for route in routes[first..].iter_mut().filter(|route| !route.rules.is_empty()) {
            let own = route.predicates.weight.take_if(|(own, _)| *own == group);
            members.extend(own.map(|(_, weight)| (weight, route)));
        }
        let matches = |route: &Route| {
            route.rules.iter().map(|rule| rule["match"].clone()).collect::<Vec<_>>()
        };
        if members.windows(2).any(|pair| matches(pair[0].1) != matches(pair[1].1)) {
            members.into_iter().for_each(|(_, route)| refuse(gateway, route));
            continue;
        }
        let all: Vec<_> = members
            .iter_mut()
            .map(|(weight, route)| (*weight, std::mem::take(&mut route.rules)))
            .collect();
        if let Some((_, route)) = members.first_mut() {
            route.rules = (0..all[0].1.len()).map(|path| split(&group, &all, path)).collect();
        }
    }
}

/// For the members' rules at `path`, which have the same `match`.
fn split(group: &str, members: &[(u32, Vec<Value>)], path: usize) -> Value {
    let shares = members.iter().map(|(weight, rules)| {
        let mut share = rules[path].clone();
        share
            .as_object_mut()
            .into_iter()
            .for_each(|keys| keys.retain(|key, _| key != "name" && key != "match"));
        share["weight"] = json!(weight);
        share
    });
    json!({"name": group, "match": members[0].1[path]["match"], "split": shares.collect::<Value>()})
}

fn refuse(gateway: &Gateway<'_>, route: &mut Route) {
    let cause = "joins routes whose other predicates differ";
    if let Some(reason) = gateway.refusal("predicate", "Weight", route.origin.id, cause) {
        route
            .rules
            .iter_mut()
            .for_each(|rule| filters::insert(rule, json!({"deny": reason}), true));
    }
}
