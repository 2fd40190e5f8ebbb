//! From slices and Services to the mesh's names.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::{
    ports,
    service::Service,
    slice::{Port, Slice},
};
use crate::model::{ClusterService, ClusterServices, Directory, Instance, ServiceName};

/// One Service and its slices. Slices alone will do, but then the Service's own ports are unknown.
pub struct Group<'a> {
    pub namespace: &'a str,
    /// Of those with one name, the lowest has the name without a namespace too.
    pub rank: Option<usize>,
    pub service: Option<&'a Service>,
    /// At least one.
    pub slices: Vec<&'a Slice>,
}

/// Every service as `name.namespace`, and those of the named namespaces as `name` too.
pub fn of(groups: &[Group<'_>]) -> (Directory, ClusterServices) {
    let mut owners = HashMap::new();
    for (group, rank) in groups.iter().filter_map(|group| Some((group, group.rank?))) {
        owners.entry(group.name()).and_modify(|best| *best = rank.min(*best)).or_insert(rank);
    }
    let mut all: HashMap<ServiceName, BTreeMap<&str, &Arc<Instance>>> = HashMap::new();
    let mut cluster_services = ClusterServices::new();
    for group in groups {
        let has_bare_name = group.rank.is_some() && owners.get(group.name()) == group.rank.as_ref();
        let qualified = format!("{}.{}", group.name(), group.namespace);
        for (ending, instances) in group.lists() {
            for name in [&*qualified].into_iter().chain(has_bare_name.then(|| group.name())) {
                let Ok(name) = format!("{name}{ending}").parse() else { continue };
                let list = all.entry(name).or_default();
                // A pod may be in two slices for a moment, and in one of each IP family for good.
                for one in instances {
                    if list.get(&*one.id).is_none_or(|kept| one.ip < kept.ip) {
                        list.insert(&one.id, one);
                    }
                }
            }
        }
        cluster_services.extend(qualified.parse().ok().zip(group.as_dialled(has_bare_name)));
    }
    let lists = all.into_iter().map(|(name, list)| (name, list.into_values().cloned().collect()));
    (lists.collect(), cluster_services)
}

impl<'a> Group<'a> {
    fn name(&self) -> &'a str {
        &self.slices[0].service
    }

    fn pods_ports(&self) -> impl Iterator<Item = &'a Port> {
        self.slices.iter().flat_map(|slice| &slice.ports)
    }

    /// All the ports' names, and the main one. A slice lacks those that its pods lack.
    fn port_names(&self) -> (BTreeSet<&'a str>, Option<&'a str>) {
        let own = self.service.into_iter().flat_map(|service| &service.ports);
        let in_slices = self.pods_ports().map(|port| port.name.as_str());
        let names: BTreeSet<_> = own.map(|(name, _)| name.as_str()).chain(in_slices).collect();
        let main = ports::main(names.iter().copied(), self.slices[0].labelled_port.as_deref());
        (names, main)
    }

    /// Instances for each ending of the service's name: none, `:name` or `:number`.
    fn lists(&self) -> Vec<(String, &'a [Arc<Instance>])> {
        let (names, main) = self.port_names();
        let mut lists = vec![(String::new(), &[][..])];
        let of_main = self.pods_ports().filter(|port| Some(&*port.name) == main);
        lists.extend(of_main.map(|port| (String::new(), &port.instances[..])));
        if names.len() > 1 {
            lists.extend(names.iter().map(|name| (format!(":{name}"), &[][..])));
            for Port { name, number, instances } in self.pods_ports() {
                lists.push((format!(":{name}"), instances));
                // A name may be a number too, and is then that port's alone.
                if !names.contains(&*number.to_string()) {
                    lists.push((format!(":{number}"), instances));
                }
            }
        }
        lists
    }

    /// `None` also for a Service that a label has made a part of another.
    fn as_dialled(&self, has_bare_name: bool) -> Option<Arc<ClusterService>> {
        let service = self.service.filter(|_| self.slices[0].owner == self.name())?;
        let (names, main) = self.port_names();
        let ports = service.ports.iter().map(|(name, number)| {
            // Where the pods use the number for this port and no other, `orders:8080` is its name.
            let mut related =
                self.pods_ports().filter(|to| to.name == *name || to.number == *number);
            let is_same = |to: &Port| to.name == *name && to.number == *number;
            let is_kept = related.next().is_some_and(is_same)
                && related.all(is_same)
                && !names.contains(&*number.to_string());
            let ending = match Some(name.as_str()) == main {
                _ if is_kept && names.len() > 1 && *number != 80 => format!(":{number}"),
                true => String::new(),
                false => format!(":{name}"),
            };
            (*number, ending.into())
        });
        Some(Arc::new(ClusterService {
            cluster_ips: service.cluster_ips.clone(),
            ports: ports.collect(),
            has_bare_name,
            depends_on_caller: service.depends_on_caller,
        }))
    }
}
