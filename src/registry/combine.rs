//! One service's instances, when several registries list it.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use crate::model::{Directory, Instance, Instances, Status};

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
                Some(earlier) => union(earlier, later),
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

/// An instance that both list keeps the earlier record, and is out of service if either says so.
fn union(earlier: &Instances, later: &Instances) -> Instances {
    let place = |one: &Instance| {
        let host =
            one.ip.map_or_else(|| one.address.host().to_ascii_lowercase(), |ip| ip.to_string());
        (host, one.address.port())
    };
    let places: HashMap<_, _> =
        earlier.iter().enumerate().map(|(at, one)| (place(one), at)).collect();
    let mut all = earlier.to_vec();
    for other in &**later {
        match places.get(&place(other)).map(|at| &mut all[*at]) {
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
        combine.of(&directories, |_| false)["svc"]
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
    fn the_first_registry_counts_alone_while_it_has_an_instance_that_is_up() {
        assert_eq!(combined(Combine::First, [&[(1, Up)], &[(2, Up)]]), [(1, Up)]);
        assert_eq!(combined(Combine::First, [&[(1, Down)], &[(2, Up)]]), [(1, Down), (2, Up)]);
    }
}
