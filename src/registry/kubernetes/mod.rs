//! Kubernetes: a list of EndpointSlices, and then a watch on them.

mod accounts;
mod slice;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    pin::Pin,
    sync::Arc,
    time::Duration,
};

use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::{
    Api, Client, Config, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::watcher::{self, Event, watcher},
};
use tokio::time::{sleep, timeout};
use tokio_stream::{Stream, StreamExt, StreamMap};

use self::slice::Slice;
pub use self::{
    accounts::{AUDIENCE, ServiceAccounts},
    slice::{METADATA, USUAL_PORTS},
};
use super::{Discover, Error, Listing};
use crate::model::{Directory, Instance, ServiceName, cause_of};

/// In a list of namespaces, stands for all of them.
const EVERY: &str = "*";
const MAX_SLICES: usize = 200_000;
/// For each page of a list.
const LIST_TIME: Duration = Duration::from_secs(15);
const AFTER_FAILURE: Duration = Duration::from_secs(5);
/// The server ends each watch after this long, so a dead connection is noticed in about as long.
const WATCH_SECONDS: u32 = 60;

#[derive(Clone)]
pub struct Cluster {
    client: Client,
    /// A service's bare name belongs to the first of them that has it.
    namespaces: Vec<String>,
}

impl Cluster {
    /// By `KUBECONFIG`, or as the pod's service account. With no namespace given, it is its own.
    pub async fn connect(namespaces: &[String]) -> Result<Self, String> {
        let advice = "outside a cluster, set KUBECONFIG";
        let mut config =
            Config::infer().await.map_err(|error| format!("--kubernetes: {error}; {advice}"))?;
        config.connect_timeout = Some(Duration::from_secs(3));
        config.read_timeout = Some(Duration::from_secs((WATCH_SECONDS + 15).into()));
        config.default_retry = false;
        let own = [config.default_namespace.clone()];
        let namespaces = if namespaces.is_empty() { &own[..] } else { namespaces }.into();
        let client = Client::try_from(config).map_err(|error| format!("--kubernetes: {error}"))?;
        Ok(Self { client, namespaces })
    }

    pub fn watch(&self) -> Watch {
        Watch {
            cluster: self.clone(),
            events: StreamMap::new(),
            scopes: BTreeMap::new(),
            ids: HashSet::new(),
        }
    }

    /// Slices are read untyped, so that one that is odd spoils no other.
    fn events(&self, scope: &str) -> Events {
        let (client, kind) = (self.client.clone(), &ApiResource::erase::<EndpointSlice>(&()));
        let api = if scope == EVERY {
            Api::all_with(client, kind)
        } else {
            Api::namespaced_with(client, scope, kind)
        };
        Box::pin(watcher(api, watcher::Config::default().timeout(WATCH_SECONDS)))
    }
}

type Events = Pin<Box<dyn Stream<Item = watcher::Result<Event<DynamicObject>>> + Send>>;
/// By namespace and name.
type Slices = BTreeMap<(String, String), Slice>;

pub struct Watch {
    cluster: Cluster,
    events: StreamMap<String, Events>,
    scopes: BTreeMap<String, Scope>,
    /// Those in the last listing.
    ids: HashSet<Box<str>>,
}

/// One namespace, or all.
#[derive(Default)]
struct Scope {
    slices: Slices,
    /// A list that is still arriving. Until it has, the slices before it stand.
    arriving: Option<Slices>,
    has_listed: bool,
    is_failing: bool,
}

impl Discover for Watch {
    /// After the first time, it waits for a change.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        let is_new_list = self.events.is_empty();
        if is_new_list {
            let (all, namespaces) = (vec![EVERY.to_owned()], &self.cluster.namespaces);
            for scope in if namespaces.contains(&all[0]) { &all } else { namespaces } {
                self.events.insert(scope.clone(), self.cluster.events(scope));
                self.scopes.entry(scope.clone()).or_default().arriving = Some(Slices::new());
            }
        }
        // A new list is the only sign that a failed server is back, so all starts again.
        self.take_burst().await.inspect_err(|_| self.events.clear())?;
        let directory = self.directory();
        let ids = directory.values().flat_map(|all| all.iter()).map(|one| one.id.clone()).collect();
        // Whatever is missing has left, unless a server has come back with nothing at all.
        let mut accounted = std::mem::replace(&mut self.ids, ids);
        accounted.retain(|id| !(self.ids.contains(id) || is_new_list && self.ids.is_empty()));
        Ok(Some(Listing { directory, accounted, ..Listing::default() }))
    }
}

impl Watch {
    /// Takes one event and all that have come with it, and any list to its end.
    async fn take_burst(&mut self) -> Result<(), Error> {
        let mut patience = Duration::MAX;
        for taken in 0.. {
            let is_listing = self.scopes.values().any(|scope| scope.arriving.is_some());
            match timeout(if is_listing { LIST_TIME } else { patience }, self.events.next()).await {
                Ok(Some((scope, event))) => {
                    if let Err(error) = self.scopes.entry(scope.clone()).or_default().take(event) {
                        self.set_aside(scope, error)?;
                    }
                }
                _ if is_listing => return Err(Error("the API server does not answer".into())),
                _ => break,
            }
            patience = Duration::ZERO;
            if taken > 1000 && self.scopes.values().all(|scope| scope.arriving.is_none()) {
                break;
            }
        }
        Ok(())
    }

    /// A namespace that fails keeps its slices and is tried again, while the others go on.
    fn set_aside(&mut self, name: String, error: Error) -> Result<(), Error> {
        let scope = self.scopes.entry(name.clone()).or_default();
        let is_news = !std::mem::replace(&mut scope.is_failing, true);
        scope.arriving = None;
        if self.scopes.values().all(|scope| scope.is_failing) {
            return Err(error);
        } else if is_news {
            tracing::warn!(namespace = name, %error, "cannot watch a namespace; keeping what is known of it");
        }
        let pause = tokio_stream::once(()).then(|()| sleep(AFTER_FAILURE)).filter_map(|()| None);
        self.events.insert(name.clone(), Box::pin(pause.chain(self.cluster.events(&name))));
        Ok(())
    }

    /// Every service as `name.namespace`, and those of the named namespaces as `name` too.
    fn directory(&self) -> Directory {
        let slices = || self.scopes.values().flat_map(|scope| &scope.slices);
        // A namespace that has never been read may own any name, so those after it get none.
        let is_known = |one: &&String| self.scopes.get(*one).is_none_or(|scope| scope.has_listed);
        let rank = |namespace: &String| {
            self.cluster.namespaces.iter().take_while(is_known).position(|one| one == namespace)
        };
        let mut owners = HashMap::new();
        for ((namespace, _), slice) in slices() {
            if let Some(rank) = rank(namespace) {
                owners
                    .entry(&slice.service)
                    .and_modify(|best| *best = rank.min(*best))
                    .or_insert(rank);
            }
        }
        let mut all: HashMap<ServiceName, BTreeMap<&str, &Arc<Instance>>> = HashMap::new();
        for ((namespace, _), slice) in slices() {
            let is_owner =
                rank(namespace).is_some_and(|rank| owners.get(&slice.service) == Some(&rank));
            let names = [
                Some(format!("{}.{namespace}", slice.service)),
                is_owner.then(|| slice.service.clone()),
            ];
            for name in names.iter().flatten() {
                for (suffix, instances) in &slice.lists {
                    let Ok(name) = format!("{name}{suffix}").parse() else { continue };
                    let list = all.entry(name).or_default();
                    // A pod may be in two slices for a moment, and in one of each IP family for good.
                    for one in instances {
                        let is_better = |kept: &&Arc<Instance>| one.ip < kept.ip;
                        if list.get(&*one.id).is_none_or(is_better) {
                            list.insert(&one.id, one);
                        }
                    }
                }
            }
        }
        all.into_iter().map(|(name, list)| (name, list.into_values().cloned().collect())).collect()
    }
}

impl Scope {
    fn take(&mut self, event: watcher::Result<Event<DynamicObject>>) -> Result<(), Error> {
        let key =
            |object: &DynamicObject| (object.namespace().unwrap_or_default(), object.name_any());
        match event {
            Ok(Event::Init) => self.arriving = Some(Slices::new()),
            Ok(Event::InitDone) => {
                self.slices = self.arriving.take().unwrap_or_default();
                (self.has_listed, self.is_failing) = (true, false);
            }
            Ok(Event::Delete(object)) => drop(self.slices.remove(&key(&object))),
            Ok(Event::InitApply(object) | Event::Apply(object)) => {
                let slices = self.arriving.as_mut().unwrap_or(&mut self.slices);
                slices.remove(&key(&object));
                if slices.len() >= MAX_SLICES {
                    return Err(Error(format!("there are more than {MAX_SLICES} EndpointSlices")));
                }
                slices.extend(Slice::read(&object).map(|slice| (key(&object), slice)));
            }
            // The watch has expired, and the library lists again.
            Err(watcher::Error::WatchError(status)) if status.code == 410 => {}
            Err(error) => return Err(explain(&error)),
        }
        Ok(())
    }
}

fn explain(error: &watcher::Error) -> Error {
    use watcher::Error::{InitialListFailed, WatchStartFailed};
    Error(match error {
        InitialListFailed(kube::Error::Api(status))
        | WatchStartFailed(kube::Error::Api(status)) => {
            let advice = match status.code {
                401 | 403 => {
                    "; the account needs list and watch on endpointslices in discovery.k8s.io"
                }
                _ => "",
            };
            format!("the API server answered {}: {:.300}{advice}", status.code, status.message)
        }
        other => format!("the API server: {:.300}", cause_of(other)),
    })
}
