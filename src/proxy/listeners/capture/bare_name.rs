//! Whether the mesh's `orders`, with whatever other registries add to it, is still the Service
//! `orders.shop` on the same port.

use std::{collections::HashMap, sync::Arc};

use crate::model::{Address, BackEnd, Instance, Status};

pub enum BareName {
    Same,
    /// It is another namespace's Service, or a rule's own list.
    Other,
    /// It has the Service's pods, but calls to it could end elsewhere, or nowhere. With one of its
    /// instances that would be right.
    Mixed(Option<Address>),
}

/// `pods` are those of the Service in `namespace`, and `all` are the bare name's instances.
pub fn compare(namespace: &str, pods: &[Arc<Instance>], all: &[Arc<Instance>]) -> BareName {
    let includes_it = match pods.first() {
        Some(first) => all.iter().any(|one| one.is_at(&first.address)),
        None => !all.iter().any(|one| is_from_slice(one)),
    };
    if !includes_it {
        return BareName::Other;
    }
    let ports: HashMap<_, _> =
        pods.iter().map(|one| (one.known_ip(), one.address.port())).collect();
    let belongs = |one: &&Arc<Instance>| match ports.get(&one.known_ip()) {
        Some(port) => *port == one.address.port() || is_inbound_port(one),
        None => !is_of_other_namespace(one, namespace),
    };
    // Under publishNotReadyAddresses, a pod gets calls even while it is STARTING in Eureka.
    let is_up = |one: &&Arc<Instance>| one.status == Status::Up;
    let serves = all.iter().any(|one| is_up(&one)) || !pods.iter().any(|one| is_up(&one));
    if serves && all.iter().all(|one| belongs(&one)) {
        return BareName::Same;
    }
    let right: Vec<_> = all.iter().filter(belongs).filter(is_up).collect();
    BareName::Mixed(fastrand::choice(right).map(|one| one.address.clone()))
}

pub fn is_from_slice(instance: &Instance) -> bool {
    instance.back_end == Some(BackEnd::Kubernetes)
}

pub fn is_of_other_namespace(instance: &Instance, namespace: &str) -> bool {
    instance.metadata.get(Instance::NAMESPACE).is_some_and(|its| its != namespace)
}

fn is_inbound_port(instance: &Instance) -> bool {
    instance.metadata.get(Instance::INBOUND_PLAIN).is_some()
        || instance.mtls_address().as_ref() == Some(&instance.address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(address: &str, metadata: &[(&str, &str)]) -> Arc<Instance> {
        let address = Address::parse(address, None).unwrap();
        Arc::new(Instance::new("id", address, metadata.iter().copied().collect()))
    }

    #[test]
    fn a_name_with_another_namespaces_pod_or_another_port_offers_an_instance_that_is_right() {
        let pod = at("10.0.0.1:80", &[]);
        for (other, is_same) in [
            (at("10.0.0.2:80", &[]), true),
            (at("10.0.0.2:80", &[(Instance::NAMESPACE, "shop")]), true),
            (at("10.0.0.1:15006", &[(Instance::INBOUND_PLAIN, "true")]), true),
            (at("10.0.0.1:15006", &[(Instance::MTLS_PORT, "15006")]), true),
            (at("10.0.0.2:80", &[(Instance::NAMESPACE, "staging")]), false),
            (at("10.0.0.1:81", &[(Instance::MTLS_PORT, "15006")]), false),
        ] {
            let all = [pod.clone(), other];
            match compare("shop", &all[..1], &all) {
                BareName::Same => assert!(is_same),
                BareName::Mixed(right) => assert!(!is_same && right == Some(pod.address.clone())),
                BareName::Other => panic!("it has the pod"),
            }
        }
    }
}
