//! A list of EndpointSlices and of Services, and then a watch on each.

use std::{
    collections::{BTreeMap, HashSet},
    pin::Pin,
    time::Duration,
};

use k8s_openapi::api::{core::v1, discovery::v1::EndpointSlice};
use kube::{
    Api,
    api::{ApiResource, DynamicObject},
    runtime::watcher::{self, Event, watcher},
};
use tokio::time::{sleep, timeout};
use tokio_stream::{Stream, StreamExt, StreamMap};

use super::{
    cluster::{Cluster, EVERY, WATCH_SECONDS},
    names::{self, Group},
    service::Service,
    slice::Slice,
    store::Store,
};
use crate::registry::{Discover, Error, Listing};

/// For each page of a list.
const LIST_TIME: Duration = Duration::from_secs(15);
const AFTER_FAILURE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Slices,
    /// Only capture needs them, so discovery goes on without.
    Services,
}

type Events = Pin<Box<dyn Stream<Item = watcher::Result<Event<DynamicObject>>> + Send>>;

pub struct Watch {
    cluster: Cluster,
    events: StreamMap<(String, Kind), Events>,
    scopes: BTreeMap<String, Scope>,
    /// Those in the last listing.
    ids: HashSet<Box<str>>,
}

/// One namespace, or all.
struct Scope {
    slices: Store<Slice>,
    services: Store<Service>,
}

impl Default for Scope {
    fn default() -> Self {
        Self {
            slices: Store::new("endpointslices in discovery.k8s.io", Slice::read),
            services: Store::new("services", Service::read),
        }
    }
}

impl Discover for Watch {
    /// After the first time, it waits for a change.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        let is_new_list = self.events.is_empty();
        if is_new_list {
            let (all, namespaces) = (vec![EVERY.to_owned()], &self.cluster.namespaces);
            for name in if namespaces.contains(&all[0]) { &all } else { namespaces } {
                for kind in [Kind::Slices, Kind::Services] {
                    self.events.insert((name.clone(), kind), self.open(name, kind));
                }
                let scope = self.scopes.entry(name.clone()).or_default();
                scope.slices.expect_list();
                scope.services.expect_list();
            }
        }
        // A new list is the only sign that a failed server is back, so all starts again.
        self.take_burst().await.inspect_err(|_| self.events.clear())?;
        let (directory, cluster_services) = names::of(&self.groups());
        let ids = directory.values().flat_map(|all| all.iter()).map(|one| one.id.clone()).collect();
        // Whatever is missing has left, unless a server has come back with nothing at all.
        let mut accounted = std::mem::replace(&mut self.ids, ids);
        accounted.retain(|id| !(self.ids.contains(id) || is_new_list && self.ids.is_empty()));
        let cluster_services = Some(cluster_services.into());
        Ok(Some(Listing { directory, accounted, cluster_services, ..Listing::default() }))
    }
}

impl Watch {
    pub fn of(cluster: Cluster) -> Self {
        Self { cluster, events: StreamMap::new(), scopes: BTreeMap::new(), ids: HashSet::new() }
    }

    /// Objects are read untyped, so that one that is odd spoils no other.
    fn open(&self, scope: &str, kind: Kind) -> Events {
        let resource = &match kind {
            Kind::Slices => ApiResource::erase::<EndpointSlice>(&()),
            Kind::Services => ApiResource::erase::<v1::Service>(&()),
        };
        let api = match self.cluster.client.clone() {
            client if scope == EVERY => Api::all_with(client, resource),
            client => Api::namespaced_with(client, scope, resource),
        };
        Box::pin(watcher(api, watcher::Config::default().timeout(WATCH_SECONDS)))
    }

    fn is_listing(&self) -> bool {
        self.scopes.values().any(|scope| scope.slices.is_listing() || scope.services.is_listing())
    }

    /// Takes one event and all that have come with it, and any list to its end.
    async fn take_burst(&mut self) -> Result<(), Error> {
        let mut patience = Duration::MAX;
        for taken in 0.. {
            let is_listing = self.is_listing();
            match timeout(if is_listing { LIST_TIME } else { patience }, self.events.next()).await {
                Ok(Some(((name, kind), event))) => self.take(name, kind, event)?,
                _ if is_listing => return Err(Error("the API server does not answer".into())),
                _ => break,
            }
            patience = Duration::ZERO;
            if taken > 1000 && !self.is_listing() {
                break;
            }
        }
        Ok(())
    }

    /// A watch that fails keeps its objects and is tried again, while the others go on.
    fn take(
        &mut self,
        namespace: String,
        kind: Kind,
        event: watcher::Result<Event<DynamicObject>>,
    ) -> Result<(), Error> {
        let scope = self.scopes.entry(namespace.clone()).or_default();
        let failure = match kind {
            Kind::Slices => scope.slices.take(event),
            Kind::Services => scope.services.take(event),
        };
        let Some((error, is_news)) = failure else { return Ok(()) };
        match kind {
            Kind::Slices if self.scopes.values().all(|scope| scope.slices.is_failing) => {
                return Err(error);
            }
            _ if !is_news => {}
            Kind::Slices => {
                tracing::warn!(namespace, %error, "cannot watch a namespace; keeping what is known of it")
            }
            Kind::Services => {
                tracing::warn!(namespace, %error, "cannot watch Services, by which captured calls are placed")
            }
        }
        let pause = tokio_stream::once(()).then(|()| sleep(AFTER_FAILURE)).filter_map(|()| None);
        let again = Box::pin(pause.chain(self.open(&namespace, kind)));
        self.events.insert((namespace, kind), again);
        Ok(())
    }

    fn groups(&self) -> Vec<Group<'_>> {
        // A namespace that has never been read may own any name, so those after it get none.
        let is_known =
            |one: &&String| self.scopes.get(*one).is_none_or(|scope| scope.slices.has_listed);
        let named: Vec<_> = self.cluster.namespaces.iter().take_while(is_known).collect();
        let mut groups = BTreeMap::new();
        for scope in self.scopes.values() {
            for ((namespace, _), slice) in &scope.slices.objects {
                let new = || Group {
                    namespace,
                    rank: named.iter().position(|one| *one == namespace),
                    service: scope.services.objects.get(&(namespace.clone(), slice.owner.clone())),
                    slices: Vec::new(),
                };
                let key = (namespace, &slice.owner, &slice.service);
                groups.entry(key).or_insert_with(new).slices.push(slice);
            }
        }
        groups.into_values().collect()
    }
}
