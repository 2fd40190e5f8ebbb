//! The metadata that holds for a whole service.

use std::sync::Arc;

use super::{Instance, Lane, Metadata, Status};

/// More than this is no setting for a client, and would swell every listing.
const MAX_VALUE_BYTES: usize = 1024;
const MAX_PAIRS: usize = 64;

/// The pairs that all instances have, of those that are UP and in no lane if there are any.
/// It leaves out what says where an instance is, or how to choose among them.
pub fn common_metadata(instances: &[Arc<Instance>]) -> Metadata {
    let rank = |one: &Instance| (one.status != Status::Up, one.lane().is_some());
    let best = instances.iter().map(|one| rank(one)).min();
    let mut chosen = instances.iter().filter(|one| Some(rank(one)) == best);
    let first = chosen.next().into_iter().flat_map(|first| first.metadata.iter());
    let mut pairs: Vec<_> = first
        .filter(|(key, value)| !is_about_one_instance(key) && value.len() <= MAX_VALUE_BYTES)
        .collect();
    chosen.for_each(|other| pairs.retain(|(key, value)| other.metadata.get(key) == Some(value)));
    pairs.into_iter().take(MAX_PAIRS).collect()
}

fn is_about_one_instance(key: &str) -> bool {
    let lower = key.to_ascii_lowercase();
    let last_word = lower.rsplit(['.', '_', '-']).next();
    last_word == Some("port")
        || key.ends_with("Port")
        || lower.starts_with("outrigger.")
        || [Lane::METADATA, Instance::HOST, Instance::PRIORITY, "secure", "weight", "zone"]
            .contains(&key)
        || ["management.address", "management.scheme"].contains(&key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Address;

    /// Each instance is `key=value` words. `status=DOWN` is its status.
    fn common(instances: &[&str]) -> String {
        let instance = |words: &&str| {
            let pairs: Metadata = words.split(' ').filter_map(|one| one.split_once('=')).collect();
            let status = pairs.get("status").and_then(Status::parse).unwrap_or(Status::Up);
            Arc::new(Instance {
                status,
                ..Instance::new("i", Address::new("h", 1).unwrap(), pairs)
            })
        };
        let pairs = common_metadata(&instances.iter().map(instance).collect::<Vec<_>>());
        pairs.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn only_what_the_instances_that_take_unmarked_calls_agree_on_is_common() {
        assert_eq!(common(&[]), "");
        assert_eq!(common(&["path=/a v=1", "path=/a v=2", "path=/a"]), "path=/a");
        assert_eq!(common(&["v=1", "v=2 lane=gray", "v=3 status=DOWN"]), "v=1");
        assert_eq!(common(&["v=2 lane=gray", "v=3 status=DOWN"]), "v=2");
    }

    #[test]
    fn no_port_or_place_is_common_though_words_that_look_like_one_are() {
        let own =
            "management.port=1 gRPC_port=2 grpcPort=3 port=4 zone=a outrigger.key=k secure=true";
        assert_eq!(common(&[&format!("{own} support=x transport=y")]), "support=x transport=y");
    }
}
