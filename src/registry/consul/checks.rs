//! Telling from the list of all checks which services have changed.

use std::collections::HashMap;

use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
pub struct Check {
    node: String,
    #[serde(rename = "CheckID")]
    id: String,
    status: String,
    /// It tells of a status that has changed and changed back, which a read may have seen halfway.
    modify_index: u64,
    /// Empty for a node's own.
    service_name: String,
}

/// A digest of each service's checks, and those of its nodes. Under the empty name are the nodes',
/// for the services that have no check of their own.
#[derive(Default)]
pub struct Digests(HashMap<String, u64>);

impl Digests {
    pub fn of(checks: &[Check]) -> Self {
        let digest = |Check { node, id, status, modify_index, .. }: &Check| {
            xxh3_64(format!("{node} {id} {status} {modify_index}").as_bytes())
        };
        let mut nodes = HashMap::<&str, u64>::new();
        for check in checks.iter().filter(|check| check.service_name.is_empty()) {
            *nodes.entry(&check.node).or_default() ^= digest(check);
        }
        let mut digests = HashMap::<String, u64>::new();
        for check in checks {
            let sum = digests.entry(check.service_name.to_lowercase()).or_default();
            *sum = sum
                .wrapping_add(digest(check))
                .wrapping_add(nodes.get(&*check.node).copied().unwrap_or_default());
        }
        Self(digests)
    }

    pub fn differ(&self, other: &Self, service: &str) -> bool {
        self.0.get(service) != other.0.get(service)
    }

    pub fn differ_in_nodes(&self, other: &Self) -> bool {
        self.differ(other, "")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Of two services on one node, by the index at which each check last changed.
    fn digests([node, orders, stock]: [u64; 3]) -> Digests {
        let check = |(service, index)| {
            json!({"Node": "n", "CheckID": service, "ServiceName": service, "Status": "passing",
                   "ModifyIndex": index})
        };
        let all = json!([("", node), ("Orders", orders), ("stock", stock)].map(check));
        Digests::of(&serde_json::from_value::<Vec<_>>(all).unwrap())
    }

    #[test]
    fn a_check_that_has_flapped_outdates_only_the_services_that_it_judges() {
        let changed = |indexes| {
            let (before, now) = (digests([1, 2, 3]), digests(indexes));
            ["", "orders", "stock"].map(|service| now.differ(&before, service))
        };
        assert_eq!(changed([1, 2, 3]), [false, false, false]);
        assert_eq!(changed([1, 5, 3]), [false, true, false]);
        assert_eq!(changed([5, 2, 3]), [true, true, true]);
    }
}
