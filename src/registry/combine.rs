//! One service's instances, when several registries list it.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
};

use crate::model::{Directory, Instance, Instances, Status};

/// What host names resolve to; `None` unless that is one address.
pub type Hosts = HashMap<Box<str>, Option<IpAddr>>;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Combine {
    /// The instances of all registries, each once
    Union,
    /// Those of the first registry that has any that is UP
    First,
}

impl Combine {
    /// A registry that `is_away` hides no other, as what it last said grows stale.
    pub(super) fn of(
        self,
        directories: &[Directory],
        hosts: &Hosts,
        is_away: impl Fn(usize) -> bool,
    ) -> Directory {
        let (mut whole, mut settled) = (Directory::default(), HashSet::new());
        let lists = directories
            .iter()
            .enumerate()
            .flat_map(|(at, all)| all.iter().map(move |list| (at, list)));
        for (position, (name, later)) in lists {
            let joined = match whole.get(name) {
                None => Arc::clone(later),
                Some(_) if settled.contains(name) => continue,
                Some(earlier) => union(earlier, later, hosts),
            };
            if self == Self::First
                && !is_away(position)
                && later.iter().any(|one| one.status == Status::Up)
            {
                settled.insert(name);
            }
            whole.insert(name.clone(), joined);
        }
        whole
    }
}

/// Finds an instance that another registry may list under its host name, or under its IP address.
pub struct Places<'a> {
    positions: HashMap<(String, u16), usize>,
    hosts: &'a Hosts,
}

impl<'a> Places<'a> {
    pub fn of(all: &[Arc<Instance>], hosts: &'a Hosts) -> Self {
        let keys =
            all.iter().enumerate().flat_map(|(at, one)| keys(one, hosts).map(move |key| (key, at)));
        Self { positions: keys.collect(), hosts }
    }

    pub fn find(&self, instance: &Instance) -> Option<usize> {
        keys(instance, self.hosts).find_map(|key| self.positions.get(&key).copied())
    }
}

fn keys(one: &Instance, hosts: &Hosts) -> impl Iterator<Item = (String, u16)> + use<> {
    let (host, port) = (one.address.host(), one.address.port());
    let name = one.address.ip().is_none().then(|| host.trim_end_matches('.').to_ascii_lowercase());
    let ips = [one.address.ip(), one.ip, hosts.get(host).copied().flatten()].into_iter().flatten();
    ips.map(|ip| ip.to_canonical().to_string()).chain(name).map(move |host| (host, port))
}

/// An instance that both list keeps the earlier record, and is out of service if either says so.
fn union(earlier: &Instances, later: &Instances, hosts: &Hosts) -> Instances {
    let places = Places::of(earlier, hosts);
    let mut all = earlier.to_vec();
    for other in &**later {
        match places.find(other).map(|at| &mut all[at]) {
            None => all.push(Arc::clone(other)),
            Some(own)
                if own.status == Status::Up && (other.status != Status::Up || other.backup) =>
            {
                *own = Arc::new(Instance {
                    status: other.status,
                    backup: other.backup,
                    ..Instance::clone(own)
                });
            }
            Some(_) => {}
        }
    }
    all.into()
}

#[cfg(test)]
mod tests {
    use super::{Status::*, *};
    use crate::model::{Address, Metadata};

    fn combined(combine: Combine, lists: [&[(u16, Status)]; 2]) -> Vec<(u16, Status)> {
        let instance = |&(port, status)| {
            let plain = Instance::new("id", Address::new("h", port).unwrap(), Metadata::default());
            Arc::new(Instance { status, ..plain })
        };
        let directories = lists.map(|list| {
            [("svc".parse().unwrap(), list.iter().map(instance).collect())].into_iter().collect()
        });
        combine.of(&directories, &Hosts::new(), |_| false)["svc"]
            .iter()
            .map(|one| (one.address.port(), one.status))
            .collect()
    }

    #[test]
    fn a_union_has_each_address_once_and_out_if_either_registry_says_so() {
        let lists: [&[_]; 2] =
            [&[(1, Up), (2, OutOfService), (3, Up)], &[(2, Up), (3, Down), (4, Up)]];
        assert_eq!(
            combined(Combine::Union, lists),
            [(1, Up), (2, OutOfService), (3, Down), (4, Up)]
        );
    }

    #[test]
    fn an_instance_is_one_under_its_name_and_under_its_address() {
        let hosts = Hosts::from([("known".into(), "10.0.0.1".parse().ok())]);
        let list = |host: &str, ip: &str| -> Instances {
            let plain =
                Instance::new("id", Address::parse(host, Some(80)).unwrap(), Metadata::default());
            [Arc::new(Instance { ip: ip.parse().ok(), ..plain })].into()
        };
        for (host, ip, other, count) in [
            ("box", "10.0.0.1", "BOX.", 1),
            ("box", "10.0.0.1", "10.0.0.1", 1),
            ("known", "", "10.0.0.1", 1),
            ("[::1]", "", "[0:0:0:0:0:0:0:1]", 1),
            ("box", "10.0.0.1", "box:81", 2),
            ("box", "10.0.0.1", "box2", 2),
            ("known", "", "10.0.0.2", 2),
        ] {
            let (a, b) = (list(host, ip), list(other, ""));
            assert_eq!(
                [union(&a, &b, &hosts).len(), union(&b, &a, &hosts).len()],
                [count; 2],
                "{other}"
            );
        }
    }

    #[test]
    fn the_first_registry_counts_alone_while_it_has_an_instance_that_is_up() {
        assert_eq!(combined(Combine::First, [&[(1, Up)], &[(2, Up)]]), [(1, Up)]);
        assert_eq!(combined(Combine::First, [&[(1, Down)], &[(2, Up)]]), [(1, Down), (2, Up)]);
    }
}
