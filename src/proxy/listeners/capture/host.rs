//! The service that a captured request is for, by its host and by the address that the app dialled.
//!
//! A call that works without a sidecar must reach the same Service and port with one. So wherever
//! the mesh cannot tell that it would, the call goes where it was going.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use tokio::time::timeout;

use crate::{
    catalog::{Catalog, Service, Snapshot},
    model::{Address, BackEnd, ClusterService, Instance, Status},
    net, route,
};

const LOOK_UP_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Placed {
    pub service: Arc<Service>,
    /// The one instance that the app has dialled.
    pub pin: Option<Box<Address>>,
    /// Whether it is one of the cluster's Services, whose pods expect what the app sends.
    pub is_in_cluster: bool,
}

/// `None` if the request is not for the mesh.
pub async fn place(catalog: &Catalog, host: &str, dialled: SocketAddr) -> Option<Placed> {
    let name = without_cluster_domain(host);
    if !catalog.is_ready() {
        catalog.wait_for(name).await;
    }
    let (snapshot, ip) = (catalog.snapshot().clone(), dialled.ip().to_canonical());
    let captured = Captured { catalog, snapshot: &snapshot, name, ip, port: dialled.port() };
    match captured.cluster_service() {
        Some((qualified, service)) => captured.by_service(qualified, service).await,
        None => captured.by_name(host).await,
    }
}

/// `orders.shop.svc.cluster.local` is `orders.shop`.
fn without_cluster_domain(host: &str) -> &str {
    let host = host.trim_end_matches('.');
    let name = host
        .split_once(".svc")
        .filter(|(name, rest)| name.contains('.') && matches!(rest.as_bytes(), [] | [b'.', ..]));
    name.map_or(host, |(name, _)| name)
}

struct Captured<'a> {
    catalog: &'a Catalog,
    snapshot: &'a Snapshot,
    name: &'a str,
    ip: IpAddr,
    port: u16,
}

impl Captured<'_> {
    fn namespace(&self) -> Option<&str> {
        self.snapshot.local.namespace.as_deref()
    }

    /// What a bare name means to a pod.
    fn in_own_namespace(&self) -> Option<String> {
        self.namespace().map(|namespace| format!("{}.{namespace}", self.name))
    }

    /// Whether the address is from the sidecar's own DNS, and so leads nowhere else.
    fn is_virtual(&self) -> bool {
        route::is_virtual_ip(self.ip)
    }

    /// Of the Services of that name, the one that was dialled, or else the one that the name means.
    fn cluster_service(&self) -> Option<(&str, &ClusterService)> {
        let (all, prefix) = (&self.snapshot.cluster_services, format!("{}.", self.name));
        let namesakes = all.range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
        let mut namesakes = namesakes.take_while(|(name, _)| name.as_str().starts_with(&prefix));
        let (name, service) = namesakes
            .clone()
            .find(|(_, one)| one.cluster_ips.contains(&self.ip))
            .or_else(|| all.get_key_value(self.name))
            .or_else(|| all.get_key_value(self.in_own_namespace()?.as_str()))
            .or_else(|| namesakes.find(|(_, one)| one.has_bare_name && self.is_virtual()))?;
        Some((name.as_str(), service))
    }

    async fn by_service(&self, qualified: &str, cluster: &ClusterService) -> Option<Placed> {
        if !self.is_virtual() && !cluster.cluster_ips.contains(&self.ip) {
            // One pod of a headless Service, or a gateway in front of it.
            let name = self.name_for(qualified, "").await;
            return self.guarded_instance(name).await;
        }
        let placed = match cluster.ports.get(&self.port) {
            Some(ending) => self.whole(self.name_for(qualified, ending).await, ending, true),
            // Without a sidecar, nothing answers there.
            None => self.by_pods_port(self.name_for(qualified, "").await, true),
        }?;
        let is_for_kube_proxy = cluster.depends_on_caller && !self.is_virtual();
        (!is_for_kube_proxy || is_guarded(&placed.service)).then_some(placed)
    }

    /// For a name whose Service, if it has one, the mesh knows only by its slices or not at all.
    async fn by_name(&self, host: &str) -> Option<Placed> {
        let own = self.in_own_namespace().filter(|own| self.snapshot.can_be_named(own));
        let name = match &own {
            Some(own) => self.name_for(own, "").await,
            None => self.name,
        };
        if self.is_virtual() {
            return self.by_pods_port(name, false);
        }
        let service = self.catalog.loaded(name).await?;
        let (all, rules) = (&service.spec.instances, &self.snapshot.rules);
        let has_slices = own.is_some() || all.iter().any(|one| is_from_slice(one));
        let is_pod = all.iter().any(|one| one.ip.or(one.address.ip()) == Some(self.ip));
        let is_elsewhere = if has_slices {
            let is_of_other_namespace =
                self.namespace().is_some() && own.is_none() && !name.contains('.');
            if is_of_other_namespace && !is_pod {
                return None;
            }
            // A slice does not say which of its Service's ports leads to which of the pods'.
            is_pod || self.snapshot.has_several_ports(name)
        } else if self.namespace().is_some() {
            let is_claimed = rules.services.contains_key(name)
                && (all.is_empty() || !all.iter().all(|one| self.is_foreign(one)));
            is_pod || (!is_claimed && self.is_from_dns(host).await)
        } else {
            false
        };
        match is_elsewhere {
            true if is_pod => self.guarded_instance(name).await,
            true if !is_guarded(&service) => None,
            _ => self.by_pods_port(name, has_slices),
        }
    }

    /// Whether the app's name leads to a Service that the mesh does not watch.
    async fn is_from_dns(&self, host: &str) -> bool {
        let found = timeout(LOOK_UP_TIME, net::resolve(host)).await;
        let is_so = found.map_or(true, |found| found.is_ok_and(|all| all.contains(&self.ip)));
        if is_so && crate::log_limit::is_due(("unwatched", self.name)) {
            tracing::warn!(
                service = self.name,
                "captured calls go around the mesh, to a Service that it does not watch; add the namespace to --kubernetes-namespaces"
            );
        }
        is_so
    }

    fn whole(&self, name: &str, ending: &str, is_in_cluster: bool) -> Option<Placed> {
        let is_named = !self.snapshot.rules.hides(name);
        let service = is_named.then(|| self.catalog.service(&format!("{name}{ending}")))??;
        Some(Placed { service, pin: None, is_in_cluster })
    }

    /// Port 80 is the main port, and any other is the pods' own.
    fn by_pods_port(&self, name: &str, is_in_cluster: bool) -> Option<Placed> {
        match self.snapshot.has_several_ports(name) && self.port != 80 {
            true => self.whole(name, &format!(":{}", self.port), is_in_cluster),
            false => self.whole(name, "", is_in_cluster),
        }
    }

    /// A call to one pod needs nothing of the mesh, unless a rule must hold for it.
    async fn guarded_instance(&self, name: &str) -> Option<Placed> {
        let dialled = Address::new(&self.ip.to_string(), self.port).ok()?;
        for ending in [String::new(), format!(":{}", self.port)] {
            let Some(placed) = self.whole(name, &ending, true) else { continue };
            if !is_guarded(&placed.service) {
                continue;
            }
            let service = self.catalog.loaded(placed.service.spec.name.as_str()).await?;
            if service.spec.blocked || service.spec.instances.iter().any(|one| one.is_at(&dialled))
            {
                return Some(Placed { service, pin: Some(dialled.into()), ..placed });
            }
        }
        None
    }

    /// The name that the app used, with whatever other registries add to it, if that is still the
    /// same Service and port. Otherwise the Service's full name.
    async fn name_for<'a>(&'a self, qualified: &'a str, ending: &str) -> &'a str {
        let loaded = async |name| self.catalog.loaded(&format!("{name}{ending}")).await;
        let Some((own, whole)) = loaded(qualified).await.zip(loaded(self.name).await) else {
            return qualified;
        };
        let (pods, all) = (&own.spec.instances, &whole.spec.instances);
        let includes_it = match pods.first() {
            Some(first) => all.iter().any(|one| one.is_at(&first.address)),
            None => !all.iter().any(|one| is_from_slice(one)),
        };
        let ports: HashMap<_, _> = pods.iter().map(|one| (one.ip, one.address.port())).collect();
        let is_astray = |one: &Arc<Instance>| match ports.get(&one.ip.or(one.address.ip())) {
            Some(port) => {
                *port != one.address.port() && one.metadata.get(Instance::INBOUND_PLAIN).is_none()
            }
            None => (one.metadata.get(Instance::NAMESPACE))
                .is_some_and(|namespace| qualified.rsplit('.').next() != Some(namespace)),
        };
        // Under publishNotReadyAddresses, a pod that is STARTING in Eureka gets calls.
        let serves = |all: &[Arc<Instance>]| all.iter().any(|one| one.status == Status::Up);
        let is_same = !all.iter().any(is_astray) && (serves(all) || !serves(pods));
        if includes_it && (is_same || is_guarded(&whole)) { self.name } else { qualified }
    }

    fn is_foreign(&self, instance: &Instance) -> bool {
        instance.metadata.get(Instance::NAMESPACE).is_some_and(|its| Some(its) != self.namespace())
    }
}

fn is_from_slice(instance: &Instance) -> bool {
    instance.back_end == Some(BackEnd::Kubernetes)
}

/// Whether a rule forbids what going around the mesh would do.
fn is_guarded(service: &Service) -> bool {
    service.spec.blocked || service.spec.policy.mtls.required
}
