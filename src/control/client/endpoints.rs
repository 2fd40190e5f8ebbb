//! Subscribing, on one stream, to the services that are in use.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use crate::{
    catalog::Catalog,
    model::{Address, BackEnd, ClusterServices, Instance, Offered, ServiceName},
    proto,
    registry::eureka,
};

type Listed = BTreeMap<(Box<str>, Address), Arc<Instance>>;

/// The registries that the sidecar can read by itself.
pub struct OwnRegistries {
    pub back_ends: Vec<BackEnd>,
    pub eureka: Option<eureka::Reader>,
    /// Whether it takes only some of their instances, which a control plane would not know.
    pub is_filtered: bool,
}

pub struct Subscriber<'a> {
    catalog: &'a Catalog,
    own: &'a OwnRegistries,
    /// Whether the control plane reads the fleet's registry; `None` until it has offered anything.
    is_trusted: Option<bool>,
    /// Set while the sidecar asks its own registry, because the control plane cannot.
    is_stale: bool,
    names: Arc<Offered>,
    cluster_services: Arc<ClusterServices>,
    /// `None` until the snapshot has come.
    subscriptions: HashMap<ServiceName, Option<Listed>>,
}

impl<'a> Subscriber<'a> {
    pub fn new(catalog: &'a Catalog, own: &'a OwnRegistries) -> Self {
        Self {
            catalog,
            own,
            is_trusted: None,
            is_stale: false,
            names: Arc::default(),
            cluster_services: Arc::default(),
            subscriptions: HashMap::new(),
        }
    }

    /// Whether nothing has come to learn instances from.
    pub fn has_no_source(&self) -> bool {
        self.is_trusted.is_none() && self.own.back_ends.is_empty()
    }

    pub async fn take_names(&mut self, services: proto::Services) {
        if self.is_trusted.is_none() {
            self.is_trusted = Some(self.shares_registries(&services).await);
        }
        if self.is_trusted == Some(true) {
            let names = Arc::make_mut(&mut self.names);
            for name in &services.removed {
                names.remove(name.as_str());
            }
            let added = services.added.iter().flat_map(|name| name.parse());
            names.extend(added.map(|name| (name, Default::default())));
            for (name, common) in services.metadata {
                if let Some(known) = names.get_mut(name.as_str()) {
                    *known = common.pairs.into_iter().collect();
                }
            }
            for name in &services.removed_cluster_services {
                Arc::make_mut(&mut self.cluster_services).remove(name.as_str());
            }
            for (name, service) in services.cluster_services {
                let Ok(name) = name.parse() else { continue };
                Arc::make_mut(&mut self.cluster_services).insert(name, Arc::new(service.into()));
            }
            let was_stale = std::mem::replace(
                &mut self.is_stale,
                services.stale && !self.own.back_ends.is_empty(),
            );
            if was_stale && !self.is_stale {
                // New snapshots are to replace what came from the registry meanwhile.
                self.subscriptions.clear();
            }
            // Stale names are better than none, but must not displace the registry's own answer.
            if !self.is_stale || self.catalog.snapshot().awaits_registry() {
                self.catalog
                    .set_offered(Arc::clone(&self.names), Arc::clone(&self.cluster_services));
            }
            if self.is_stale {
                self.catalog.control_is_away();
            }
        }
    }

    /// What a control plane reads, such as an empty registry of its own, must not hide any that this
    /// sidecar was given.
    async fn shares_registries(&self, theirs: &proto::Services) -> bool {
        if self.own.is_filtered {
            tracing::info!(
                "this sidecar chooses instances by tag, so only rules come from the control plane"
            );
            return false;
        }
        let reads = |own: &BackEnd| match &theirs.registries[..] {
            [] => *own == BackEnd::Eureka,
            names => names.iter().any(|name| name == own.as_str()),
        };
        let mut missing = self.own.back_ends.iter().copied().find(|own| !reads(own));
        if let Some(own) =
            self.own.eureka.as_ref().filter(|_| !theirs.embedded_registry_id.is_empty())
            && own.embedded_id().await.as_ref() != Some(&theirs.embedded_registry_id)
        {
            missing = Some(BackEnd::Eureka);
        }
        if let Some(missing) = missing {
            let flag = if missing == BackEnd::Dns { "dns-service" } else { missing.as_str() };
            tracing::warn!(
                "the control plane does not read this sidecar's registry, so only rules come from it; give it --{flag}"
            );
        }
        missing.is_none()
    }

    pub fn take_endpoints(&mut self, endpoints: proto::Endpoints) {
        let Ok(name) = endpoints.service.parse::<ServiceName>() else { return };
        let Some(subscription) = self.subscriptions.get_mut(&name) else { return };
        if endpoints.snapshot {
            *subscription = Some(Listed::new());
        }
        // Changes that were on their way when an earlier subscription ended have no base.
        let Some(listed) = subscription else { return };
        let mut removed = HashSet::new();
        for gone in endpoints.removed.into_iter().filter_map(proto::Instance::into_model) {
            removed.insert(gone.id.clone());
            listed.remove(&(gone.id, gone.address));
        }
        for new in endpoints.updated.into_iter().filter_map(proto::Instance::into_model) {
            listed.insert((new.id.clone(), new.address.clone()), Arc::new(new));
        }
        self.catalog.set_instances(name, listed.values().cloned().collect(), &|id| {
            endpoints.settled || removed.contains(id)
        });
    }

    /// What to tell the control plane, if the services in use have changed.
    pub fn change_of_interest(&mut self) -> Option<proto::Interest> {
        let snapshot = self.is_trusted?.then(|| self.catalog.snapshot())?;
        let wanted: HashMap<_, _> =
            snapshot.interests().map(|s| (&s.spec.name, s.is_pending())).collect();
        // One that was let go and called again since the last look needs a new snapshot.
        let ended = self.subscriptions.extract_if(|name, listed| {
            wanted.get(name).is_none_or(|is_pending| *is_pending && listed.is_some())
        });
        let ended: Vec<_> = ended.map(|(name, _)| name).collect();
        if snapshot.streamed && !ended.is_empty() {
            self.catalog.forget(&ended);
        }
        let unsubscribe: Vec<_> = ended.iter().map(ServiceName::to_string).collect();
        let new = wanted.into_keys().filter(|name| !self.subscriptions.contains_key(*name));
        let new: Vec<_> = new.cloned().collect();
        let subscribe: Vec<_> = new.iter().map(ServiceName::to_string).collect();
        self.subscriptions.extend(new.into_iter().map(|name| (name, None)));
        (subscribe.len() + unsubscribe.len() > 0)
            .then_some(proto::Interest { subscribe, unsubscribe })
    }
}
