//! The service that a captured request is for, by its host and by the address that the app dialled.
//!
//! A call that works without a sidecar must reach the same Service and port with one. So wherever
//! the mesh cannot tell that it would, the call goes where it was going.

use std::{
    net::{IpAddr, SocketAddr},
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use tokio::time::timeout;

use super::bare_name::{self, BareName, is_from_slice};
use crate::{
    catalog::{Catalog, Service, Snapshot},
    model::{Address, ClusterService},
    net, route,
};

const LOOK_UP_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Placed {
    pub service: Arc<Service>,
    /// The one instance that it may go to.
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
            // One of its pods, or a gateway in front of it.
            let (name, _) = self.name_for(qualified, "").await;
            return self.guarded_pod(name, cluster.cluster_ips.is_empty()).await;
        }
        // Without a sidecar, nothing answers on a port that it lacks.
        let ending = cluster.ports.get(&self.port).map(|ending| ending.to_string());
        let ending = ending.unwrap_or_else(|| self.by_pods_port(qualified));
        let placed = self.placed(self.name_for(qualified, &ending).await, &ending, true)?;
        let is_for_kube_proxy = cluster.depends_on_caller && !self.is_virtual();
        (!is_for_kube_proxy || is_guarded(&placed.service)).then_some(placed)
    }

    /// For a name whose Service, if it has one, the mesh knows only by its slices or not at all.
    async fn by_name(&self, host: &str) -> Option<Placed> {
        let own = self.in_own_namespace().filter(|own| self.snapshot.can_be_named(own));
        let ending = self.by_pods_port(own.as_deref().unwrap_or(self.name));
        let (name, pin) = match &own {
            Some(own) => self.name_for(own, &ending).await,
            None => (self.name, None),
        };
        if self.is_virtual() {
            return self.placed((name, pin), &ending, false);
        }
        let service = self.catalog.loaded(name).await?;
        let all = &service.spec.instances;
        let has_slices = own.is_some() || all.iter().any(|one| is_from_slice(one));
        let is_in_cluster = has_slices || self.namespace().is_some();
        if is_in_cluster && all.iter().any(|one| one.known_ip() == Some(self.ip)) {
            return self.guarded_pod(name, true).await;
        }
        let is_in_doubt = match self.namespace() {
            // It is another namespace's Service.
            Some(_) if has_slices && own.is_none() && !name.contains('.') => return None,
            // A slice does not say which of its Service's ports leads to which of the pods'.
            _ if has_slices => self.snapshot.has_several_ports(name),
            Some(namespace) => {
                let is_foreign = |one: &Arc<_>| bare_name::is_of_other_namespace(one, namespace);
                let is_claimed = self.snapshot.rules.services.contains_key(name)
                    && (all.is_empty() || !all.iter().all(is_foreign));
                !is_claimed && !is_guarded(&service) && self.is_from_dns(host).await
            }
            None => false,
        };
        (!is_in_doubt || is_guarded(&service))
            .then(|| self.placed((name, pin), &ending, has_slices))?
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

    /// A service that is blocked is so on all its ports.
    fn placed(
        &self,
        (name, pin): (&str, Option<Address>),
        ending: &str,
        is_in_cluster: bool,
    ) -> Option<Placed> {
        let rules = &self.snapshot.rules;
        let ending = if rules.blocks(name) { "" } else { ending };
        let service =
            (!rules.hides(name)).then(|| self.catalog.service(&format!("{name}{ending}")));
        Some(Placed { service: service??, pin: pin.map(Box::new), is_in_cluster })
    }

    /// The ending of the name, if port 80 is the main port and any other is the pods' own.
    fn by_pods_port(&self, name: &str) -> String {
        let is_main = self.port == 80 || !self.snapshot.has_several_ports(name);
        if is_main { String::new() } else { format!(":{}", self.port) }
    }

    fn dialled(&self) -> Option<Address> {
        Address::new(&self.ip.to_string(), self.port).ok()
    }

    /// A call to one pod needs nothing of the mesh, unless a rule must hold for it. If the address
    /// `is_pod` and no instance has it, such a call is refused.
    async fn guarded_pod(&self, name: &str, is_pod: bool) -> Option<Placed> {
        let (dialled, by_number) = (self.dialled()?, format!(":{}", self.port));
        let main = self.catalog.loaded(name).await?;
        let is_main = main.spec.instances.iter().any(|one| one.is_at(&dialled))
            || !self.snapshot.can_be_named(&format!("{name}{by_number}"));
        let ending = if is_main { "" } else { &by_number };
        let service = self.catalog.loaded(&format!("{name}{ending}")).await?;
        // A pod may be registered with its sidecar's port.
        let own = service.spec.instances.iter().filter(|one| one.known_ip() == Some(self.ip));
        let own = own.max_by_key(|one| one.is_at(&dialled)).map(|one| one.address.clone());
        let pin = own.or(is_pod.then_some(dialled));
        let placed = self.placed((name, pin), ending, true)?;
        (placed.service.spec.blocked || (placed.pin.is_some() && is_guarded(&service)))
            .then_some(placed)
    }

    /// The name that the app used, if that is still the same Service and port, and otherwise the
    /// Service's full name. A guard on the first must not be lost, so it may come with a pin instead.
    async fn name_for<'a>(
        &'a self,
        qualified: &'a str,
        ending: &str,
    ) -> (&'a str, Option<Address>) {
        let loaded = async |name| self.catalog.loaded(&format!("{name}{ending}")).await;
        let Some((own, bare)) = loaded(qualified).await.zip(loaded(self.name).await) else {
            return (qualified, None);
        };
        let namespace = qualified.rsplit('.').next().unwrap_or_default();
        match bare_name::compare(namespace, &own.spec.instances, &bare.spec.instances) {
            BareName::Same => (self.name, None),
            BareName::Mixed(right)
                if is_guarded(&bare) || self.snapshot.rules.blocks(self.name) =>
            {
                (self.name, right.or(self.dialled()))
            }
            _ => (qualified, None),
        }
    }
}

/// Whether a rule forbids what going around the mesh would do.
fn is_guarded(service: &Service) -> bool {
    service.spec.blocked || service.spec.policy.mtls.required
}
